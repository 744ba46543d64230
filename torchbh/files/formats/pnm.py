"""PBM, PGM and PPM: a line of text, then bare samples. NumPy takes those, since Pillow would
rescale them, and cut 16-bit colour to 8 bits."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from torchbh.files.frame import Array, Frame, Place, Refusal, check_size

_GAP = rb"(?:\s|#[^\r\n]*+)++"
_HEADER = re.compile(
    rb"\s*P(?:([14])|([2356]))%s(\d{1,9})%s(\d{1,9})(?(2)%s(\d{1,5}))\s" % ((_GAP,) * 3)
)
_COMMENT = re.compile(rb"#[^\r\n]*")


class Native(NamedTuple):
    plain: bool = False  # whether the samples are decimal text
    comments: tuple[bytes, ...] = ()


def read(file: BinaryIO, max_pixels: float) -> Iterator[Frame]:
    data, at, number = file.read(), 0, 0
    if not _HEADER.match(data):
        raise Refusal("its header is damaged")
    while header := _HEADER.match(data, at):
        kind, width, height = int(header[1] or header[2]), int(header[3]), int(header[4])
        white, channels = int(header[5] or 1), 3 if kind in (3, 6) else 1
        check_size(height, width, 1, max_pixels)
        if not 0 < white < 2**16:
            raise Refusal(f"its greatest value must be from 1 to 65535, and is {white}")
        samples, at = _samples(data, header.end(), kind, (height, width * channels), white)
        if samples.max() > white:
            raise Refusal(f"it holds values above the greatest that it declares, {white}")
        pixels = samples.reshape(height, width, channels).astype("u1" if white < 256 else "u2")
        frame = Frame(pixels == 0 if header[1] else pixels, "rgb" if channels == 3 else "grey")
        frame.full_scale = None if white in (255, 65535) or header[1] else white
        frame.passive, frame.place, number = white == 1, Place(z=number), number + 1
        frame.native = Native(kind < 4, tuple(_COMMENT.findall(header[0])))
        frame.particular = ["the comments"] * bool(frame.native.comments)
        if not _HEADER.match(data, at) and data[at:].strip():
            frame.lose("the data after the picture")
        yield frame


def _samples(
    data: bytes, at: int, kind: int, shape: tuple[int, int], white: int
) -> tuple[Array, int]:
    """The rows, and where they end."""
    rows, count = shape
    if kind < 4:
        text = _COMMENT.sub(b"", data[at:])
        words = re.findall(rb"\S", text) if kind == 1 else text.split()
        if len(words) != rows * count or not b"".join(words).isdigit():
            raise Refusal(f"it declares {rows * count} numbers, and does not hold just those")
        return np.array(words).astype(np.int64), len(data)
    dtype = np.dtype("u1" if white < 256 else ">u2")
    length = -(-count // 8) if kind == 4 else count
    end = at + rows * length * dtype.itemsize
    if end > len(data):
        raise Refusal("the file is truncated")
    samples = np.frombuffer(data, dtype, rows * length, at).reshape(rows, length)
    return np.unpackbits(samples, axis=1, count=count) if kind == 4 else samples, end


@contextlib.contextmanager
def writer(file: BinaryIO, name: str) -> Iterator[Callable[[Frame], None]]:
    def append(frame: Frame) -> None:
        (height, width, channels), native = frame.pixels.shape, frame.native or Native()
        plain = (frame.model, channels) in (("grey", 1), ("rgb", 3))
        if not plain or frame.pixels.dtype not in (np.bool_, np.uint8, np.uint16):
            raise Refusal("PNM holds only opaque grey or RGB of up to 16 bits; write a TIFF")
        bilevel, rows = frame.pixels.dtype == bool, frame.pixels.reshape(height, -1)
        kind = (1 if bilevel else 2 if channels == 1 else 3) + 3 * (not native.plain)
        lines = [b"P%d" % kind, *native.comments, b"%d %d" % (width, height)]
        file.write(b"\n".join([*lines, *[b"%d" % frame.white] * (not bilevel), b""]))
        if native.plain:
            words = (~rows if bilevel else rows).ravel()
            for start in range(0, len(words), 10):  # a line holds at most 70 characters
                file.write(b" ".join(b"%d" % v for v in words[start : start + 10].tolist()) + b"\n")
        elif bilevel:
            file.write(np.packbits(~rows, axis=1).tobytes())
        else:
            file.write(rows.astype("u1" if frame.white < 256 else ">u2").tobytes())

    yield append
