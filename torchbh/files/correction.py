"""Divide a stored page by its field, a strip at a time to need little memory."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbh.files import fields, reduction, strips
from torchbh.files.page import Array, Page, Refusal, as_stored, upright
from torchbh.plumbing.devices import device_of
from torchbh.vision.field import SmoothField, View, evened
from torchbh.vision.image import ShadingCorrection
from torchbh.vision.page import PageCorrection, PageField

_SAMPLE_SIDE = 384  # of the pixels that a background level is found from
LEAST_FRAME = 0.2  # of a padded picture; anything smaller is an object on a black background
FULL_FRAME = 0.98  # of the pixels inside padding are not zero
MUCH_WHITE, DIMMED = 0.005, 1.1  # a share of clipped white, and a field on it, that catch the eye


class Light(NamedTuple):
    """What a page was taken under, laid out as the page is stored."""

    field: strips.Field  # one channel may serve all
    dark: Array | float = 0.0  # a frame is (H, W, channels)
    baseline: Array | None = None  # for each channel, what to take off once it is even


@torch.inference_mode()
def estimate(
    layer: ShadingCorrection | PageCorrection,
    page: Page,
    mask: Array | None,
    dark: Array | float,
    side: int = reduction.SIDE,
) -> Light:
    """What the layer finds for the page when upright. `mask` is upright too."""
    device = device_of(layer)

    def turned(values: Tensor, turn: Callable[[Array, int], Array]) -> Tensor:
        planes = turn(values.movedim(0, -1).cpu().numpy(), page.orientation)
        return torch.from_numpy(planes.copy()).movedim(-1, 0).to(device)

    apart = isinstance(layer, PageCorrection) or layer.per_channel
    lit, coverage, unit = reduction.view(page, mask, dark, per_channel=apart, side=side)
    view = View(turned(lit, upright), turned(coverage, upright), unit.float().to(device))
    white = (page.ceiling or page.white) - float(np.mean(dark))
    field: SmoothField | PageField
    if isinstance(layer, ShadingCorrection) and layer.sees_colour(page.lights):
        colours = reduction.view(page, mask, dark, per_channel=True, side=2 * layer.side)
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


@torch.inference_mode()
def unevenness(light: Light, judge: PageCorrection, page: Page, mask: Array | None) -> float:
    """The standard deviation of the log of paper, once it is divided by a smooth light."""
    paper = estimate(judge, page, mask, light.dark, side=256).field
    assert isinstance(paper, PageField) and isinstance(light.field, SmoothField)
    return float((paper.low / light.field.at(*paper.low.shape[-2:])).log().mean(0).std())


@torch.inference_mode()
def dimmed(page: Page, light: Light) -> float | None:
    """The grey that a photograph's clipped white becomes, if that would be noticed."""
    assert isinstance(light.field, SmoothField)
    if page.model != "rgb" or page.pixels.dtype.kind != "u":
        return None
    sample = page.pixels[_sample(page)][..., : page.colours]
    white = sample.min(-1) >= page.limits[1]
    if white.mean() < MUCH_WHITE:
        return None
    field = float(np.median(light.field.at(*white.shape).mean(0).cpu().numpy()[white]))
    return page.limits[1] / field if field > DIMMED else None


@torch.inference_mode()
def background(page: Page, light: Light, mask: Array | None) -> Array:
    """Each channel's commonest value above the dark level, once it is divided by a known field."""
    assert isinstance(light.field, Tensor)
    some = _sample(page)
    part = dataclasses.replace(page, pixels=page.pixels[some])
    dark = light.dark[some] if isinstance(light.dark, np.ndarray) else light.dark
    values = (part.light().astype(float) - dark) / light.field.movedim(0, -1)[some].cpu().numpy()
    counted = np.isfinite(values).all(-1) & _unpadded(part.pixels[..., : page.colours])
    for test in (part.visible(), None if mask is None else reduction.stored_mask(page, mask)[some]):
        counted &= True if test is None else test
    return np.array([_mode(channel) for channel in values[counted].T])


