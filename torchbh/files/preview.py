"""Small pictures to look at."""

import numpy as np
from PIL import Image

from torchbh.files.frame import Array, Frame, upright

_LONGEST_SIDE = 900


def side_by_side(before: Frame, field: Array, after: Frame) -> Frame:
    """Input, field and result, upright. The outer two share a scale; the field's peak is white."""
    panels = [_shrink(v, before.orientation) for v in (before.light(), field, after.light())]
    black, white = 0.0, before.white
    if before.pixels.dtype != np.uint8:  # deep pictures seldom use their whole range
        black, white = np.quantile(panels[0], [0.001, 0.999])
    left, right = ((panels[i] - black) / max(white - black, 1e-30) for i in (0, 2))
    gap = np.ones((len(left), 6, 3))
    picture = np.hstack([left, gap, panels[1] / panels[1].max(), gap, right])
    return Frame((picture.clip(0, 1) * 255).round().astype(np.uint8), "rgb")


def fields(field: Array) -> Frame:
    """The channels of (C, H, W) in a row. The peak of each is white."""
    panels = [_shrink(plane[..., None], 1) for plane in field]
    gap = np.ones((len(panels[0]), 6, 3))
    picture = np.hstack([part for panel in panels for part in (gap, panel / panel.max())][1:])
    return Frame((picture * 255).round().astype(np.uint8), "rgb")


def _shrink(values: Array, orientation: int) -> Array:
    factor = -(-max(values.shape[:2]) // _LONGEST_SIDE)
    planes = np.moveaxis(values, -1, 0) if values.shape[-1] == 3 else [values.mean(-1, np.float32)]
    small = [Image.fromarray(plane.astype(np.float32)).reduce(factor) for plane in planes]
    colours = np.dstack([np.asarray(plane) for plane in small] * (3 // len(small)))
    return upright(np.nan_to_num(colours, posinf=0, neginf=0), orientation)
