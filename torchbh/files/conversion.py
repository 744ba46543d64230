"""Prepare a page for a format other than its own. Each loss gets a note."""

import dataclasses

import numpy as np

from torchbh.files import exif
from torchbh.files.page import Page, upright
from torchbh.files.registry import FORMATS

_METADATA = {"icc": "the ICC profile", "exif": "EXIF", "xmp": "XMP", "dpi": "the resolution"}


def convert(page: Page, name: str) -> Page:
    """A page that looks the same, in terms that the writer of that format knows."""
    page.lose(*page.particular)
    page = dataclasses.replace(page, format=name, native=None, particular=[])
    holds = FORMATS[name].holds
    page.lose(*(text for key, text in _METADATA.items() if getattr(page, key) and key not in holds))
    if "exif" not in holds and page.orientation != 1:
        page.pixels, page.orientation = upright(page.pixels, page.orientation), 1
        page.notes.append("the pixels are turned upright, as this format holds no orientation")
    if page.exif is None and page.orientation != 1:
        page.exif = exif.of_orientation(page.orientation)

    if (page.slope, page.intercept) != (1, 0):
        page.pixels, page.slope, page.intercept = page.light(), 1.0, 0.0
        page.notes.append("the values are scaled as the header says, to floating point")
    if name != "png":
        page = page.without_key()
    if page.model == "inverted" and name != "tiff":
        page.pixels, page.model = _with_colours(page, page.light()), "grey"
        page.premultiplied = False
    if page.premultiplied and name != "tiff":
        page.pixels, page.premultiplied = _with_colours(page, page.light()), False
    if page.pixels.dtype == bool and name in ("jpeg", "webp"):
        page.pixels = page.pixels * np.uint8(255)
    if page.full_scale and name not in ("pnm", "npy"):
        greatest = np.iinfo(page.pixels.dtype).max
        page.notes.append(f"values are stretched from 0..{page.full_scale} to 0..{greatest}")
        stretched = page.pixels * np.float32(greatest / page.full_scale)
        page.pixels = stretched.round().clip(0, greatest).astype(page.pixels.dtype)
        page.full_scale = page.ceiling = None
    return page


def _with_colours(page: Page, colours: np.ndarray) -> np.ndarray:
    pixels = page.pixels.copy()
    if pixels.dtype.kind != "f":
        colours = colours.round().clip(page.limits[0], page.white)
    pixels[..., : page.colours] = colours
    return pixels
