"""Changes of size as matrix products, and values between samples.

On CUDA, antialiased `interpolate` fails on large pictures, and no `interpolate` but the nearest
has a deterministic backward pass. Products have neither fault.
"""

import torch
from torch import Tensor


def resize(images: Tensor, height: int, width: int) -> Tensor:
    """The last two axes, as antialiased bilinear `interpolate` resizes them."""
    if images.shape[-2:] == (height, width):
        return images
    down, across = tents(height, images.shape[-2], images), tents(width, images.shape[-1], images)
    return down @ images @ across.T


def tents(
    new: int, old: int, like: Tensor, rows: slice = slice(None), columns: slice = slice(None)
) -> Tensor:
    """(new, old): each row is a triangle of sum 1, as wide as two of the larger samples.

    Or only some `rows` of that, in `columns` that hold their triangles whole.
    """
    target, source = (
        torch.arange(n, dtype=like.dtype, device=like.device)[part] + 0.5
        for n, part in ((new, rows), (old, columns))
    )
    apart = (source - target[:, None] * (old / new)).abs() / max(1, old / new)
    weights = (1 - apart).clamp(min=0)
    return weights / weights.sum(-1, keepdim=True)


def quantile(values: Tensor, share: float) -> Tensor:
    """Along the first axis, leaving out NaN. `torch.nanquantile` needs float64, which MPS lacks."""
    last = ((~values.isnan()).sum(0, keepdim=True) - 1).clamp(min=0)
    ordered, place = values.sort(0).values, last.to(values.dtype) * share
    below, above = (ordered.gather(0, v.long()) for v in (place.floor(), place.ceil()))
    return below.lerp(above, place.frac())[0]
