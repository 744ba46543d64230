"""JPEG. Pillow reads the header; imagecodecs, which makes no extra copy, codes grey and RGB."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin

from torchbh.files import pillow
from torchbh.files.page import Page, check_size

QUALITY = 95
_COARSEST_STEP = 12  # of the quantisation tables at that quality
_SUBSAMPLING = {0: "444", 1: "422", 2: "420"}
# Segments that describe the old encoding, or point to pictures behind it.
_STALE = (b"Adobe", b"MPF\0")


def read(file: BinaryIO, max_pixels: float) -> Iterator[Page]:
    image = JpegImagePlugin.JpegImageFile(file)  # Image.open would apply Pillow's own size limit
    check_size(image.height, image.width, 1, max_pixels)
    if image.mode == "CMYK":
        page = pillow.to_page(image)
    else:
        scan = file.tell()
        file.seek(0)
        data = file.read()
        if data.find(b"\xff\xd9", scan) < 0:  # the decoder would fill the rest with grey
            raise ValueError("the file is truncated")
        page = Page(
            np.atleast_3d(imagecodecs.jpeg8_decode(data)), "grey" if image.mode == "L" else "rgb"
        )

    info = image.info
    page.orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    page.icc, page.exif = info.get("icc_profile"), info.get("exif")
    page.dpi = info.get("dpi") if info.get("jfif_unit") else None  # else it stands in the EXIF
    page.dropped = ["further embedded pictures"] if "mp" in info else []
    page.native["jpeg"] = {
        "segments": _metadata_segments(image),
        "subsampling": _SUBSAMPLING.get(JpegImagePlugin.get_sampling(image), "444"),
        "fine": max(map(max, image.quantization.values())) < _COARSEST_STEP,
    }
    del image
    yield page


def write(file: BinaryIO, page: Page) -> None:
    plain = (page.model, page.pixels.shape[-1]) in (("grey", 1), ("rgb", 3), ("cmyk", 4))
    if not plain or page.pixels.dtype != np.uint8 or page.key is not None:
        raise ValueError("JPEG holds only opaque 8-bit grey, RGB or CMYK; write a TIFF or PNG")
    native = page.native.get("jpeg", {})
    quality = 100 if native.get("fine") else QUALITY
    if page.model == "cmyk":
        data = _saved(pillow.to_image(page), quality=quality).getvalue()
    else:
        subsampling = native.get("subsampling", "444") if page.model == "rgb" else None
        pixels = np.ascontiguousarray(page.pixels)
        data = bytes(imagecodecs.jpeg8_encode(pixels, quality, subsampling=subsampling))

    segments = native.get("segments")
    if segments is None:  # from another format: let Pillow spell the metadata, on a stand-in
        stand_in = _saved(Image.new("L", (1, 1)), **pillow.metadata(page))
        segments = _metadata_segments(JpegImagePlugin.JpegImageFile(stand_in))
    # The encoder's own JFIF segment gives way to the input's.
    rest = 4 + int.from_bytes(data[4:6]) if data[2:4] == b"\xff\xe0" else 2
    file.writelines([data[:2], segments, memoryview(data)[rest:]])


def _saved(image: Image.Image, **options: object) -> io.BytesIO:
    encoded = io.BytesIO()
    image.save(encoded, "JPEG", **options)
    encoded.seek(0)
    return encoded


def _metadata_segments(image: JpegImagePlugin.JpegImageFile) -> bytes:
    """Every application and comment segment, as it stands in the file."""
    markers = {f"APP{number}": 0xFFE0 + number for number in range(16)} | {"COM": 0xFFFE}
    return b"".join(
        struct.pack(">HH", markers[name], len(data) + 2) + data
        for name, data in image.applist
        if not data.startswith(_STALE)
    )
