"""The image layer: estimate the field on a small grid, and divide by it at full size."""

import importlib.resources
from typing import Any

import torch
from torch import Tensor, nn

from torchbh import checks, weights
from torchbh.devices import no_autocast
from torchbh.operators import cosines
from torchbh.projection import METHODS
from torchbh.resampling import resize
from torchbh.shading.estimator import FieldEstimator
from torchbh.shading.guide import CELL


class ShadingCorrection(nn.Module):
    """Remove uneven lighting from images. Most users want `ShadingCorrection.pretrained()`.

    Args:
        grid: The side of the square grid on which the program is solved.
        atoms: The field is made of the lowest `atoms` x `atoms` DCT atoms.
        rho, lam: The ADMM penalty and the price of slack.
        num_layers: The number of ADMM iterations.
        learnable: Learn rho and lam for each layer.
        per_split: Also learn each split's penalty and relaxation, and each atom's weight.
        guide_width: If not 0, also learn a U-Net this wide that sets weights cell by cell.
        projection: "newton" or "companion".
        checkpoint: Recompute each layer in the backward pass, to save memory.

    Example:
        >>> ramp = torch.linspace(0.5, 1.0, 96).expand(3, 64, 96)
        >>> even = ShadingCorrection.pretrained()(ramp)
        >>> bool(even.std() < 0.1 * ramp.std())
        True
    """

    def __init__(
        self,
        *,
        grid: int = 32,
        atoms: int = 12,
        rho: float = 3.0,
        lam: float = 1.0,
        num_layers: int = 60,
        learnable: bool = False,
        per_split: bool = False,
        guide_width: int = 0,
        projection: str = "newton",
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        checks.choice("projection", projection, METHODS)
        if (per_split or guide_width) and not learnable:
            raise ValueError("per_split and guide_width need learnable=True")
        self._config: dict[str, Any] = {
            "grid": checks.count("grid", grid, least=2),
            "atoms": checks.count("atoms", atoms),
            "rho": checks.positive("rho", rho),
            "lam": checks.positive("lam", lam),
            "num_layers": checks.count("num_layers", num_layers),
            "learnable": bool(learnable),
            "per_split": bool(per_split),
            "guide_width": guide_width and checks.count("guide_width", guide_width, least=2),
            "projection": projection,
        }
        self.estimator = FieldEstimator(**self._config, checkpoint=checkpoint)

    @classmethod
    def pretrained(
        cls, path: weights.PathLike | None = None, *, checkpoint: bool = False
    ) -> "ShadingCorrection":
        """The layer with the shipped weights, or with those in `path`.

        Its parameters require gradients; `.requires_grad_(False)` freezes them.
        """
        if path is None:
            path = str(importlib.resources.files("torchbh.shading") / "pretrained.pt")
        return weights.load(
            path, "ShadingCorrection", lambda _, **config: cls(**config, checkpoint=checkpoint)
        )

    def save(self, path: weights.PathLike) -> None:
        """Write a weights file for `pretrained(path)` and `torchbh correct --weights`."""
        weights.write(path, self._pack())

    def _pack(self) -> dict[str, Any]:
        return weights.pack("ShadingCorrection", self._config, self)

    def forward(self, images: Tensor, mask: Tensor | None = None, *, offset: float = 0.0) -> Tensor:
        """`(images - offset) / field + offset`, with the shape and dtype of `images`.

        Args:
            images: (..., C, H, W), floating point, at any scale.
            mask: True where pixels count towards the estimate; (H, W), or a shape that
                broadcasts to that of `images`. Pixels that are not finite never count.
            offset: The camera's dark level.
        """
        field = self._field(images, mask, offset)
        # A pixel that is not finite passes through, and so stays out of every gradient.
        finite = images.nan_to_num(0, 0, 0)
        corrected = (finite.to(field.dtype) - offset) / field + offset
        limit = torch.finfo(images.dtype).max
        return corrected.clamp(-limit, limit).to(images.dtype) + (images - finite).detach()

    def field(self, images: Tensor, mask: Tensor | None = None, *, offset: float = 0.0) -> Tensor:
        """The lighting, (..., 1, H, W): positive, and scaled to keep the mean brightness."""
        return self._field(images, mask, offset).to(images.dtype)

    def _field(self, images: Tensor, mask: Tensor | None, offset: float) -> Tensor:
        grey, counted = _brightness(images, mask, offset)
        with no_autocast(grey):
            down, across = series(self._log_field(grey, counted), *grey.shape[-2:])
            field = (down @ across).exp().unsqueeze(1)
        field = field * mean_keeping_gain(grey, field)
        return field.reshape(*images.shape[:-3], 1, *images.shape[-2:])

    def _log_field(self, grey: Tensor, counted: Tensor) -> Tensor:
        """On the working grid. `grey` is zero wherever it does not count."""
        side = CELL * self.estimator.grid
        lit, coverage = (resize(v, side, side) for v in (grey, counted))
        area = coverage.mean((-2, -1), keepdim=True).clamp(min=1e-9)
        mean = (lit.mean((-2, -1), keepdim=True) / area).clamp(min=1e-9)
        brightness = lit / coverage.clamp(min=1e-6) / mean
        # An image without contrast, black or constant, says nothing about its lighting.
        level = (brightness * coverage).mean((-2, -1), keepdim=True) / area
        contrast = ((brightness - level).square() * coverage).mean((-2, -1), keepdim=True) / area
        return self.estimator(brightness, coverage) * (contrast / (contrast + 1e-5))[:, 0]

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._config.items())


