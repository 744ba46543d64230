"""Between Pillow's images and pages."""

from typing import Any

import numpy as np
from PIL import ExifTags, Image

from torchbh.files import palette
from torchbh.files.page import Model, Page

_MODELS: dict[str, Model] = {"CMYK": "cmyk", "RGB": "rgb", "RGBA": "rgb", "RGBX": "rgb"}
_MODELS |= dict.fromkeys(("1", "L", "LA", "I", "F", "I;16", "I;16L", "I;16B", "I;16N"), "grey")


def to_page(image: Image.Image) -> Page:
    """The pixels alone. Palettes and other colour models become RGB."""
    indexed = image.mode == "P"
    if image.mode not in _MODELS:
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    alpha = image.mode.endswith("A")
    pixels = np.asarray(image).reshape(image.height, image.width, -1)
    extras = int(alpha or image.mode == "RGBX")
    return Page(pixels, _MODELS[image.mode], extras=extras, alpha=alpha, indexed=indexed)


def to_image(page: Page, *, like: Image.Image | None = None) -> Image.Image:
    """The page as an image, with the mode and `info` of `like` if that is given."""
    pixels = np.ascontiguousarray(page.pixels)
    if page.indexed:
        index, colours = palette.quantise(pixels)
        image = Image.fromarray(index)
        image.putpalette(colours.tobytes(), "RGBA" if page.alpha else "RGB")
    elif page.model == "cmyk":
        image = Image.frombytes("CMYK", (pixels.shape[1], pixels.shape[0]), pixels.tobytes())
    else:
        image = Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
    if like is not None:
        image = image if image.mode == like.mode else image.convert(like.mode)
        image.info = {name: value for name, value in like.info.items() if name != "transparency"}
    return image


def metadata(page: Page) -> dict[str, Any]:
    """Pillow's `save` options for the metadata that every format holds."""
    exif = page.exif
    if exif is None and page.orientation != 1:
        tags = Image.Exif()
        tags[ExifTags.Base.Orientation] = page.orientation
        exif = tags.tobytes()
    options = {"exif": exif, "icc_profile": page.icc, "dpi": page.dpi}
    return {name: value for name, value in options.items() if value}
