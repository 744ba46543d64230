"""Palette pictures are corrected as colours, and get a new palette afterwards."""

import numpy as np
from PIL import Image

from torchbh.files.frame import Array


def is_ramp(palette: Array) -> bool:
    """Whether (entries, 3) is one hue at a brightness proportional to the index.

    Microscopes write these. The indices are then the data, and the palette only tints them.
    """
    ramp = np.linspace(0, 1, len(palette))[:, None] * palette[-1]
    return len(palette) >= 256 and bool(abs(palette - ramp).max() <= palette.max() / 128)


def quantise(pixels: Array, old: Array) -> tuple[Array, Array] | None:
    """8-bit RGB or RGBA -> indices (H, W) and a palette of at most 256 entries.

    That is the `old` palette if it has every colour. Alpha is always exact: None means that its
    levels would leave too few entries for the colours.
    """
    codes = _codes(pixels)
    present = np.unique(codes)
    if not np.isin(present, _codes(old)).all():
        old = present.view(np.uint8).reshape(-1, 4)[:, : pixels.shape[-1]]
    if len(old) <= 256:
        order = _codes(old).argsort(stable=True)
        return order.astype(np.uint8)[_codes(old)[order].searchsorted(codes)], old
    if pixels.shape[-1] == 3:
        return _nearest(pixels, 256)

    shown = pixels[..., 3] == 255
    if pixels[~shown, 3].any() or not shown.any():
        return None
    index = np.zeros(shown.shape, np.uint8)  # one entry serves all that is transparent
    found, colours = _nearest(pixels[shown][None, :, :3], 255)
    index[shown] = found[0] + 1
    entries = np.pad(colours, ((0, 0), (0, 1)), constant_values=255)
    return index, np.pad(entries, ((1, 0), (0, 0)))


def _codes(colours: Array) -> Array:
    """Each colour as one number."""
    padded = np.zeros((*colours.shape[:-1], 4), np.uint8)
    padded[..., : colours.shape[-1]] = colours
    return padded.view(np.uint32)[..., 0]


def _nearest(pixels: Array, count: int) -> tuple[Array, Array]:
    image = Image.fromarray(np.ascontiguousarray(pixels)).quantize(count, dither=Image.Dither.NONE)
    return np.asarray(image), np.array(image.getpalette(), np.uint8).reshape(-1, 3)[:count]
