"""WebP. Lossless stays lossless, and so is all that comes from another format."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image, WebPImagePlugin

from torchbh.files import exif, pillow
from torchbh.files.page import Page, Refusal, check_size

QUALITY = 95
_KNOWN = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP ")


class Native(NamedTuple):
    lossless: bool = True
    unknown: bytes = b""  # whole chunks
    trailer: bytes = b""


def read(file: BinaryIO, max_pixels: float) -> Iterator[Page]:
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
    page = pillow.to_page(image)
    page.icc, page.xmp = chunks.get(b"ICCP"), chunks.get(b"XMP ")
    page.exif = chunks.get(b"EXIF", b"").removeprefix(b"Exif\0\0") or None
    page.orientation = exif.orientation(page.exif)
    page.particular = [f"the {n.decode('latin-1')} chunk" for n in chunks if n not in _KNOWN]
    page.particular += ["the data after the picture"] * (end < len(data))
    page.native = Native(b"VP8L" in chunks, unknown, data[end:])
    yield page


def write(file: BinaryIO, page: Page) -> None:
    if not page.is_grey_or_rgb or page.pixels.dtype != np.uint8 or max(page.pixels.shape) > 16383:
        raise Refusal("WebP holds only 8-bit colour, up to 16,383 pixels a side; write a TIFF")
    if page.model == "grey":
        page.notes.append("written as RGB, as WebP holds no grey")
        if page.icc:
            page.lose("the ICC profile")
    native, encoded = page.native or Native(), io.BytesIO()
    image = Image.fromarray(page.pixels[..., 0] if page.pixels.shape[-1] == 1 else page.pixels)
    image.convert("RGBA" if page.alpha else "RGB").save(
        encoded,
        "WEBP",
        lossless=native.lossless,
        quality=50 if native.lossless else QUALITY,  # when lossless, it is the effort
        exact=True,
        icc_profile=page.icc if page.model == "rgb" else None,
        exif=page.exif or b"",
        xmp=page.xmp or b"",
    )
    body = encoded.getvalue()[8:] + native.unknown
    file.writelines([b"RIFF", struct.pack("<I", len(body)), body, native.trailer])
