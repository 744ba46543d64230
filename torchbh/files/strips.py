"""A frame's field some rows at a time, as (rows, W, channels): broadcasting over 3 is slow."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torchbh.files.frame import Array, Frame
from torchbh.vision.field import SmoothField
from torchbh.vision.morphology import closed
from torchbh.vision.mosaic import TiledField
from torchbh.vision.page import PageField
from torchbh.vision.resampling import around, resize, slices, tents

Field = SmoothField | TiledField | PageField | Tensor  # a tensor is (channels, H, W)
Strips = Iterator[tuple[slice, Tensor]]
_STRIP_VALUES = 2**18
_BAND = 384  # rows of a page that are closed together


def of(field: Field, frame: Frame, dark: Array | float, channels: int) -> Strips:
    height, width = frame.pixels.shape[:2]
    step = max(1, _STRIP_VALUES // (width * channels))
    if isinstance(field, PageField):
        return _sharpened(field, frame, dark, step)
    if isinstance(field, Tensor):
        return ((rows, _interleaved(field[:, rows], channels)) for rows in slices(0, height, step))
    strips = _evaluated(field, height, width, channels, step)
    if isinstance(field, SmoothField) and field.exposure is not None:
        return ((rows, field.finished(v, _lit(frame, dark, rows).to(v))) for rows, v in strips)
    return strips


def _lit(frame: Frame, dark: Array | float, rows: slice) -> Tensor:
    light = frame.light(rows).astype("f") - (dark[rows] if isinstance(dark, np.ndarray) else dark)
    return torch.from_numpy(light).nan_to_num_(0, 0, 0)


def _evaluated(
    field: SmoothField | TiledField, height: int, width: int, channels: int, step: int
) -> Strips:
    (down, across), done = field.factors(height, width), 0

    def exact(rows: slice | Tensor) -> Tensor:
        return _interleaved((down[:, rows] @ across).exp_(), channels)

    def limited(values: Tensor) -> Tensor:
        return values.clamp_(min=field.least) if field.least else values

    # Across so thin a strip, a cubic is as good as exact.
    if isinstance(field, SmoothField) and 8 <= step <= height / 64:
        nodes = torch.tensor([0, step // 4, step - 1 - step // 4, step - 1])
        powers = torch.linalg.vander(torch.linspace(-1, 1, step, dtype=torch.float64), N=4)
        cubic = (powers @ powers[nodes].inverse()).to(down.dtype).to(down.device)
        for tops in torch.arange(0, height - step + 1, step).split(16):
            for known in exact(tops[:, None] + nodes):
                strip = (cubic @ known.flatten(1)).view(step, width, -1)
                yield slice(done, done + step), limited(strip)
                done += step
    for rows in slices(done, height, step):
        yield rows, limited(exact(rows))


def _sharpened(field: PageField, frame: Frame, dark: Array | float, step: int) -> Strips:
    """`PageField.on`, with the closing taken only where the bounds part."""
    (height, width), side = frame.pixels.shape[:2], field.low.shape[-1]
    window, parted = field.window(height, width), (field.high > field.low).any(0).cpu()
    small = min(side, height), min(side, width)
    bounds = [_interleaved(resize(v, *small), len(v)) for v in (field.low, field.high)]

    for band in slices(0, height, _BAND):
        used = parted[around(band, height, side)].any(0).nonzero()[:, 0].tolist() or [0]
        columns = around(slice(used[0], used[-1] + 1), side, width, width // side * 2 + 2)
        near = around(band, height, small[0])
        low, high = (_widened(v[near], width) for v in bounds)
        high, paper = high[:, columns].contiguous(), _closing(frame, dark, band, columns, window)
        for rows in slices(band.start, band.stop, step):
            few = around(rows, height, small[0])
            within = slice(few.start - near.start, few.stop - near.start)
            shares = tents(height, small[0], low, rows, few)
            strip, most = (torch.tensordot(shares, v[within], 1) for v in (low, high))
            own = paper[rows.start - band.start : rows.stop - band.start].to(strip, copy=True)
            own.sub_(0 if isinstance(dark, np.ndarray) else dark).div_(field.white)
            torch.clamp(own, strip[:, columns], most, out=strip[:, columns])
            yield rows, strip


def _widened(rows: Tensor, width: int) -> Tensor:
    """As `resize` widens them, whose products are slow on a wide page."""
    wide = F.interpolate(rows[None].permute(0, 3, 1, 2), (len(rows), width), mode="bilinear")
    return wide.permute(0, 2, 3, 1)[0]


def _closing(
    frame: Frame, dark: Array | float, rows: slice, columns: slice, window: tuple[int, int]
) -> Tensor:
    """Of the light in this part, (rows, columns, channels), less any dark frame."""
    top, left = max(0, rows.start - window[0]), max(0, columns.start - window[1])
    wider = slice(top, rows.stop + window[0]), slice(left, columns.stop + window[1])
    light = frame.light(wider[0])[:, wider[1]]
    light = light - dark[wider] if isinstance(dark, np.ndarray) else light
    light = light.copy() if light.dtype == np.uint8 else np.nan_to_num(light.astype("f"), posinf=0)
    paper = closed(torch.from_numpy(light), window, axes=(0, 1))
    return paper[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]


def _interleaved(planes: Tensor, channels: int) -> Tensor:
    return torch.stack(planes.expand(channels, *planes.shape[1:]).unbind(), -1)
