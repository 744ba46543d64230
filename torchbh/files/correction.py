"""Divide a stored frame by its field, a strip at a time to need little memory."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchbh.files import strips
from torchbh.files.estimation import Light
from torchbh.files.frame import Array, Frame, Refusal
from torchbh.vision.field import evened

_LOST_LIGHT = 0.02  # of all of it; where less is clipped, only the number of values counts


@torch.inference_mode()
def divide(
    frame: Frame, light: Light, *, as_float: bool = False, subtract_dark: bool = False
) -> tuple[Frame, float]:
    """The corrected frame, and the share of its values or of its light that was clipped."""
    working = np.result_type(frame.pixels.dtype, np.float32)
    result = dataclasses.replace(frame, pixels=np.empty_like(frame.pixels))
    if as_float and frame.pixels.dtype.kind != "f":
        frame = _ready_for_float(frame)
        result = dataclasses.replace(frame, pixels=np.empty(frame.pixels.shape, working))
        result.full_scale = result.ceiling = result.palette = None
    low, high = result.limits
    result.pixels[..., frame.colours :] = frame.pixels[..., frame.colours :]
    if frame.alpha and result.white != frame.white:
        frame.notes.append(f"alpha still runs to {frame.white}, like the colours")

    pattern = light.dark if isinstance(light.dark, np.ndarray) else None
    level = light.dark if pattern is None else pattern.mean((0, 1), working)
    level = 0.0 if subtract_dark else level
    level = level if light.baseline is None else level - light.baseline
    plain = frame.model in ("grey", "rgb") and not frame.intercept
    may_sink = low < 0 or pattern is not None or light.dark or not plain or np.ndim(level)
    clipped, lost = 0, 0.0
    for rows, field in strips.of(light.field, frame, light.dark, frame.lights):
        before = frame.pixels[rows, :, : frame.colours]
        values = torch.from_numpy(before.astype(working)).to(field.device)
        dark = light.dark if pattern is None else pattern[rows]
        values = _divide(values, field, frame, rows, _beside(dark, values), _beside(level, values))
        if result.pixels.dtype.kind != "f":
            values.round_()
        found = values.cpu().numpy()
        if frame.nodata is not None:
            found[before == frame.nodata] = 0  # it is put back below, and is not clipped
        if result.pixels.dtype.kind == "f":
            np.clip(found, low, high, out=found, where=np.isfinite(before))
        elif frame.premultiplied:
            clipped += _clip(found, before, low, frame.pixels[rows, :, frame.colours, None])
        elif found.max() > high or (may_sink and found.min() < low):
            lost += float(torch.from_numpy(found).sub(float(high)).clamp_(min=0).sum())
            clipped += _clip(found, before, low, min(high, 2**62))  # 2^63 - 1 would round up
        result.pixels[rows, :, : frame.colours] = found
        _keep_special_values(frame, result, rows)
    colours = frame.pixels[..., : frame.colours]
    # What was saturated had no detail to lose, but a drawing's white is most of its light.
    total = colours.size * abs(float(colours[::8, ::8].mean())) if lost else 0
    of_light = lost / total if lost > _LOST_LIGHT * total > 0 else 0
    return result, max(clipped / colours.size, of_light)


def _ready_for_float(frame: Frame) -> Frame:
    """In terms that floating point holds: alpha in place of a colour key."""
    if frame.model not in ("grey", "rgb"):
        kind = "CMYK" if frame.model == "cmyk" else "grey with zero for white"
        raise Refusal(f"floating point cannot hold {kind}; leave out --float")
    if frame.format == "tiff" and frame.intercept:  # ImageJ applies no calibration to floats
        frame = dataclasses.replace(frame, pixels=frame.light(), intercept=0.0)
    return frame.without_key()


def _beside(values: Array | float, like: Tensor) -> Tensor | float:
    return torch.tensor(values).to(like) if isinstance(values, np.ndarray) else values


def _divide(
    values: Tensor,
    field: Tensor,
    frame: Frame,
    rows: slice,
    dark: Tensor | float,
    level: Tensor | float,
) -> Tensor:
    """Stored values. `dark` and `level` are amounts of light."""
    if frame.model == "cmyk":
        return frame.white - _divide_inks(frame.white - values, field, frame.white, dark, level)
    if frame.premultiplied:
        opacity = _beside(frame.pixels[rows, :, frame.colours, None] / frame.white, values)
        dark, level = dark * opacity, level * opacity
    inverted = frame.model == "inverted"
    slope, intercept = (-1, frame.white) if inverted else (frame.slope, frame.intercept)
    if (slope, intercept) != (1, 0):
        dark, level = (dark - intercept) / slope, (level - intercept) / slope
    return evened(values, field, dark, level)


def _divide_inks(
    paper: Tensor, field: Tensor, white: float, dark: Tensor | float, level: Tensor | float
) -> Tensor:
    """The paper that each ink leaves, whose light is (1 - C)(1 - K).

    The black ink gives what it can of the gain, and the colours the rest.
    """
    colours, black = paper.split([3, 1], -1)
    light = colours * (black / white)
    # Under solid ink there is no light for a gain to act on, whatever the dark level.
    gain = torch.where(light > 0, evened(light, field, dark, level) / light, 1 / field)
    most = gain.clamp_(min=1e-9).amax(-1, keepdim=True)
    wanted, limit = black * most, black.clamp(min=white)
    colours = colours * (wanted / limit).clamp(min=1) * (gain / most)
    return torch.cat([colours, wanted.minimum(limit)], -1)


def _clip(found: Array, before: Array, low: float, high: Array | float) -> int:
    """In place. Returns how many lost something: a value that was saturated has no more to lose."""
    harmed = ((found > high) | (found < low)) & (before > low) & (before < high)
    found.clip(low, high, out=found)
    return int(np.count_nonzero(harmed))


def _keep_special_values(frame: Frame, result: Frame, rows: slice) -> None:
    """Exactly the pixels that stood for "transparent" or "no data" must do so afterwards."""
    if frame.key is not None:
        was, now = frame.visible(rows), result.visible(rows)
        assert was is not None and now is not None
        result.pixels[rows][~now & was] ^= 1
        result.pixels[rows][~was] = frame.key
    if frame.nodata is not None:
        before, after = (v.pixels[rows, :, : frame.colours] for v in (frame, result))
        missing = before == frame.nodata
        met = (after == frame.nodata) & ~missing
        if after.dtype.kind == "f":
            after[met] = np.nextafter(after[met], before[met].astype(after.dtype))
        else:
            after[met] = np.where(before[met] > after[met], after[met] + 1, after[met] - 1)
        after[missing] = before[missing]
