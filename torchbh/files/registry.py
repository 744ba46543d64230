"""The picture formats: how each is recognised, read and written."""

import contextlib
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from torchbh.files.formats import bmp, heif, jpeg, nifti, npy, png, pnm, webp
from torchbh.files.formats.tiff import reading, writing
from torchbh.files.frame import Frame, Refusal

Add = Callable[[Frame], None]
Writer = Callable[[BinaryIO, str], contextlib.AbstractContextManager[Add]]  # given a file's name
START = 64  # bytes of a file, in which a signature must lie
METADATA = ("icc", "exif", "xmp", "dpi")


class Format(NamedTuple):
    suffixes: tuple[str, ...]
    signature: bytes | None  # a regular expression for its first bytes; NIfTI's lie deeper
    read: Callable[[BinaryIO, float], Iterator[Frame]]  # given the most pixels
    writer: Writer | None  # None if its results get another format
    holds: tuple[str, ...] = METADATA


def single(label: str, write: Callable[[BinaryIO, Frame], None]) -> Writer:
    """The writer of a format that holds one page."""

    @contextlib.contextmanager
    def writer(file: BinaryIO, _: str) -> Iterator[Add]:
        def add(frame: Frame) -> None:
            if file.tell():
                raise Refusal(f"{label} holds one page only; write a TIFF")
            write(file, frame)

        yield add

    return writer


FORMATS = {
    "png": Format((".png",), rb"\x89PNG", png.read, single("PNG", png.write)),
    "jpeg": Format(
        (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"),
        rb"\xff\xd8\xff",
        jpeg.read,
        single("JPEG", jpeg.write),
    ),
    "heic": Format((".heic", ".heif", ".hif"), heif.SIGNATURE, heif.read, None),
    "tiff": Format(
        (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".stk", ".svs"),
        rb"II[*+]\0|MM\0[*+]",
        reading.read,
        writing.writer,
    ),
    "webp": Format(
        (".webp",), rb"RIFF....WEBP", webp.read, single("WEBP", webp.write), ("icc", "exif", "xmp")
    ),
    "bmp": Format((".bmp",), rb"BM....\0\0\0\0", bmp.read, single("BMP", bmp.write), ("dpi",)),
    "pnm": Format((".pnm", ".pbm", ".pgm", ".ppm"), rb"P[1-6][\s#]", pnm.read, pnm.writer, ()),
    "npy": Format((".npy",), rb"\x93NUMPY", npy.read, npy.writer, ()),
    "nifti": Format((".nii", ".nii.gz"), None, nifti.read, nifti.writer),
}
