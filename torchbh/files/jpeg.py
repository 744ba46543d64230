"""JPEG, through Pillow."""

import dataclasses
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, JpegImagePlugin

from torchbh.files import pillow
from torchbh.files.page import Page, check_size

QUALITY = 95
_COARSEST_STEP = 12  # of the quantisation tables at that quality


def read(file: BinaryIO, max_pixels: float) -> Iterator[Page]:
    image = JpegImagePlugin.JpegImageFile(file)  # Image.open would apply Pillow's own size limit
    check_size(image.height, image.width, 1, max_pixels)
    info = image.info
    options: dict[str, Any] = {k: info[k] for k in ("xmp", "comment", "progressive") if k in info}
    options["subsampling"] = JpegImagePlugin.get_sampling(image)
    captions = (data for name, data in image.applist if name == "APP13")  # IPTC
    options["extra"] = b"".join(struct.pack(">HH", 0xFFED, len(v) + 2) + v for v in captions)
    if max(map(max, image.quantization.values())) < _COARSEST_STEP:
        options |= {"qtables": image.quantization, "quality": -1}
    page = dataclasses.replace(
        pillow.to_page(image),
        orientation=image.getexif().get(ExifTags.Base.Orientation, 1),
        dpi=info.get("dpi") if info.get("jfif_unit") else None,  # else it stands in the EXIF
        icc=info.get("icc_profile"),
        exif=info.get("exif"),
        native={"jpeg": options},
        dropped=["further embedded pictures"] if "mp" in info else [],
    )
    del image
    yield page


def write(file: BinaryIO, page: Page) -> None:
    plain = (page.model, page.pixels.shape[-1]) in (("grey", 1), ("rgb", 3), ("cmyk", 4))
    if not plain or page.pixels.dtype != np.uint8 or page.key is not None:
        raise ValueError("JPEG holds only opaque 8-bit grey, RGB or CMYK; write a TIFF or PNG")
    options = {"quality": QUALITY} | pillow.metadata(page) | page.native.get("jpeg", {})
    pillow.to_image(dataclasses.replace(page, indexed=False)).save(file, "JPEG", **options)
