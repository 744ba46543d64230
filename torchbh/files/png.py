"""PNG. Pillow reads it, except for 16-bit colour; the metadata chunks are copied as they are."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, PngImagePlugin

from torchbh.files import palette, pillow
from torchbh.files.page import Model, Page, check_size

_HEADER = 33  # bytes of the signature and the IHDR chunk
_PIXEL_CHUNKS = {b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"bKGD", b"hIST", b"sBIT", b"iDOT"}


def read(file: BinaryIO, max_pixels: float) -> Iterator[Page]:
    image = PngImagePlugin.PngImageFile(file)  # Image.open would apply Pillow's own size limit
    check_size(image.height, image.width, 1, max_pixels)
    if image.n_frames > 1:
        raise ValueError("animated PNG is not supported; save the frames as a multi-page TIFF")
    file.seek(0)
    data = file.read()
    depth, colour_type = data[24:26]
    native = {"chunks": b"".join(_metadata_chunks(data))}
    key, indexed = image.info.get("transparency"), image.mode == "P"

    if depth == 16:
        pixels = imagecodecs.png_decode(data).reshape(image.height, image.width, -1)
        colours, alpha = 3 if colour_type & 2 else 1, bool(colour_type & 4)
        model: Model = "rgb" if colours == 3 else "grey"
        page = Page(pixels[..., : colours + alpha], model, extras=int(alpha), alpha=alpha)
    elif indexed and key is None and palette.is_ramp(np.reshape(image.getpalette() or [], (-1, 3))):
        page = Page(np.asarray(image)[..., None], "grey")
        native["palette"] = bytes(image.getpalette() or [])
    else:
        page = pillow.to_page(image)
    if key is not None and not indexed:
        stretch = 255 // (2**depth - 1) if depth in (2, 4) else 1  # as Pillow does to the pixels
        page.key = (np.array(key, ndmin=1) * stretch).astype(page.pixels.dtype)
    page.orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    page.dpi, page.icc, page.exif = map(image.info.get, ("dpi", "icc_profile", "exif"))
    page.native["png"] = native
    del image, data
    yield page


def write(file: BinaryIO, page: Page) -> None:
    pixels, native = np.ascontiguousarray(page.pixels), page.native.get("png", {})
    plain = (page.model, page.colours) in (("grey", 1), ("rgb", 3)) and page.extras == page.alpha
    if not plain or pixels.dtype not in (np.bool_, np.uint8, np.uint16):
        raise ValueError("PNG holds only 8-bit or 16-bit grey or RGB, with alpha; write a TIFF")
    if pixels.dtype == np.uint16:
        data = bytes(imagecodecs.png_encode(pixels))
    else:
        image, encoded = pillow.to_image(page), io.BytesIO()
        if "palette" in native:
            image.putpalette(native["palette"])
        image.save(encoded, "PNG")
        data = encoded.getvalue()

    file.write(data[:_HEADER])
    if "chunks" in native:
        file.write(native["chunks"])
    else:  # from another format: let Pillow spell the metadata, on a stand-in picture
        stand_in = io.BytesIO()
        Image.new("L", (1, 1)).save(stand_in, "PNG", **pillow.metadata(page))
        file.writelines(_metadata_chunks(stand_in.getvalue()))
    if page.key is not None:
        PngImagePlugin.putchunk(file, b"tRNS", page.key.astype(">u2").tobytes())
    file.write(memoryview(data)[_HEADER:])


def _metadata_chunks(data: bytes) -> Iterator[bytes]:
    start, name = 8, b""
    while name != b"IEND":
        if start + 12 > len(data):
            raise ValueError("the file is truncated")
        length, name = struct.unpack_from(">I4s", data, start)
        if name not in _PIXEL_CHUNKS:
            yield data[start : start + length + 12]
        start += length + 12
