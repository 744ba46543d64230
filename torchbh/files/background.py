"""The background level of a frame."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchbh.files import reduction
from torchbh.files.estimation import Light
from torchbh.files.frame import Array, Frame

LEAST_FRAME = 0.2  # of a padded picture; anything smaller is an object on a black background
FULL_FRAME = 0.98  # of the pixels inside padding are not zero


@torch.inference_mode()
def levels(frame: Frame, light: Light, mask: Array | None) -> Array:
    """Each channel's commonest value above the dark level, once it is divided by a known field."""
    assert isinstance(light.field, Tensor)
    some = frame.sample()
    part = dataclasses.replace(frame, pixels=frame.pixels[some])
    dark = light.dark[some] if isinstance(light.dark, np.ndarray) else light.dark
    values = (part.light().astype(float) - dark) / light.field.movedim(0, -1)[some].cpu().numpy()
    counted = np.isfinite(values).all(-1) & _unpadded(part.pixels[..., : frame.colours])
    for test in (
        part.visible(),
        None if mask is None else reduction.stored_mask(frame, mask)[some],
    ):
        counted &= True if test is None else test
    return np.array([_mode(channel) for channel in values[counted].T])


def _unpadded(pixels: Array) -> Array:
    """Zeros are padding if they lie around a frame that has none, as registration leaves them."""
    lit = np.asarray(pixels.any(-1))
    from_left, from_right = (np.maximum.accumulate(v, 1) for v in (lit, lit[:, ::-1]))
    inside = from_left & from_right[:, ::-1]
    padded = lit.mean() > LEAST_FRAME and lit.sum() > FULL_FRAME * inside.sum()
    return inside if padded else np.ones_like(lit)


def _mode(values: Array) -> float:
    """The mean of what lies near the densest quarter of the values."""
    if len(values) < 8:
        return float(np.median(values)) if len(values) else 0.0
    values, quarter = np.sort(values), len(values) // 4
    start = (values[quarter:] - values[:-quarter]).argmin()
    centre, reach = values[start + quarter // 2], 2.5 * (values[start + quarter] - values[start])
    for _ in range(5):
        centre = values[abs(values - centre) <= reach + 1e-9 * abs(centre)].mean()
    return float(centre)
