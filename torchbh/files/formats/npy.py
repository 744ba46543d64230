"""NumPy arrays. The last two axes are a picture, or the last three if the very last has up to
four entries. Axes before them make a stack; of two or more, the last counts channels."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from torchbh.files.frame import Frame, Place, Refusal, check_size


def may_be_picture(path: Path) -> bool:
    """A damaged file may be one, so that it is reported."""
    try:
        with path.open("rb") as file:
            shape, _, dtype = header(file)
    except Exception:  # the header's parser has many ways to fail
        return True
    return dtype.kind in "buif" and len(shape) >= 2 and min(_axes(shape)[1][:2]) >= 8


def read(file: BinaryIO, max_pixels: float) -> Iterator[Frame]:
    shape, fortran, dtype = header(file)
    if dtype.kind not in "buif" or dtype.itemsize > 8 or len(shape) < 2 or 0 in shape:
        raise Refusal(f"an array of {dtype} with shape {shape} is not a picture")
    stack, (height, width, channels) = _axes(shape)
    check_size(height, width, channels, max_pixels)
    start = file.tell()
    spare = file.seek(0, 2) - start - math.prod(shape) * dtype.itemsize
    if spare < 0:
        raise Refusal("the file is truncated")
    array = np.memmap(file, dtype, "r", start, shape, "F" if fortran else "C")
    alpha = channels == 4 and dtype == np.uint8
    for index in np.ndindex(stack):
        frame = Frame(
            np.array(np.atleast_3d(array[index]), dtype.newbyteorder("="), order="C"),
            "rgb" if channels == 3 or alpha else "grey",
            extras=int(alpha),
            alpha=alpha,
            passive=dtype.kind == "b",
            count=math.prod(stack),
            native=(shape, dtype.byteorder),
        )
        if len(stack) > 1:
            frame.place = Place(index[-1], stack[-1], index[-2])
        elif stack:
            frame.place = Place(z=index[0])
        frame.lose(*["the data after the array"] * bool(spare))
        yield frame


@contextlib.contextmanager
def writer(file: BinaryIO, name: str) -> Iterator[Callable[[Frame], None]]:
    count, form = 0, None

    def append(frame: Frame) -> None:
        nonlocal count, form
        pixels = frame.pixels[..., 0] if frame.pixels.shape[-1] == 1 else frame.pixels
        shape, order = frame.native if frame.native else (None, None)
        pixels = pixels.astype(pixels.dtype.newbyteorder(order or "="), copy=False)
        if form not in (None, (pixels.shape, pixels.dtype)):
            raise Refusal("its pages differ in size or type, which no array holds; write a TIFF")
        if frame.model == "cmyk":
            frame.lose("that the four channels are CMYK inks")
        count, form = count + 1, (pixels.shape, pixels.dtype)
        # The header is padded, so that it keeps its length while the stack grows.
        file.seek(0)
        shape = shape or (count,) * (count > 1) + pixels.shape
        described = {"descr": pixels.dtype.str, "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(file, described)
        file.seek(0, 2)
        file.write(pixels.tobytes())

    yield append


def _axes(shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Those of the stack, and (H, W, C)."""
    full = shape if len(shape) > 2 and shape[-1] <= 4 else (*shape, 1)
    return full[:-3], full[-3:]


def header(file: IO[bytes]) -> tuple[Any, ...]:
    """The shape, whether it is in Fortran's order, and the dtype."""
    first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
