"""Divide a stored page by its field, a strip at a time to need little memory."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbh.files import fields, reduction
from torchbh.files.page import Array, Page, Refusal, as_stored, upright
from torchbh.layers.shading.field import SmoothField, View, evened
from torchbh.layers.shading.image import ShadingCorrection

_STRIP_VALUES = 2**18


class Light(NamedTuple):
    """What a page was taken under, laid out as the page is stored."""

    field: SmoothField | Tensor  # (channels, H, W); one channel may serve all
    dark: Array | float = 0.0  # a frame is (H, W, channels)


@torch.inference_mode()
def estimate(
    layer: ShadingCorrection, page: Page, mask: Array | None, dark: Array | float
) -> Light:
    """What the layer finds for the page when upright. `mask` is upright too."""
    device = next(layer.buffers()).device

    def turned(values: Tensor, turn: Callable[[Array, int], Array]) -> Tensor:
        planes = turn(values.movedim(0, -1).cpu().numpy(), page.orientation)
        return torch.from_numpy(planes.copy()).movedim(-1, 0).to(device)

    lit, coverage, unit = reduction.view(page, mask, dark, per_channel=layer.per_channel)
    view = View(turned(lit, upright), turned(coverage, upright), unit.float().to(device))
    field = layer.estimate(view, (page.ceiling or page.white) - float(np.mean(dark)))
    return Light(field._replace(grid=turned(field.grid, as_stored)), dark)


@torch.inference_mode()
def divide(
    page: Page, light: Light, *, as_float: bool = False, subtract_dark: bool = False
) -> tuple[Page, float]:
    """The corrected page, and the share of its values that were clipped."""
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
    plain = page.model in ("grey", "rgb") and not page.intercept
    may_sink = low < 0 or frame is not None or light.dark or not plain
    clipped = 0
    for rows, field in _strips(light.field, page):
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
            clipped += _clip(found, before, low, min(high, 2**62))  # 2^63 - 1 would round up
        result.pixels[rows, :, : page.colours] = found
        _keep_special_values(page, result, rows)
    return result, clipped / page.pixels[..., : page.colours].size


@torch.inference_mode()
def field_page(page: Page, light: Light) -> Page:
    """The field as a float32 picture, stored as the page is."""
    field = light.field
    values = field if isinstance(field, Tensor) else field.at(*page.pixels.shape[:2])
    pixels = values.movedim(0, -1).cpu().numpy()
    if page.format == "nifti":  # under the volume's header, it lies in the same space
        return dataclasses.replace(page, pixels=pixels, slope=1.0, intercept=0.0, notes=[])
    return Page(
        pixels,
        "rgb" if len(values) == 3 else "grey",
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
    return page.without_key()


def _strips(field: SmoothField | Tensor, page: Page) -> Iterator[tuple[slice, Tensor]]:
    """Some rows at a time, as (rows, W, channels): broadcasting over 3 is far slower."""
    (height, width), channels = page.pixels.shape[:2], page.lights
    step, done = max(1, _STRIP_VALUES // (width * channels)), 0

    def interleaved(planes: Tensor) -> Tensor:
        return torch.stack(planes.expand(channels, *planes.shape[1:]).unbind(), -1)

    if isinstance(field, Tensor):
        for top in range(0, height, step):
            yield slice(top, top + step), interleaved(field[:, top : top + step])
        return

    down, across = field.factors(height, width)

    def exact(rows: slice | Tensor) -> Tensor:
        return interleaved((down[:, rows] @ across).exp_())

    def limited(values: Tensor) -> Tensor:
        return values.clamp_(min=field.least) if field.least else values

    if 8 <= step <= height / 64:  # across so thin a strip, a cubic is as good as exact
        nodes = torch.tensor([0, step // 4, step - 1 - step // 4, step - 1])
        powers = torch.linalg.vander(torch.linspace(-1, 1, step, dtype=torch.float64), N=4)
        cubic = (powers @ powers[nodes].inverse()).to(down.dtype).to(down.device)
        for tops in torch.arange(0, height - step + 1, step).split(16):
            for known in exact(tops[:, None] + nodes):
                strip = (cubic @ known.flatten(1)).view(step, width, -1)
                yield slice(done, done + step), limited(strip)
                done += step
    for rows in (slice(top, top + step) for top in range(done, height, step)):
        yield rows, limited(exact(rows))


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
    beyond = np.flatnonzero((found > high) | (found < low))
    old = before.reshape(-1)[beyond]
    top = np.broadcast_to(high, before.shape).reshape(-1)[beyond] if np.ndim(high) else high
    found.clip(low, high, out=found)
    return int(((old > low) & (old < top)).sum())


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
