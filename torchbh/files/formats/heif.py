"""HEIC, as phones write it. It is only read: its results are JPEG or PNG, which open anywhere."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchbh.files.frame import Frame, Refusal, check_size

SIGNATURE = rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)"
_SRGB_PRIMARIES = (1, 2)  # in ITU-T H.273; the second is "unspecified"
_HDR_CURVES = (16, 18)  # likewise: PQ and HLG
_EXTRAS = {"depth_images": "the depth map", "aux": "auxiliary pictures, such as an HDR gain map"}


def result_suffix(path: Path) -> str:
    """From its header. A JPEG holds neither alpha, nor the 16 bits that deep grey is read as."""
    try:
        return ".jpg" if _library().open_heif(path).mode in ("L", "RGB") else ".png"
    except Exception:  # which reading it will report
        return ".jpg"


def read(file: BinaryIO, max_pixels: float) -> Iterator[Frame]:
    picture = _library().open_heif(file)
    check_size(picture.size[1], picture.size[0], 1, max_pixels)
    pixels, info = np.atleast_3d(np.array(picture)), picture.info
    alpha = pixels.shape[-1] in (2, 4)
    frame = Frame(pixels, "rgb" if pixels.shape[-1] > 2 else "grey", extras=int(alpha), alpha=alpha)
    frame.premultiplied = picture.premultiplied_alpha

    _library().set_orientation(info)  # the decoder has turned the pixels upright
    frame.exif = (info.get("exif") or b"").removeprefix(b"Exif\0\0") or None
    frame.icc, frame.xmp = info.get("icc_profile") or None, info.get("xmp") or None

    colours = {} if frame.icc else info.get("nclx_profile") or {}
    wide = colours.get("color_primaries", 1) not in _SRGB_PRIMARIES
    if wide or colours.get("transfer_characteristics") in _HDR_CURVES:
        frame.lose("its colour space, which is not sRGB and has no ICC profile")
    frame.lose(*(name for key, name in _EXTRAS.items() if info.get(key)))
    if len(picture) > 1:
        frame.lose(f"{len(picture) - 1} further picture(s)")
    if info["bit_depth"] > 8 * pixels.itemsize:
        frame.notes.append(f"its {info['bit_depth']} bits are read as 8")
    yield frame


def _library() -> Any:
    """It may have been removed, for its licence."""
    try:
        import pillow_heif
    except ImportError as error:
        raise Refusal("HEIC needs pillow-heif: pip install pillow-heif") from error
    return pillow_heif
