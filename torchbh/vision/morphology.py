"""Running maxima and minima over the last two axes, and the smooth filling of holes."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torchbh.vision.box import Box
from torchbh.vision.resampling import is_fixed, resize, taken

Window = tuple[int, int]  # odd, down and across
_MOST_PASSES = 8  # in a graph for every size: they reach 256 pixels, the window of 12,800


def dilated(images: Tensor, window: Window) -> Tensor:
    return _running(torch.maximum, images, window)


def eroded(images: Tensor, window: Window) -> Tensor:
    return _running(torch.minimum, images, window)


def closed(images: Tensor, window: Window, axes: tuple[int, int] = (-2, -1)) -> Tensor:
    """Without the dark marks that the window does not fit into. Edges stay where they are.

    The picture is continued outwards first, or a slope would be cut off at the border.
    """
    for axis, size in zip(axes, window, strict=True):
        images = _continued(images, axis, size - 1)
    for pick in (torch.maximum, torch.minimum):
        for axis, size in zip(axes, window, strict=True):
            images = _along(pick, images, axis, size)
    return images


def closed_within(images: Tensor, box: Box, radius: Tensor, most: int) -> Tensor:
    """`closed`, of what each box holds, by a square of each picture's own `radius`, which is
    (..., 1, 1, 1) and at `most` that."""
    height, width = images.shape[-2:]
    radius = radius.long()
    images = box.continued(images, 2 * radius, 4 * most)
    passes = sum(2**n <= 2 * most for n in range(16)) if is_fixed(most) else _MOST_PASSES
    for pick, axis in itertools.product((torch.maximum, torch.minimum), (-2, -1)):
        size = images.shape[axis]
        for reach in (2**n for n in range(passes)):
            ahead = torch.arange(size, device=images.device) + (2 * radius + 1 - reach).clamp(
                0, reach
            )
            images = pick(images, taken(images, ahead.clamp(max=size - 1), axis))
    return images[..., :height, :width]


def opened(images: Tensor, window: Window) -> Tensor:
    """Likewise without the light marks."""
    return -closed(-images, window)


def filled(values: Tensor, weight: Tensor) -> Tensor:
    """(n, C, h, w) where the weight is 1, and a smooth continuation where it is 0.

    Each level of a pyramid keeps what it knows, and takes the rest from the level above.
    """
    if min(values.shape[-2:]) == 1:
        return values
    share = F.avg_pool2d(weight, 2, ceil_mode=True) + 1e-6
    coarse = F.avg_pool2d(values * (weight + 1e-6), 2, ceil_mode=True) / share
    above = resize(filled(coarse, 1 - (1 - share).square()), *values.shape[-2:])
    return above + weight * (values - above)


def _running(pick: Callable[[Tensor, Tensor], Tensor], images: Tensor, window: Window) -> Tensor:
    for axis, size in zip((-2, -1), window, strict=True):
        images = _along(pick, _continued(images, axis, size // 2), axis, size)
    return images


def _along(
    pick: Callable[[Tensor, Tensor], Tensor], values: Tensor, axis: int, size: int
) -> Tensor:
    """Over each run of `size`. Every pass doubles the reach, so a wide window costs little more."""
    reach = 1
    while reach < size:
        shift = min(reach, size - reach)
        length, reach = values.shape[axis] - shift, reach + shift
        values = pick(values.narrow(axis, 0, length), values.narrow(axis, shift, length))
    return values


def _continued(images: Tensor, axis: int, by: int) -> Tensor:
    shape = list(images.shape)
    shape[axis] = by
    first, last = (images.narrow(axis, i, 1).expand(shape) for i in (0, images.shape[axis] - 1))
    return torch.cat([first, images, last], axis)
