"""The dark frame d in y_i = w_i x + d, from the floor that many pictures share.

Each function takes (count, h, w), with NaN where a pixel does not count. Two halves of the
pictures share the light and not the scene, so what they agree on is no accident of the scene.
"""

import torch
from torch import Tensor

from torchbh.vision import splines
from torchbh.vision.resampling import quantile, resize

FLOOR, HALF_FLOOR = 0.05, 0.1  # the quantile that is the floor of all the pictures, and of a half
LOWEST = 0.02  # the quantile of the floor that no dark level exceeds
BLOCKS, KNOTS = 6, 12  # along a side: to compare the floor with the light, and to fit a pattern
DOUBT = 4  # the power of the halves' agreement that a pattern is scaled by
_PIXELS = (-2, -1)


def level(values: Tensor) -> Tensor:
    """The part of the floor that does not follow the light.

    At each pixel the floor is d + a x, and the height of the pictures above it is b x. So d is
    what must be taken from the floor for it to vary, in proportion, as much as the height does.
    """
    floor = quantile(values, FLOOR)
    heights = [(half - floor).clamp(min=0).nanmean(0) for half in _halves(values)]
    maps = torch.stack([floor, *heights])
    weight = resize(maps.isfinite().all(0).to(maps.dtype), BLOCKS, BLOCKS)
    maps = resize(torch.where(maps.isfinite().all(0), maps, 0), BLOCKS, BLOCKS) / weight.clamp(
        min=1e-6
    )
    weight = weight / weight.sum().clamp(min=1e-9)
    means = (weight * maps).sum(_PIXELS)
    low, first, second = maps / means.clamp(min=1e-30)[:, None, None] - 1
    lit_share = (weight * low * low).sum() / (weight * first * second).sum().clamp(min=1e-12)
    least = quantile(floor.flatten(), LOWEST).nan_to_num(0)
    return (means[0] * (1 - lit_share.sqrt())).minimum(least).clamp(min=0)


def pattern(values: Tensor, field: Tensor) -> Tensor:
    """What the floor holds beside a multiple of the field, such as stray light. Its mean is 0."""
    floors = torch.stack([quantile(half, HALF_FLOOR) for half in _halves(values)])
    known = floors.isfinite().all(0)
    floors = torch.where(known, floors, 0)
    rest = floors - known * field * floors.sum(_PIXELS, True) / (known * field).sum().clamp(
        min=1e-9
    )
    basis = splines.basis(len(field), KNOTS, field.to(splines.fitting_dtype(field.device)))
    onto = (basis @ splines.fitted(basis.T @ basis, basis.T)).to(field.dtype)
    first, second = splines.along_axes(rest, [onto] * 2)
    both = (first + second) / 2
    agreement = (first * second).sum() / both.square().sum().clamp(min=1e-30)
    return agreement.clamp(0, 1) ** DOUBT * both


def _halves(values: Tensor) -> tuple[Tensor, Tensor]:
    """Of like brightness."""
    order = values.nanmean(_PIXELS).argsort()
    return values[order[::2]], values[order[min(1, len(order) - 1) :: 2]]
