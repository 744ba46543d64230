"""BMP, through Pillow. imagecodecs writes those with alpha, which Pillow would not declare."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image

from torchbh.files import pillow
from torchbh.files.frame import INCH, Frame, Refusal, check_size, per_metre

_PLAIN_MASKS = struct.pack("<3I", 0xFF0000, 0xFF00, 0xFF)


def read(file: BinaryIO, max_pixels: float) -> Iterator[Frame]:
    header = file.read(138)
    size, start, length = struct.unpack_from("<I4xII", header, 2)
    bits, compression = struct.unpack_from("<HI", header, 28) if length >= 40 else (header[24], 0)
    width, height = struct.unpack_from("<ii" if length >= 40 else "<HH", header, 18)
    check_size(height := abs(height), width, 1, max_pixels)
    if compression in (4, 5):
        raise Refusal("a BMP that wraps a JPEG or a PNG is not supported; save it as one")
    if compression in (3, 6) and bits in (16, 32):
        has_alpha = length >= 56 or compression == 6
        masks = struct.unpack_from("<4I", header, 54)[: 3 + has_alpha]
        file.seek(start)
        frame = _by_masks(file, width, height, bits, masks)
        frame.pixels = frame.pixels if header[25] > 127 else frame.pixels[::-1]  # a negative height
    else:
        frame = pillow.to_frame(_by_pillow(file, bits, length))
    density = struct.unpack_from("<ii", header, 38) if length >= 40 else (0, 0)
    frame.dpi = (density[0] * INCH, density[1] * INCH) if min(density) > 0 else None
    frame.passive, frame.native = bits == 1, bits

    if compression in (1, 2):
        frame.lose("the run-length coding")
    if length >= 108 and header[70:74] == b"DEBM":
        offset, count = struct.unpack_from("<II", header, 126)
        file.seek(14 + offset)
        frame.icc = file.read(count)
    elif length >= 108 and header[70:74] not in (b"BGRs", b" niW") and any(header[70:122]):
        frame.lose("the colour space")
    if bits == 32 and not frame.alpha and (compression == 0 or header[54:66] == _PLAIN_MASKS):
        file.seek(start)
        if len(set(file.read(4 * height * width)[3::4])) > 1:
            frame.lose("a fourth channel that is not declared as alpha")
    if 0 < size < file.seek(0, 2):
        frame.lose("the data after the picture")
    yield frame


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


def _by_masks(file: BinaryIO, width: int, height: int, bits: int, masks: tuple[int, ...]) -> Frame:
    """Pillow knows only a few layouts of the channels, and drops a 16-bit pixel's alpha."""
    stride = -(-width * bits // 32) * 4
    if len(data := file.read(height * stride)) < height * stride:
        raise Refusal("the file is truncated")
    words = np.frombuffer(data, f"<u{bits // 8}").reshape(height, -1)[:, :width]
    alpha = len(masks) > 3 and bool((words & masks[3]).any())
    channels = [(words & mask) * (255 / max(mask, 1)) for mask in masks[: 3 + alpha]]
    pixels = np.dstack(channels).round().astype(np.uint8)
    frame = Frame(pixels, "rgb", extras=int(alpha), alpha=alpha)
    frame.lose(*["the bits beyond 8 in each channel"] * (max(map(int.bit_count, masks)) > 8))
    return frame


def write(file: BinaryIO, frame: Frame) -> None:
    if not frame.is_grey_or_rgb or frame.pixels.dtype not in (np.bool_, np.uint8):
        raise Refusal("BMP holds only 8-bit grey or RGB, with alpha; write a TIFF or PNG")
    if frame.alpha:
        pixels = frame.pixels[..., [0, 0, 0, 1]] if frame.model == "grey" else frame.pixels
        file.write(imagecodecs.bmp_encode(np.ascontiguousarray(pixels)))
    else:
        pillow.to_image(frame).save(file, "BMP")
    file.seek(28)
    bits = int.from_bytes(file.read(2), "little")
    file.seek(38)
    file.write(struct.pack("<ii", *per_metre(frame.dpi or (0, 0))))
    if frame.native not in (None, bits):
        frame.notes.append(f"the bit depth goes from {frame.native} to {bits}")
    if frame.native and frame.icc:
        frame.lose("the ICC profile")
