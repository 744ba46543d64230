"""Label maps and binary masks, whose numbers name things and measure nothing."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchbh.files import images
from torchbh.files.frame import Array, Frame

_HINT = re.compile(r"(?<![a-z])(d?seg|aseg|aparc|segmentation|labels?|masks?|atlas|rois?)(?![a-z])")
_NIFTI_INTENTS = (1002, 1003)  # label, and NeuroNames
_FLAT = 0.7  # of the pixels in regions, the least share that equal their neighbour


def read(path: Path, max_pixels: float) -> tuple[bool, Iterator[Frame]]:
    """Whether the file is one, and its pages. Few pictures need reading twice to tell."""
    frames = images.read_frames(path, max_pixels)
    first = [next(frames)]
    intent = first[0].native.header["intent_code"] if first[0].format == "nifti" else None
    found = intent in _NIFTI_INTENTS or (_may_be(first[0]) and _is_one(path, max_pixels))
    return bool(found), itertools.chain((first.pop() for _ in range(1)), frames)


def _may_be(frame: Frame) -> bool:
    """Grey whole numbers that seldom change from one pixel to the next. A JPEG keeps no labels."""
    if frame.passive or frame.format == "jpeg" or frame.pixels.shape[1] < 2:
        return False
    rows = frame.pixels[:: max(1, len(frame.pixels) // 64), :, : frame.colours]
    grey = (rows == rows[..., :1]).all() or frame.palette is not None
    flat = (rows[:, 1:] == rows[:, :-1]).mean() > _FLAT
    return bool(grey and flat and (rows == np.round(rows)).all())


def _is_one(path: Path, max_pixels: float) -> bool:
    values: set[float] = set()
    inside = same = ones = 0
    hinted = _HINT.search(path.name.lower()) is not None
    for frame in images.read_frames(path, max_pixels):
        if frame.pixels.size and not _may_be(frame):
            return False
        for rows in np.array_split(
            frame.pixels[..., : frame.colours], 1 + frame.pixels.size // 2**22
        ):
            left, right = _numbers(rows[:, :-1]), _numbers(rows[:, 1:])
            values.update(np.unique(left[left != right]), np.unique(right[left != right]))
            both = (left != 0) & (right != 0)
            inside, same = inside + both.sum(), same + (both & (left == right)).sum()
            ones += (both & (abs(left - right) == 1)).sum()
    if 0 not in values:
        return False
    # Without a hint, labels count upwards, and do not climb step by step as a smooth picture does.
    counted = len(values) > max(values) / 2 and (len(values) <= 16 or 2 * ones <= inside - same)
    return len(values) == 2 or (same >= _FLAT * inside and (hinted or counted))


def _numbers(colours: Array) -> Array:
    return colours.astype(np.float64).mean(-1)
