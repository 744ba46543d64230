"""What layers, stacks, volumes and files share: the view of a picture, a field, the division."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.operators import cosines
from torchbh.plumbing import checks
from torchbh.vision.box import Box
from torchbh.vision.exposure import Exposure
from torchbh.vision.resampling import is_fixed, resize

MOST_CHANNELS = 7  # more of them, in a picture at most 4 wide, are the rows of an (H, W, C)


class View(NamedTuple):
    """Pictures as an estimate sees them. Each channel that is left gets a field of its own."""

    lit: Tensor  # (..., channels, h, w): the brightness above the dark level, times `coverage`
    coverage: Tensor  # the share of each pixel that counts
    unit: Tensor  # (..., channels, 1, 1): the pictures' value for which `lit` is 1

    @classmethod
    def of(
        cls, images: Tensor, mask: Tensor | None, dark: Tensor | float, *, per_channel: bool
    ) -> "View":
        """Of (..., C, H, W), at full size. Pixels that are not finite do not count."""
        check_images("images", images)
        dtype = torch.promote_types(images.dtype, torch.float32)
        values = images.to(dtype) if per_channel else images.mean(-3, keepdim=True, dtype=dtype)
        counted = values.abs() < torch.inf
        if mask is not None:
            mask = fitted_mask(mask, images)
            counted = counted & (mask if per_channel or mask.ndim == 2 else mask.all(-3, True))
        return cls.scaled(above(values, dark).where(counted, 0), counted.to(dtype))

    @classmethod
    def scaled(cls, lit: Tensor, coverage: Tensor) -> "View":
        """With a peak of 1, so that no sum can overflow."""
        peak = lit.detach().amax((-2, -1), keepdim=True)
        unit = peak + (peak == 0)
        return cls(lit / unit, coverage, unit)

    def resized(self, height: int, width: int) -> "View":
        return View(
            resize(self.lit, height, width), resize(self.coverage, height, width), self.unit
        )

    @property
    def brightness(self) -> Tensor:
        """The mean of what counts in each pixel."""
        return self.lit / self.coverage.clamp(min=1e-6)


class Sight(NamedTuple):
    """All that the image layer or the page layer is shown of some pictures."""

    view: View  # at any size
    small: View  # of what lies in the box, as a square
    colours: Tensor  # that square's `lit` in every channel, and in the pictures' own units
    box: Box | None = None  # in `view`; by default all of it
    masked: bool = False

    @classmethod
    def of(
        cls, images: Tensor, mask: Tensor | None, dark: float, side: int, *, per_channel: bool
    ) -> "Sight":
        """Of (..., C, H, W). Whole rows and columns at the edge that do not count are padding."""
        view = View.of(images, mask, dark, per_channel=per_channel)
        box = Box(view.coverage)
        if per_channel:
            lit, coverage = box.shrunk(side, view.lit, view.coverage)
            return cls(view, View(lit, coverage, view.unit), lit * view.unit, box, mask is not None)
        colours = torch.where(view.coverage > 0, images, dark).to(view.lit.dtype)
        lit, coverage, colours = box.shrunk(side, view.lit, view.coverage, colours)
        return cls(view, View(lit, coverage, view.unit), above(colours, dark), box)


class SmoothField(NamedTuple):
    """A field of any size: its logarithm is the cosine series through a small grid."""

    grid: Tensor  # (..., channels, n, n)
    least: float = 0.0  # below which it never goes
    exposure: Exposure | None = None

    def at(self, height: int, width: int) -> Tensor:
        down, across = self.factors(height, width)
        return self.finished((down @ across).exp())

    def finished(self, field: Tensor, lit: Tensor | None = None) -> Tensor:
        """With the limit, and the exposure of pictures that are `lit` above the dark level."""
        field = field.clamp(min=self.least) if self.least else field
        if self.exposure is None or lit is None:
            return field
        return self.finished(self.exposure.lifting(field, lit))

    def factors(self, height: int, width: int) -> tuple[Tensor, Tensor]:
        """Two thin matrices, whose product is the logarithm at that size."""
        rows, columns = self.grid.shape[-2:]
        down, across = series(height, rows, self.grid), series(width, columns, self.grid)
        return down @ self.grid, across.T

    def logs(self) -> list[Tensor]:
        """What `Steady` holds."""
        return [self.grid] if self.exposure is None else [self.grid, self.exposure.levels]

    def with_logs(self, logs: list[Tensor]) -> "SmoothField":
        return SmoothField(
            logs[0], self.least, self.exposure and self.exposure._replace(levels=logs[1])
        )


def series(new: int, old: int, like: Tensor) -> Tensor:
    """(new, old): from samples, to the cosine series through them at other points."""
    return cosines(new, old, like) @ cosines(old, old, like).T * (new / old) ** 0.5


def mean_keeping_gain(lit: Tensor, field: Tensor, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The factor on the field that gives `lit / field` the mean of `lit`."""
    lit = lit + 1e-12  # so that a black image has an answer too
    return (lit / field).sum(dims, keepdim=True) / lit.sum(dims, keepdim=True)


