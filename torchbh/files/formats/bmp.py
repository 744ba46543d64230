"""BMP, through Pillow. imagecodecs writes those with alpha, which Pillow would not declare."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin

from torchbh.files import pillow
from torchbh.files.page import Page, Refusal, check_size

_INCH = 0.0254


def read(file: BinaryIO, max_pixels: float) -> Iterator[Page]:
    header = file.read(138)
    file.seek(0)
    image = BmpImagePlugin.BmpImageFile(file)  # Image.open has its own size limit
    check_size(image.height, image.width, 1, max_pixels)
    size, start, length = struct.unpack_from("<I4xII", header, 2)
    page = pillow.to_page(image)
    page.dpi = image.info["dpi"] if all(image.info.get("dpi", [0])) else None
    bits, compression = struct.unpack_from("<HI", header, 28) if length >= 40 else (header[24], 0)
    page.passive, page.native = bits == 1, bits

    if compression in (1, 2):
        page.lose("the run-length coding")
    if length >= 108 and header[70:74] == b"DEBM":
        offset, count = struct.unpack_from("<II", header, 126)
        file.seek(14 + offset)
        page.icc = file.read(count)
    elif length >= 108 and header[70:74] not in (b"BGRs", b" niW") and any(header[70:122]):
        page.lose("the colour space")
    if bits == 32 and not page.alpha:
        file.seek(start)
        if len(set(file.read(4 * image.height * image.width)[3::4])) > 1:
            page.lose("a fourth channel that is not declared as alpha")
    if 0 < size < file.seek(0, 2):
        page.lose("the data after the picture")
    yield page


def write(file: BinaryIO, page: Page) -> None:
    if not page.is_grey_or_rgb or page.pixels.dtype not in (np.bool_, np.uint8):
        raise Refusal("BMP holds only 8-bit grey or RGB, with alpha; write a TIFF or PNG")
    if page.alpha:
        pixels = page.pixels[..., [0, 0, 0, 1]] if page.model == "grey" else page.pixels
        file.write(imagecodecs.bmp_encode(np.ascontiguousarray(pixels)))
    else:
        pillow.to_image(page).save(file, "BMP")
    file.seek(28)
    bits = int.from_bytes(file.read(2), "little")
    file.seek(38)
    file.write(struct.pack("<ii", *(min(round(v / _INCH), 2**31 - 1) for v in page.dpi or (0, 0))))
    if page.native not in (None, bits):
        page.notes.append(f"the bit depth goes from {page.native} to {bits}")
    if page.native and page.icc:
        page.lose("the ICC profile")
