"""One large picture on a CPU, in its own dtype, a strip at a time.

The layer's own call makes a dozen float copies of a picture, and none of them fits in the cache.
Here the picture is read twice, once for the view and once to divide it, and nothing else of its
size is in floating point. There are no masks and no gradients.
"""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn import functional as F

from torchbh.vision.base import PictureCorrection
from torchbh.vision.field import Sight, SmoothField, View, above
from torchbh.vision.morphology import closed
from torchbh.vision.page import PageField
from torchbh.vision.resampling import around, slices, tents

STRIP = 2**18  # values, whose few copies fit in a core's cache
BLOCK = 32  # columns of a view that are found together; the rest of their matrix is zero
Light = Callable[[slice, Tensor], Tensor]  # the field on some rows, given them less the dark level


def suits(picture: Tensor) -> bool:
    """Whether float32 holds it, and it needs no gradient and no mask."""
    if picture.is_floating_point():
        plain = picture.itemsize <= 4 and not picture.requires_grad
        return plain and bool(picture.sum(dtype=torch.float32).isfinite())
    return picture.itemsize <= 2


def look(layer: PictureCorrection, picture: Tensor, dark: float) -> Sight:
    """Of (C, H, W)."""
    channels, height, width = picture.shape
    side = layer.side_for(height, width)
    down, across = (_tents(side, n) for n in (height, width))
    low = down.new_zeros(channels, side, width)
    for rows, values in _strips(picture):
        near = around(rows, height, side, 2 + side // height)
        low[:, near] += down[near, rows] @ values
    blocks = ((v, around(v, side, width, 2 + width // side)) for v in slices(0, side, BLOCK))
    small = torch.cat([low[..., near] @ across[block, near].T for block, near in blocks], -1)
    view = View.of(small, None, dark, per_channel=layer.per_channel)
    return Sight(view, view, above(small, dark))


def divide(picture: Tensor, field: SmoothField | PageField, dark: float, out: Tensor) -> None:
    """Into `out`. Integers are rounded, and clipped to their range."""
    limits = None if out.is_floating_point() else torch.iinfo(out.dtype)
    light = (
        _sharpened(field, picture, dark)
        if isinstance(field, PageField)
        else _smooth(field, picture)
    )
    for rows, values in _strips(picture):
        values = values.sub_(dark) if dark else values
        values = values.div_(light(rows, values))
        values = values.add_(dark) if dark else values
        if limits is not None:  # floats reach a small integer quickest by way of int32
            values = values.round_().clamp_(limits.min, limits.max).int()
        out[:, rows] = values


@functools.lru_cache(6)
def _tents(new: int, old: int) -> Tensor:
    with torch.inference_mode(False):
        return tents(new, old, torch.empty(0, dtype=torch.float32, device="cpu"))


def _strips(picture: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """As float32, each in the memory of the one before."""
    channels, height, width = picture.shape
    step = max(1, STRIP // (channels * width))
    memory = picture.new_empty(channels, step, width, dtype=torch.float32)
    for rows in slices(0, height, step):
        yield rows, memory[:, : rows.stop - rows.start].copy_(picture[:, rows])


def _smooth(field: SmoothField, picture: Tensor) -> Light:
    down, across = field.factors(*picture.shape[1:])
    if field.exposure is not None and field.exposure.gain == 1:
        field = field._replace(exposure=None)
    return lambda rows, lit: field.finished((down[:, rows] @ across).exp_(), lit)


def _sharpened(field: PageField, picture: Tensor, dark: float) -> Light:
    """As `PageField.on`."""
    (height, width), side = picture.shape[1:], field.low.shape[-1]
    exact = picture if picture.dtype == torch.uint8 else picture.float()
    paper = torch.stack([closed(plane, field.window(height, width)) for plane in exact])
    bounds = torch.stack([field.low, field.high])
    down = _tents(height, side)

    def light(rows: slice, _: Tensor) -> Tensor:
        near = around(rows, height, side, 2 + side // height)
        few = bounds[..., near, :]
        wide = F.interpolate(few, (few.shape[-2], width), mode="bilinear", antialias=width < side)
        low, high = down[rows, near] @ wide
        return paper[:, rows].to(low, copy=True).sub_(dark).div_(field.white).clamp_(low, high)

    return light
