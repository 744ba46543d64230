"""Prepare a page for a format other than its own. Each loss gets a note."""

import dataclasses

import numpy as np

from torchbh.files import exif
from torchbh.files.frame import Frame, upright
from torchbh.files.registry import FORMATS

_METADATA = {"icc": "the ICC profile", "exif": "EXIF", "xmp": "XMP", "dpi": "the resolution"}


def convert(frame: Frame, name: str) -> Frame:
    """A page that looks the same, in terms that the writer of that format knows."""
    frame.lose(*frame.particular)
    frame = dataclasses.replace(frame, format=name, native=None, particular=[])
    holds = FORMATS[name].holds
    lost = [key for key in _METADATA if getattr(frame, key) and key not in holds]
    frame.lose(*(_METADATA[key] for key in lost))
    if "exif" not in holds and frame.orientation != 1:
        frame.pixels, frame.orientation = upright(frame.pixels, frame.orientation), 1
        frame.notes.append("the pixels are turned upright, as this format holds no orientation")
    if frame.exif is None and frame.orientation != 1:
        frame.exif = exif.of_orientation(frame.orientation)

    if (frame.slope, frame.intercept) != (1, 0):
        frame.pixels, frame.slope, frame.intercept = frame.light(), 1.0, 0.0
        frame.notes.append("the values are scaled as the header says, to floating point")
    if name != "png":
        frame = frame.without_key()
    if frame.model == "inverted" and name != "tiff":
        frame.pixels, frame.model = _with_colours(frame, frame.light()), "grey"
        frame.premultiplied = False
    if frame.premultiplied and name != "tiff":
        frame.pixels, frame.premultiplied = _with_colours(frame, frame.light()), False
    unwanted = name in ("jpeg", "pnm") and frame.alpha and frame.extras == 1
    if unwanted and frame.pixels[..., -1].min() == frame.white:
        frame.pixels, frame.extras, frame.alpha = frame.pixels[..., :-1], 0, False
        frame.palette = None
        frame.lose("the alpha channel, which is wholly opaque")
    if frame.pixels.dtype == bool and name in ("jpeg", "webp"):
        frame.pixels = frame.pixels * np.uint8(255)
    if frame.full_scale and name not in ("pnm", "npy"):
        greatest = np.iinfo(frame.pixels.dtype).max
        frame.notes.append(f"values are stretched from 0..{frame.full_scale} to 0..{greatest}")
        stretched = frame.pixels * np.float32(greatest / frame.full_scale)
        frame.pixels = stretched.round().clip(0, greatest).astype(frame.pixels.dtype)
        frame.full_scale = frame.ceiling = None
    return frame


def _with_colours(frame: Frame, colours: np.ndarray) -> np.ndarray:
    pixels = frame.pixels.copy()
    if pixels.dtype.kind != "f":
        colours = colours.round().clip(frame.limits[0], frame.white)
    pixels[..., : frame.colours] = colours
    return pixels
