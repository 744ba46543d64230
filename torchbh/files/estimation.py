"""What a layer finds for a stored frame."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbh.files import reduction, strips
from torchbh.files.frame import Array, Frame, as_stored, upright
from torchbh.plumbing.devices import device_of
from torchbh.vision.field import SmoothField, View
from torchbh.vision.image import ShadingCorrection
from torchbh.vision.page import PageCorrection, PageField


class Light(NamedTuple):
    """What a frame was taken under, laid out as the frame is stored."""

    field: strips.Field  # one channel may serve all
    dark: Array | float = 0.0  # a dark frame is (H, W, channels)
    baseline: Array | None = None  # for each channel, what to take off once it is even


@torch.inference_mode()
def estimate(
    layer: ShadingCorrection | PageCorrection,
    frame: Frame,
    mask: Array | None,
    dark: Array | float,
    side: int = reduction.SIDE,
) -> Light:
    """What the layer finds for the frame when upright. `mask` is upright too."""
    device = device_of(layer)

    def turned(values: Tensor, turn: Callable[[Array, int], Array]) -> Tensor:
        planes = turn(values.movedim(0, -1).cpu().numpy(), frame.orientation)
        return torch.from_numpy(planes.copy()).movedim(-1, 0).to(device)

    apart = isinstance(layer, PageCorrection) or layer.per_channel
    lit, coverage, unit = reduction.view(frame, mask, dark, per_channel=apart, side=side)
    view = View(turned(lit, upright), turned(coverage, upright), unit.float().to(device))
    white = (frame.ceiling or frame.white) - float(np.mean(dark))
    field: SmoothField | PageField
    if isinstance(layer, ShadingCorrection) and layer.sees_colour(frame.lights):
        colours = reduction.view(frame, mask, dark, per_channel=True, side=2 * layer.side)
        relative = (colours.lit * (colours.unit / unit)).float()
        field = layer.estimate(view, white, turned(relative, upright))
    else:
        field = layer.estimate(view, white)
    parts: list[Any] = [turned(v, as_stored) if isinstance(v, Tensor) else v for v in field]
    return Light(type(field)(*parts), dark)


@torch.inference_mode()
def limited(light: Light, max_gain: float | None) -> Light:
    """A page's light, which brightens nothing by more than this."""
    assert isinstance(light.field, PageField)
    low, high = (v.clamp(min=1 / (max_gain or np.inf)) for v in light.field[:2])
    return light._replace(field=light.field._replace(low=low, high=high))
