"""One picture from a file, with all that is needed to write it back in the same form."""

import dataclasses
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Model = Literal["grey", "inverted", "rgb", "cmyk"]  # "inverted" is grey with zero for white

# For each EXIF orientation, what shows the stored pixels upright: transpose, then flip these axes.
_TURNS = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}


@dataclasses.dataclass
class Page:
    pixels: Array  # (H, W, C), as stored
    model: Model
    extras: int = 0  # trailing channels that hold no light, and are never changed
    alpha: bool = False  # whether the first of those is opacity
    bits: int | None = None  # if fewer than the dtype has
    indexed: bool = False  # whether the file held these colours in a palette
    key: Array | None = None  # the one colour that stands for "transparent"
    orientation: int = 1
    dpi: tuple[float, float] | None = None
    icc: bytes | None = None
    exif: bytes | None = None
    native: dict[str, Any] = dataclasses.field(default_factory=dict)  # by format, for its writer
    dropped: list[str] = dataclasses.field(default_factory=list)  # what no writer can keep

    @property
    def colours(self) -> int:
        return self.pixels.shape[-1] - self.extras

    @property
    def limits(self) -> tuple[float, float]:
        """The least and greatest value that can be stored."""
        if self.pixels.dtype.kind == "f":
            greatest = float(np.finfo(self.pixels.dtype).max)
            return -greatest, greatest
        if self.pixels.dtype.kind == "b":
            return 0, 1
        info = np.iinfo(self.pixels.dtype)
        spare = info.bits - (self.bits or info.bits)
        return info.min >> spare, info.max >> spare

    @property
    def white(self) -> float:
        return 1.0 if self.pixels.dtype.kind == "f" else self.limits[1]

    def light(self, rows: slice = slice(None)) -> Array:
        """Values that grow with the light, (rows, W, channels). May be a view of the pixels."""
        values = self.pixels[rows, :, : self.colours]
        if self.model in ("grey", "rgb"):
            return values
        values = self.white - values.astype(np.float32)
        return values[..., :3] * (values[..., 3:] / self.white) if self.model == "cmyk" else values

    def visible(self, rows: slice = slice(None)) -> Array | None:
        """Which pixels are not wholly transparent; None if all."""
        if self.key is not None:
            return (self.pixels[rows] != self.key).any(-1)
        return self.pixels[rows, :, self.colours] > 0 if self.alpha else None


def upright(array: Array, orientation: int) -> Array:
    """Stored (H, W, ...) as a viewer shows it."""
    transposed, axes = _TURNS.get(orientation, (False, ()))
    return np.flip(array.swapaxes(0, 1) if transposed else array, axes)


def as_stored(array: Array, orientation: int) -> Array:
    """The inverse of `upright`."""
    return upright(array, {6: 8, 8: 6}.get(orientation, orientation))


def check_size(height: int, width: int, channels: int, max_pixels: float) -> None:
    pixels = height * width * max(1, channels / 4)
    if pixels > max_pixels:
        raise ValueError(
            f"{width} x {height} is {pixels / 1e6:.4g} megapixels, over the limit of "
            f"{max_pixels / 1e6:.4g}; raise it with --max-megapixels"
        )