def series(grid: Tensor, height: int, width: int) -> tuple[Tensor, Tensor]:
    """Two thin factors whose product is the cosine series through (..., n, n), at another size."""
    n = grid.shape[-1]
    basis = cosines(n, n, grid)
    down, across = (cosines(size, n, grid) * (size / n) ** 0.5 for size in (height, width))
    return down @ (basis.T @ grid @ basis), across.T


def mean_keeping_gain(grey: Tensor, field: Tensor) -> Tensor:
    """The factor on the field that gives `grey / field` the mean of `grey`."""
    grey = grey + 1e-12  # so that a black image has an answer too
    return (grey / field).sum((-2, -1), keepdim=True) / grey.sum((-2, -1), keepdim=True)


def _brightness(images: Tensor, mask: Tensor | None, offset: float) -> tuple[Tensor, Tensor]:
    """The channels' mean with a peak of 1, and where it counts; both (batch, 1, H, W)."""
    checks.float_tensor("images", images)
    if images.ndim < 3 or 0 in images.shape[-3:]:
        raise ValueError(f"images must have shape (..., C, H, W), got {tuple(images.shape)}")
    grey = images.mean(-3, keepdim=True, dtype=torch.promote_types(images.dtype, torch.float32))
    counted = grey.isfinite()
    if mask is not None:
        counted = counted & _pixel_mask(mask, images)
    grey = torch.where(counted, grey - offset, 0).clamp(min=0)
    peak = grey.detach().amax((-2, -1), keepdim=True)
    shape = (images.shape[:-3].numel(), 1, *images.shape[-2:])
    grey = grey / torch.where(peak > 0, peak, 1)
    return grey.reshape(shape), counted.to(grey.dtype).reshape(shape)


def _pixel_mask(mask: Tensor, images: Tensor) -> Tensor:
    if checks.real_tensor("mask", mask, min_dims=2).dtype != torch.bool:
        raise TypeError(f"mask must be boolean, True where pixels count, got {mask.dtype}")
    checks.same_device(images=images, mask=mask)
    if images.ndim > 3 and mask.shape == (*images.shape[:-3], *images.shape[-2:]):
        mask = mask.unsqueeze(-3)  # one (H, W) mask for each image
    if checks.broadcast("shapes", mask=mask.shape, images=images.shape) != images.shape:
        raise ValueError(
            f"mask must broadcast to images {tuple(images.shape)}, got {tuple(mask.shape)}"
        )
    return mask if mask.ndim == 2 else mask.all(-3, keepdim=True)
