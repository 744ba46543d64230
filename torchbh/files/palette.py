"""Palette pictures are corrected as colours, and get a new palette afterwards."""

import numpy as np
from PIL import Image

from torchbh.files.page import Array


def is_ramp(palette: Array) -> bool:
    """Whether (entries, 3) is one hue at a brightness proportional to the index.

    Microscopes write these. The indices are then the data, and the palette only tints them.
    """
    ramp = np.linspace(0, 1, len(palette))[:, None] * palette[-1]
    return len(palette) >= 256 and bool(abs(palette - ramp).max() <= palette.max() / 128)


def quantise(pixels: Array) -> tuple[Array, Array]:
    """8-bit RGB or RGBA -> indices (H, W) and a palette of at most 256 entries. Alpha is exact."""
    if pixels.shape[-1] == 3:
        return _quantise_rgb(pixels, 256)
    levels, level = np.unique(pixels[..., 3], return_inverse=True)
    levels, level = levels.astype(np.uint8), level.reshape(pixels.shape[:2])
    hidden = int(levels[0] == 0)  # wholly transparent pixels need one entry between them
    index, entries = np.zeros(pixels.shape[:2], np.uint8), [np.zeros((hidden, 4), np.uint8)]
    for number in range(hidden, len(levels)):
        share = (256 - hidden) // (len(levels) - hidden)
        found, colours = _quantise_rgb(pixels[level == number][None, :, :3], share)
        index[level == number] = found[0] + sum(map(len, entries))
        entries.append(np.column_stack([colours, np.full(len(colours), levels[number])]))
    return index, np.concatenate(entries)


def _quantise_rgb(pixels: Array, count: int) -> tuple[Array, Array]:
    image = Image.fromarray(np.ascontiguousarray(pixels)).quantize(count, dither=Image.Dither.NONE)
    return np.asarray(image), np.array(image.getpalette(), np.uint8).reshape(-1, 3)[:count]
