"""What a layer finds for a stored frame."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbh.files import reduction, strips
from torchbh.files.frame import Array, Frame, as_stored, upright
from torchbh.plumbing.devices import device_of
from torchbh.vision.exposure import Exposure
from torchbh.vision.field import Sight, View
from torchbh.vision.image import ShadingCorrection
from torchbh.vision.page import PageCorrection, PageField
from torchbh.vision.resampling import resize
from torchbh.vision.steady import Steady, unwrapped

VERY_DARK = 2.5  # the gain that `exposure` would give


class Light(NamedTuple):
    """What a frame was taken under, laid out as the frame is stored."""

    field: strips.Field  # one channel may serve all
    dark: Array | float = 0.0  # a dark frame is (H, W, channels)
    baseline: Array | None = None  # for each channel, what to take off once it is even


@torch.inference_mode()
def estimate(
    layer: ShadingCorrection | PageCorrection | Steady,
    frame: Frame,
    mask: Array | None,
    dark: Array | float,
    side: int = reduction.SIDE,
) -> Light:
    """What the layer finds for the frame when upright. `mask` is upright too."""
    device, plain = device_of(layer), unwrapped(layer)

    def turned(values: Tensor, turn: Callable[[Array, int], Array]) -> Tensor:
        planes = turn(values.movedim(0, -1).cpu().numpy(), frame.orientation)
        return torch.from_numpy(planes.copy()).movedim(-1, 0).to(device)

    def seen(per_channel: bool, side: int) -> View:
        lit, coverage, unit = reduction.view(frame, mask, dark, per_channel=per_channel, side=side)
        return View(turned(lit, upright), turned(coverage, upright), unit.float().to(device))

    view = seen(plain.per_channel, side)
    square = plain.side_for(*view.lit.shape[-2:])
    colours = view if plain.per_channel or frame.lights == 1 else seen(True, 2 * square)
    small_colours = resize(colours.lit, square, square) * colours.unit
    sight = Sight(view, view.resized(square, square), small_colours)
    field = layer.estimate(sight, _white(frame, dark))
    parts: list[Any] = [turned(v, as_stored) if isinstance(v, Tensor) else v for v in field]
    return Light(type(field)(*parts), dark)


@torch.inference_mode()
def is_very_dark(frame: Frame, mask: Array | None, dark: Array | float) -> bool:
    lit, coverage, unit = reduction.view(frame, mask, dark, per_channel=True, side=128)
    white = _white(frame, dark)
    return white > 0 and bool(Exposure.of(lit * unit, coverage, white).gain > VERY_DARK)


def _white(frame: Frame, dark: Array | float) -> float:
    return (frame.ceiling or frame.white) - float(np.mean(dark))


@torch.inference_mode()
def limited(light: Light, max_gain: float | None) -> Light:
    """A page's light, which brightens nothing by more than this."""
    assert isinstance(light.field, PageField)
    low, high = (v.clamp(min=1 / (max_gain or np.inf)) for v in light.field[:2])
    return light._replace(field=light.field._replace(low=low, high=high))