def _sample(page: Page) -> tuple[slice, ...]:
    return tuple(slice(None, None, -(-n // _SAMPLE_SIDE)) for n in page.pixels.shape[:2])


def _unpadded(pixels: Array) -> Array:
    """Zeros are padding if they lie around a frame that has none, as registration leaves them."""
    lit = np.asarray(pixels.any(-1))
    from_left, from_right = (np.maximum.accumulate(v, 1) for v in (lit, lit[:, ::-1]))
    frame = from_left & from_right[:, ::-1]
    padded = lit.mean() > LEAST_FRAME and lit.sum() > FULL_FRAME * frame.sum()
    return frame if padded else np.ones_like(lit)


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


@torch.inference_mode()
def divide(
    page: Page, light: Light, *, as_float: bool = False, subtract_dark: bool = False
) -> tuple[Page, float]:
    """The corrected page, and the share of its values or of its light that was clipped."""
    working = np.result_type(page.pixels.dtype, np.float32)
    result = dataclasses.replace(page, pixels=np.empty_like(page.pixels))
    if as_float and page.pixels.dtype.kind != "f":
        page = _ready_for_float(page)
        result = dataclasses.replace(page, pixels=np.empty(page.pixels.shape, working))
        result.full_scale = result.ceiling = result.palette = None
    low, high = result.limits
    result.pixels[..., page.colours :] = page.pixels[..., page.colours :]
    if page.alpha and result.white != page.white:
        page.notes.append(f"alpha still runs to {page.white}, like the colours")

    frame = light.dark if isinstance(light.dark, np.ndarray) else None
    level = 0.0 if subtract_dark else light.dark if frame is None else frame.mean((0, 1), working)
    level = level if light.baseline is None else level - light.baseline
    plain = page.model in ("grey", "rgb") and not page.intercept
    may_sink = low < 0 or frame is not None or light.dark or not plain or np.ndim(level)
    clipped, lost = 0, 0.0
    for rows, field in strips.of(light.field, page, light.dark, page.lights):
        before = page.pixels[rows, :, : page.colours]
        values = torch.from_numpy(before.astype(working)).to(field.device)
        dark = light.dark if frame is None else frame[rows]
        values = _divide(values, field, page, rows, _beside(dark, values), _beside(level, values))
        if result.pixels.dtype.kind != "f":
            values.round_()
        found = values.cpu().numpy()
        if page.nodata is not None:
            found[before == page.nodata] = 0  # it is put back below, and is not clipped
        if result.pixels.dtype.kind == "f":
            np.clip(found, low, high, out=found, where=np.isfinite(before))
        elif page.premultiplied:
            clipped += _clip(found, before, low, page.pixels[rows, :, page.colours, None])
        elif found.max() > high or (may_sink and found.min() < low):
            lost += float(torch.from_numpy(found).sub(float(high)).clamp_(min=0).sum())
            clipped += _clip(found, before, low, min(high, 2**62))  # 2^63 - 1 would round up
        result.pixels[rows, :, : page.colours] = found
        _keep_special_values(page, result, rows)
    colours = page.pixels[..., : page.colours]
    # What was saturated had no detail to lose, but a drawing's white is most of its light.
    total = colours.size * abs(float(colours[::8, ::8].mean())) if lost else 0
    return result, max(clipped / colours.size, lost / total if lost > 0.02 * total > 0 else 0)


@torch.inference_mode()
def field_page(page: Page, light: Light) -> Page:
    """The field as a float32 picture, stored as the page is."""
    channels = len(light.field if isinstance(light.field, Tensor) else light.field[0])
    pixels = np.empty((*page.pixels.shape[:2], channels), np.float32)
    for rows, strip in strips.of(light.field, page, light.dark, channels):
        pixels[rows] = strip.cpu().numpy()
    if page.format == "nifti":  # under the volume's header, it lies in the same space
        return dataclasses.replace(page, pixels=pixels, slope=1.0, intercept=0.0, notes=[])
    return Page(
        pixels,
        "rgb" if channels == 3 else "grey",
        count=page.count,
        dpi=page.dpi,
        orientation=page.orientation,
        exif=fields.label(page.orientation),
    )


def _ready_for_float(page: Page) -> Page:
    """In terms that floating point holds: alpha in place of a colour key."""
    if page.model not in ("grey", "rgb"):
        kind = "CMYK" if page.model == "cmyk" else "grey with zero for white"
        raise Refusal(f"floating point cannot hold {kind}; leave out --float")
    if page.format == "tiff" and page.intercept:  # ImageJ applies no calibration to floats
        page = dataclasses.replace(page, pixels=page.light(), intercept=0.0)
    return page.without_key()


def _beside(values: Array | float, like: Tensor) -> Tensor | float:
    return torch.tensor(values).to(like) if isinstance(values, np.ndarray) else values


def _divide(
    values: Tensor,
    field: Tensor,
    page: Page,
    rows: slice,
    dark: Tensor | float,
    level: Tensor | float,
) -> Tensor:
    """Stored values. `dark` and `level` are amounts of light."""
    if page.model == "cmyk":
        return page.white - _divide_inks(page.white - values, field, page.white, dark, level)
    if page.premultiplied:
        opacity = _beside(page.pixels[rows, :, page.colours, None] / page.white, values)
        dark, level = dark * opacity, level * opacity
    slope, intercept = (
        (-1, page.white) if page.model == "inverted" else (page.slope, page.intercept)
    )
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


def _keep_special_values(page: Page, result: Page, rows: slice) -> None:
    """Exactly the pixels that stood for "transparent" or "no data" must do so afterwards."""
    if page.key is not None:
        was, now = page.visible(rows), result.visible(rows)
        assert was is not None and now is not None
        result.pixels[rows][~now & was] ^= 1
        result.pixels[rows][~was] = page.key
    if page.nodata is not None:
        before, after = (v.pixels[rows, :, : page.colours] for v in (page, result))
        missing = before == page.nodata
        met = (after == page.nodata) & ~missing
        if after.dtype.kind == "f":
            after[met] = np.nextafter(after[met], before[met].astype(after.dtype))
        else:
            after[met] = np.where(before[met] > after[met], after[met] + 1, after[met] - 1)
        after[missing] = before[missing]
