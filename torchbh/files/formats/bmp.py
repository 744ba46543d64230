"""BMP, through Pillow. imagecodecs writes those with alpha, which Pillow would not declare."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image

from torchbh.files import pillow
from torchbh.files.page import Page, Refusal, check_size

_INCH = 0.0254
_PLAIN_MASKS = struct.pack("<3I", 0xFF0000, 0xFF00, 0xFF)


def read(file: BinaryIO, max_pixels: float) -> Iterator[Page]:
    header = file.read(138)
    size, start, length = struct.unpack_from("<I4xII", header, 2)
    bits, compression = struct.unpack_from("<HI", header, 28) if length >= 40 else (header[24], 0)
    width, height = struct.unpack_from("<ii" if length >= 40 else "<HH", header, 18)
    check_size(height := abs(height), width, 1, max_pixels)
    if compression in (4, 5):
        raise Refusal("a BMP that wraps a JPEG or a PNG is not supported; save it as one")
    if compression in (3, 6) and bits in (16, 32):
        masks = struct.unpack_from("<4I", header, 54)[
            : 4 if length >= 56 or compression == 6 else 3
        ]
        file.seek(start)
        page = _by_masks(file, width, height, bits, masks)
        page.pixels = page.pixels if header[25] > 127 else page.pixels[::-1]  # a negative height
    else:
        page = pillow.to_page(_by_pillow(file, bits, length))
    density = struct.unpack_from("<ii", header, 38) if length >= 40 else (0, 0)
    page.dpi = (density[0] * _INCH, density[1] * _INCH) if min(density) > 0 else None
    page.passive, page.native = bits == 1, bits

    if compression in (1, 2):
        page.lose("the run-length coding")
    if length >= 108 and header[70:74] == b"DEBM":
        offset, count = struct.unpack_from("<II", header, 126)
        file.seek(14 + offset)
        page.icc = file.read(count)
    elif length >= 108 and header[70:74] not in (b"BGRs", b" niW") and any(header[70:122]):
        page.lose("the colour space")
    if bits == 32 and not page.alpha and (compression == 0 or header[54:66] == _PLAIN_MASKS):
        file.seek(start)
        if len(set(file.read(4 * height * width)[3::4])) > 1:
            page.lose("a fourth channel that is not declared as alpha")
    if 0 < size < file.seek(0, 2):
        page.lose("the data after the picture")
    yield page


def _by_pillow(file: BinaryIO, bits: int, length: int) -> Image.Image:
    """Pillow takes a grey palette for none, and then unpacks the wrong number of bits."""
    file.seek(0)
    image = BmpImagePlugin.BmpImageFile(file)  # Image.open has its own size limit
    if (image.mode, bits) not in (("1", 4), ("1", 8), ("L", 4), ("L", 1)):
        return image
    file.seek(0)
    data = bytearray(file.read())
    data[14 + length] = 1  # the blue of the first entry, which was black
    image = BmpImagePlugin.BmpImageFile(io.BytesIO(data))
    image.putpalette([0, 0, 0, *(image.getpalette() or ())[3:]])
    return image


def _by_masks(file: BinaryIO, width: int, height: int, bits: int, masks: tuple[int, ...]) -> Page:
    """Pillow knows only a few layouts of the channels, and drops a 16-bit pixel's alpha."""
    stride = -(-width * bits // 32) * 4
    if len(data := file.read(height * stride)) < height * stride:
        raise Refusal("the file is truncated")
    words = np.frombuffer(data, f"<u{bits // 8}").reshape(height, -1)[:, :width]
    alpha = len(masks) > 3 and bool((words & masks[3]).any())
    channels = [(words & mask) * (255 / max(mask, 1)) for mask in masks[: 3 + alpha]]
    page = Page(np.dstack(channels).round().astype(np.uint8), "rgb", extras=int(alpha), alpha=alpha)
    page.lose(*["the bits beyond 8 in each channel"] * (max(map(int.bit_count, masks)) > 8))
    return page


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
