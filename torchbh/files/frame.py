"""One picture from a file, with all that is needed to write it back in the same form.

A reader sorts everything that it meets into three heaps. What all formats understand has a field
in `Frame`. What only its own format holds goes into `native`, untouched, and is named in
`particular`, so that a conversion can say what it leaves behind. Anything else gets a note.
"""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Model = Literal["grey", "inverted", "rgb", "cmyk"]  # "inverted" is grey with zero for white
LOST = "not copied: "
INCH = 0.0254  # metres
_SAMPLE_SIDE = 384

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


class Refusal(ValueError):
    """Why a file cannot be read or written, in words that are fit to show."""


class Place(NamedTuple):
    """Where a page lies in its stack."""

    channel: int = 0
    channels: int = 1
    z: int = 0
    position: int = 0  # on the stage; pages that differ in nothing here differ in time


@dataclasses.dataclass
class Frame:
    pixels: Array  # (H, W, C), as stored
    model: Model
    extras: int = 0  # trailing channels that hold no light, and are never changed
    alpha: bool = False  # whether the first of those is opacity
    premultiplied: bool = False  # whether the colours have been multiplied by it
    full_scale: int | None = None  # the value of white, if not the dtype's greatest
    ceiling: int | None = None  # a lower limit that the metadata declare
    palette: Array | None = None  # (entries, C), if the file held these colours in one
    key: Array | None = None  # the one colour that stands for "transparent"
    nodata: float | None = None  # the value that stands for "not measured"
    slope: float = 1.0  # a stored value stands for `slope * value + intercept`
    intercept: float = 0.0
    passive: bool = False  # not to be corrected: a 1-bit scan, a mask or a reduced copy
    place: Place = dataclasses.field(default_factory=Place)
    count: int = 1  # of the pages in its file
    asides: int = 0  # how many of those are masks and reduced copies

    orientation: int = 1
    dpi: tuple[float, float] | None = None
    icc: bytes | None = None
    exif: bytes | None = None  # from its TIFF header on
    xmp: bytes | None = None

    format: str | None = None
    native: Any = None  # for the writer of that format
    particular: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)  # writers add theirs

    @property
    def colours(self) -> int:
        return self.pixels.shape[-1] - self.extras

    @property
    def lights(self) -> int:
        """The channels of `light()`."""
        return 3 if self.model == "cmyk" else self.colours

    @property
    def is_grey_or_rgb(self) -> bool:
        """With no channel beside the colours, unless it is alpha."""
        return (self.model, self.colours) in (("grey", 1), ("rgb", 3)) and self.extras == self.alpha

    @property
    def limits(self) -> tuple[float, float]:
        """The least and greatest value that may be stored."""
        if self.pixels.dtype.kind == "f":
            greatest = float(np.finfo(self.pixels.dtype).max)
            return -greatest, greatest
        least = np.iinfo(self.pixels.dtype).min if self.pixels.dtype.kind == "i" else 0
        return least, self.ceiling or self.white

    @property
    def white(self) -> float:
        if self.pixels.dtype.kind in "fb":
            return 1
        return self.full_scale or np.iinfo(self.pixels.dtype).max

    def light(self, rows: slice = slice(None)) -> Array:
        """Values that grow with the light, (rows, W, channels). May be a view of the pixels."""
        values = self.pixels[rows, :, : self.colours]
        if self.premultiplied:
            opacity = self.pixels[rows, :, self.colours, None].astype(np.float32) / self.white
            values = values / np.where(opacity > 0, opacity, 1)
        if (self.slope, self.intercept) != (1, 0):
            values = values * np.float32(self.slope) + np.float32(self.intercept)
        if self.model in ("grey", "rgb"):
            return values
        values = self.white - values.astype(np.float32)
        return values[..., :3] * (values[..., 3:] / self.white) if self.model == "cmyk" else values

    def visible(self, rows: slice = slice(None)) -> Array | None:
        """Which pixels hold data and are not wholly transparent; None if all."""
        pixels, tests = self.pixels[rows], []
        if self.key is not None:
            tests.append((pixels != self.key).any(-1))
        if self.nodata is not None:
            tests.append((pixels[..., : self.colours] != self.nodata).all(-1))
        if self.alpha:
            tests.append(pixels[..., self.colours] > 0)
        return np.logical_and.reduce(tests) if tests else None

    def grey(self) -> Array:
        """The brightness, (H, W) of float32. What is not visible is black."""
        grey, visible = self.light().mean(-1, dtype=np.float32), self.visible()
        return grey if visible is None else grey * visible

    def sample(self) -> tuple[slice, ...]:
        """Evenly spaced rows and columns, which are enough for a statistic."""
        return tuple(slice(None, None, -(-n // _SAMPLE_SIDE)) for n in self.pixels.shape[:2])

    def without_key(self) -> "Frame":
        """With alpha in place of a colour key."""
        if self.key is None:
            return self
        opacity = np.where((self.pixels != self.key).any(-1), self.white, 0)
        pixels = np.dstack([self.pixels, opacity.astype(self.pixels.dtype)])
        return dataclasses.replace(self, pixels=pixels, key=None, extras=1, alpha=True)

    def lose(self, *names: str) -> None:
        self.notes.extend(LOST + name for name in names)


def upright(array: Array, orientation: int) -> Array:
    """Stored (H, W, ...) as a viewer shows it."""
    transposed, axes = _TURNS.get(orientation, (False, ()))
    return np.flip(array.swapaxes(0, 1) if transposed else array, axes)


def as_stored(array: Array, orientation: int) -> Array:
    """The inverse of `upright`."""
    return upright(array, {6: 8, 8: 6}.get(orientation, orientation))


def per_metre(dpi: tuple[float, float]) -> list[int]:
    return [min(round(v / INCH), 2**31 - 1) for v in dpi]


def check_size(height: int, width: int, channels: int, max_pixels: float) -> None:
    if min(height, width, channels) < 1:
        raise Refusal("it declares a picture with no pixels")
    pixels = height * width * max(1, channels / 4)
    if pixels > max_pixels:
        raise Refusal(
            f"{width} x {height} is {pixels / 1e6:.4g} megapixels, over the limit of "
            f"{max_pixels / 1e6:.4g}; raise it with --max-megapixels"
        )
