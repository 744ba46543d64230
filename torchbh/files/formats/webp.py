"""WebP. Lossless stays lossless, and so is all that comes from another format."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image, WebPImagePlugin

from torchbh.files import exif, pillow
from torchbh.files.frame import Frame, Refusal, check_size

QUALITY = 95
_KNOWN = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP ")


class Native(NamedTuple):
    lossless: bool = True
    unknown: bytes = b""  # whole chunks
    trailer: bytes = b""


def read(file: BinaryIO, max_pixels: float) -> Iterator[Frame]:
    data = file.read()
    end = 8 + int.from_bytes(data[4:8], "little")
    if end > len(data):
        raise Refusal("the file is truncated")
    chunks, unknown, at = {}, b"", 12
    while at + 8 <= end:
        name, length = struct.unpack_from("<4sI", data, at)
        chunks[name], after = data[at + 8 : at + 8 + length], at + 8 + length + length % 2
        unknown, at = unknown + data[at:after] * (name not in _KNOWN), after
    if b"ANMF" in chunks:
        raise Refusal("animated WebP is not supported; save the frames as a multi-page TIFF")

    image = WebPImagePlugin.WebPImageFile(io.BytesIO(data))  # Image.open has its own size limit
    check_size(image.height, image.width, 1, max_pixels)
    frame = pillow.to_frame(image)
    frame.icc, frame.xmp = chunks.get(b"ICCP"), chunks.get(b"XMP ")
    frame.exif = chunks.get(b"EXIF", b"").removeprefix(b"Exif\0\0") or None
    frame.orientation = exif.orientation(frame.exif)
    frame.particular = [f"the {n.decode('latin-1')} chunk" for n in chunks if n not in _KNOWN]
    frame.particular += ["the data after the picture"] * (end < len(data))
    frame.native = Native(b"VP8L" in chunks, unknown, data[end:])
    yield frame


def write(file: BinaryIO, frame: Frame) -> None:
    if (
        not frame.is_grey_or_rgb
        or frame.pixels.dtype != np.uint8
        or max(frame.pixels.shape) > 16383
    ):
        raise Refusal("WebP holds only 8-bit colour, up to 16,383 pixels a side; write a TIFF")
    if frame.model == "grey":
        frame.notes.append("written as RGB, as WebP holds no grey")
        if frame.icc:
            frame.lose("the ICC profile")
    native, encoded = frame.native or Native(), io.BytesIO()
    image = Image.fromarray(frame.pixels[..., 0] if frame.pixels.shape[-1] == 1 else frame.pixels)
    image.convert("RGBA" if frame.alpha else "RGB").save(
        encoded,
        "WEBP",
        lossless=native.lossless,
        quality=50 if native.lossless else QUALITY,  # when lossless, it is the effort
        exact=True,
        icc_profile=frame.icc if frame.model == "rgb" else None,
        exif=frame.exif or b"",
        xmp=frame.xmp or b"",
    )
    body = encoded.getvalue()[8:] + native.unknown
    file.writelines([b"RIFF", struct.pack("<I", len(body)), body, native.trailer])