def above(values: Tensor, dark: Tensor | float) -> Tensor:
    """What lies below the dark level is black."""
    return (values - dark if isinstance(dark, Tensor) or dark else values).clamp(min=0)


def ramp(values: Tensor, start: float, end: float) -> Tensor:
    return ((values - start) / (end - start)).clamp(0, 1)


def evened(values: Tensor, field: Tensor, dark: Tensor | float, level: Tensor | float) -> Tensor:
    """`(values - dark) / field + level`."""
    plain = not any(isinstance(v, Tensor) or v for v in (dark, level))
    return values / field if plain else (values - dark) / field + level


def divide(images: Tensor, field: Tensor, dark: Tensor | float, level: Tensor | float) -> Tensor:
    """`evened`, in the dtype of `images`, where it cannot overflow."""
    # A pixel that is not finite passes through, and so stays out of every gradient.
    finite = images.nan_to_num(0, 0, 0)
    result = evened(finite.to(torch.promote_types(images.dtype, field.dtype)), field, dark, level)
    limit = torch.finfo(images.dtype).max
    return result.clamp(-limit, limit).to(images.dtype) + (images - finite).detach()


def check_images(name: str, images: Tensor, axes: str = "CHW") -> None:
    checks.float_tensor(name, images)
    empty = images.ndim < len(axes) or 0 in images.shape[-len(axes) :]
    if empty or has_channels_last(images.shape[-len(axes) :]):
        hint = f", which has its channels last; call {name}.movedim(-1, {-len(axes)})"
        raise ValueError(
            f"{name} must have shape (..., {', '.join(axes)}), got {tuple(images.shape)}"
            + ("" if empty else hint)
        )


def has_channels_last(shape: Sequence[int]) -> bool:
    """Of one picture, or one volume."""
    return is_fixed(*shape) and shape[0] > MOST_CHANNELS and shape[-1] <= 4


def fitted_mask(mask: Tensor, images: Tensor, dims: int = 2) -> Tensor:
    """In a shape that broadcasts to that of `images`, whose last `dims` axes are space."""
    if checks.real_tensor("mask", mask, min_dims=dims).dtype != torch.bool:
        raise TypeError(f"mask must be boolean, True where pixels count, got {mask.dtype}")
    checks.same_device(images=images, mask=mask)
    batch, space = images.shape[: -dims - 1], images.shape[-dims:]
    if batch and mask.shape == (*batch, *space):
        mask = mask.unsqueeze(-dims - 1)  # one for each image
    if checks.broadcast("shapes", mask=mask.shape, images=images.shape) != images.shape:
        raise ValueError(
            f"mask must broadcast to images {tuple(images.shape)}, got {tuple(mask.shape)}"
        )
    return mask
