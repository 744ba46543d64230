"""NIfTI volumes, a slice at a time. nibabel reads the header, which is copied whole."""

import contextlib
import gzip
import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchbh.files.frame import Array, Frame, Place, Refusal, check_size

_GZIP = b"\x1f\x8b"
_MOST_HEADER = 2**28


class Native(NamedTuple):
    header: Any
    start: bytes  # all that precedes the voxels
    depth: int


def recognises(file: BinaryIO) -> bool:
    try:
        return _version(_opened(file).read(348)) > 0
    except (EOFError, gzip.BadGzipFile, zlib.error):
        return False


def read(file: BinaryIO, max_pixels: float) -> Iterator[Frame]:
    import nibabel  # which is slow to load

    stream = _opened(file)
    start = stream.read(348)
    kind: Any = nibabel.Nifti1Header if _version(start) == 1 else nibabel.Nifti2Header
    start += stream.read(kind.sizeof_hdr - len(start))
    header = kind(start, check=False)
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    if dtype.kind not in "uif" or dtype.itemsize > 8:
        raise Refusal("only volumes of integers or real numbers are supported")
    if len(shape) < 2 or min(shape) < 1 or header.get_data_offset() > _MOST_HEADER:
        raise Refusal("its header declares no picture")
    width, height, depth, times = (*shape, 1, 1)[:4]
    check_size(height, width, 1, max_pixels)
    start += _exactly(stream, max(header.get_data_offset() - len(start), 4))
    slope, intercept = header.get_slope_inter()

    count, channels = math.prod(shape[2:]), math.prod(shape[4:])
    for number in range(count):
        voxels = np.frombuffer(_exactly(stream, height * width * dtype.itemsize), dtype)
        frame = Frame(voxels.astype(dtype.newbyteorder("=")).reshape(height, width, 1), "grey")
        frame.slope, frame.intercept, frame.count = slope or 1.0, intercept or 0.0, count
        frame.place = Place(number // (depth * times), channels, number % depth)
        frame.native, frame.particular = Native(header, start, depth), ["the NIfTI header"]
        if number == count - 1 and stream.read(1):  # reading on also tests gzip's checksum
            frame.lose("the data after the volume")
        yield frame


@contextlib.contextmanager
def writer(file: BinaryIO, name: str) -> Iterator[Callable[[Frame], None]]:
    packed = name.lower().endswith(".gz")
    with gzip.GzipFile("", "wb", 3, file, 0) if packed else contextlib.nullcontext(file) as stream:

        def append(frame: Frame) -> None:
            if frame.native is None:
                raise Refusal("only NIfTI is written as NIfTI, which needs its header")
            header, start, _ = frame.native
            dtype = frame.pixels.dtype.newbyteorder(header.endianness)
            if not stream.tell():
                header = header.copy()
                header.set_data_dtype(dtype)
                if (frame.slope, frame.intercept) == (1, 0) and header.get_slope_inter()[0]:
                    header.set_slope_inter(1, 0)
                stream.write(header.binaryblock + start[header.sizeof_hdr :])
            stream.write(frame.pixels.astype(dtype, copy=False).tobytes())

        yield append


def is_placed(header: Any) -> bool:
    return not np.array_equal(header.get_best_affine(), np.eye(4))


def laid_out_as(target: Any, volume: Array, header: Any) -> Array:
    """Slices (k, j, i) with their axes turned and flipped to those of the `target` header."""
    moved = np.linalg.pinv(header.get_best_affine()) @ target.get_best_affine()
    turn, shape = moved[:3, :3].round(), np.array((*target.get_data_shape(), 1)[:3])
    offsets = (shape - 1) @ (turn < 0).T
    fits = np.allclose(moved[:3, :3], turn, atol=1e-3) and np.array_equal(turn @ turn.T, np.eye(3))
    if not (fits and np.allclose(moved[:3, 3], offsets, atol=0.05)):
        raise Refusal("the mask lies on another grid, by its affine; resample it to the volume's")
    flipped = np.flip(volume.T, tuple(np.flatnonzero(turn.sum(1) < 0)))
    return flipped.transpose(abs(turn).argmax(0)).T


def _opened(file: BinaryIO) -> Any:
    file.seek(0)
    packed = file.read(2) == _GZIP
    file.seek(0)
    return gzip.GzipFile(fileobj=file) if packed else file


def _version(start: bytes) -> int:
    """0 if it is no NIfTI."""
    length = {int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")}
    if 348 in length and start[344:348] == b"n+1\0":
        return 1
    return 2 if 540 in length and start[4:8] == b"n+2\0" else 0


def _exactly(stream: BinaryIO, length: int) -> bytes:
    try:
        data = stream.read(length)
    except EOFError:
        data = b""
    if len(data) < length:
        raise Refusal("the file is truncated")
    return data
