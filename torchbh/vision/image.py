"""The image layer: estimate the field on a small grid, and divide by it at full size."""

from typing import Any

import torch
from torch import Tensor

from torchbh.admm.hull import METHODS
from torchbh.plumbing import checks, weights
from torchbh.vision.base import PictureCorrection
from torchbh.vision.exposure import Exposure
from torchbh.vision.field import Sight, SmoothField, View, mean_keeping_gain
from torchbh.vision.guide import CELL
from torchbh.vision.image_estimator import FieldEstimator

PAPER = 0.9  # the quantile of an evened page that is taken for its paper
PLAIN = 1e-5  # a variance, over the squared mean, below which the field fades to 1
NEWEST_WEIGHTS = 4


class ShadingCorrection(PictureCorrection):
    """Remove uneven lighting from images. Most users want `ShadingCorrection.pretrained()`.

    Args:
        grid: The side of the square grid on which the program is solved.
        atoms: The field is made of the lowest `atoms` x `atoms` DCT atoms.
        rho, lam: The ADMM penalty and the price of slack.
        num_layers: The number of ADMM iterations.
        learnable: Learn rho and lam for each layer.
        per_split: Also learn each split's penalty and relaxation, and each atom's weight.
        guide_width: If not 0, also learn a U-Net this wide that sets weights cell by cell.
        colour: Let that U-Net see the colours of pictures with three channels.
        projection: "newton" or "companion".
        checkpoint: Recompute each layer in the backward pass, to save memory.
        per_channel: Find a field for each channel, for coloured light.
        white: Scale the paper of a page to 1, in place of keeping the mean brightness.
        only_brighten: Darken no pixel, in place of keeping the mean, so that white stays white.
        max_gain: Brighten no pixel by more than this factor, so that black stays black.
        exposure: Also bring a dark picture up, with white at 1. A well-lit one is left alone.

    Example:
        >>> ramp = torch.linspace(0.5, 1.0, 96).expand(3, 64, 96)
        >>> even = ShadingCorrection.pretrained()(ramp)
        >>> bool(even.std() < 0.1 * ramp.std())
        True
    """

    kind = "ShadingCorrection"
    only_brighten = exposure = False  # for pickles that lack it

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
        colour: bool = False,
        projection: str = "newton",
        checkpoint: bool = False,
        per_channel: bool = False,
        white: bool = False,
        only_brighten: bool = False,
        max_gain: float | None = None,
        exposure: bool = False,
    ) -> None:
        super().__init__()
        checks.choice("projection", projection, METHODS)
        if (per_split or guide_width) and not learnable:
            raise ValueError("per_split and guide_width need learnable=True")
        if colour and not guide_width:
            raise ValueError("colour needs a guide_width")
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
        if colour:
            self._config["colour"] = True
        self.estimator = FieldEstimator(**self._config, checkpoint=checkpoint)
        self._set_options(per_channel, white, only_brighten, max_gain, exposure)

    @classmethod
    def pretrained(
        cls,
        path: weights.PathLike | None = None,
        *,
        version: int | None = None,
        checkpoint: bool = False,
        per_channel: bool | None = None,
        white: bool | None = None,
        only_brighten: bool | None = None,
        max_gain: float | None = None,
        exposure: bool | None = None,
    ) -> "ShadingCorrection":
        """The layer with the shipped weights of a `version`, by default the newest, or with those
        in `path`. An option that is None stays as it was saved.

        Its parameters require gradients; `.requires_grad_(False)` freezes them.
        """
        path = weights.chosen(path, version, "shading", NEWEST_WEIGHTS)
        layer = weights.load(
            path, cls.kind, lambda _, **config: cls(**config, checkpoint=checkpoint)
        )
        layer._set_options(
            layer.per_channel if per_channel is None else per_channel,
            layer.white if white is None else white,
            layer.only_brighten if only_brighten is None else only_brighten,
            layer.max_gain if max_gain is None else max_gain,
            layer.exposure if exposure is None else exposure,
        )
        return layer

    def _set_options(
        self,
        per_channel: bool,
        white: bool,
        only_brighten: bool,
        max_gain: float | None,
        exposure: bool,
    ) -> None:
        if white and (only_brighten or exposure):
            other = "exposure" if exposure else "only_brighten"
            raise ValueError(f"white and {other} each set the brightness; choose one")
        if max_gain is not None and checks.positive("max_gain", max_gain) < 1:
            raise ValueError(f"max_gain must be 1 or more, got {max_gain}")
        self.per_channel, self.white = bool(per_channel), bool(white)
        self.only_brighten, self.exposure = bool(only_brighten), bool(exposure)
        self.max_gain = max_gain and float(max_gain)

    def _arguments(self) -> dict[str, Any]:
        names = ("per_channel", "white", "only_brighten", "max_gain", "exposure")
        options = {name: getattr(self, name) for name in names}
        return self._config | {name: value for name, value in options.items() if value}

    def side_for(self, height: int, width: int) -> int:
        return self.side

    def sees_colour(self, channels: int) -> bool:
        return channels == 3 and not self.per_channel and "colour" in self._config

    def estimate(self, sight: Sight, white: float) -> SmoothField:
        if (self.white or self.exposure) and white <= 0:
            option = "white" if self.white else "exposure"
            raise ValueError(f"{option}=True scales towards white, so offset must lie below white")
        view, small, colours, box, _ = sight
        hues = colours / view.unit if self.sees_colour(colours.shape[-3]) else None
        field = SmoothField(self.log_field(small, hues))
        if self.white:
            paper = _quantile(small.brightness / field.at(self.side, self.side), small.coverage)
            gain = torch.where(paper > 1e-6, paper * view.unit / white, 1).to(paper.dtype)
        else:
            light = field.at(*view.lit.shape[-2:]) if box is None else box.series(field.grid).exp()
            gain = mean_keeping_gain(view.lit, light)
            if self.only_brighten:  # by one factor for all channels, which keeps the hue
                gain = gain / (gain * light * (view.coverage > 0)).amax((-3, -2, -1), True).clamp(
                    min=1
                )
        exposure = Exposure.of(colours, small.coverage, white) if self.exposure else None
        least = 1 / self.max_gain if self.max_gain else 0.0
        return SmoothField(field.grid + gain.log(), least, exposure)

    def spread(self, field: SmoothField, sight: Sight, images: Tensor, offset: float) -> Tensor:
        assert sight.box is not None
        light = sight.box.series(field.grid).exp()
        lit = images.nan_to_num(0, 0, 0).to(light.dtype) - offset if self.exposure else None
        return field.finished(light, lit)

    @property
    def side(self) -> int:
        """Of the square view that the layer looks at."""
        return CELL * self.estimator.grid

    def log_field(self, view: View, colours: Tensor | None = None) -> Tensor:
        """Of a view of that size, on the working grid, and up to a constant."""
        batch, pixels = view.lit.shape[:-2], (-2, -1)
        shape = (-1, 1, self.side, self.side)
        lit, coverage = view.lit.reshape(shape), view.coverage.reshape(shape)
        area = coverage.mean(pixels, keepdim=True).clamp(min=1e-9)
        level = lit.mean(pixels, keepdim=True) / area
        mean = level.clamp(min=1e-9)
        brightness = lit / coverage.clamp(min=1e-6) / mean
        if colours is not None:
            colours = colours.reshape(-1, 3, *shape[2:]) / mean
        # An image without contrast, black or constant, says nothing about its lighting.
        contrast = ((brightness - level / mean).square() * coverage).mean(
            pixels, keepdim=True
        ) / area
        grid = self.estimator(brightness, coverage, colours) * (contrast / (contrast + PLAIN))[:, 0]
        return grid.reshape(*batch, *grid.shape[-2:])


def _quantile(values: Tensor, coverage: Tensor) -> Tensor:
    """The level of paper among what counts: (..., h, w) -> (..., 1, 1)."""
    values, order = values.flatten(-2).sort()
    below = coverage.flatten(-2).gather(-1, order).cumsum(-1)
    place = (below < PAPER * below[..., -1:]).sum(-1, keepdim=True)
    return values.gather(-1, place).unsqueeze(-1)
