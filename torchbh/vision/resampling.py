"""Changes of size as matrix products, and values between samples.

On CUDA, antialiased `interpolate` fails on large pictures, and no `interpolate` but the nearest
has a deterministic backward pass. Products have neither fault. An enlargement on a CPU, or with no
gradient, meets neither, and is left to `interpolate`, which is one kernel.
"""

import torch
from torch import Tensor
from torch.nn import functional as F


def resize(images: Tensor, height: int, width: int) -> Tensor:
    """The last two axes, as antialiased bilinear `interpolate` resizes them."""
    if images.shape[-2:] == (height, width):
        return images
    old = images.shape[-2:]
    grows = height >= old[0] and width >= old[1] and images.ndim == 4
    if grows and (images.is_cpu or not images.requires_grad):
        return F.interpolate(images, (height, width), mode="bilinear")
    down = tents(height, old[0], images)
    across = down if (width, old[1]) == (height, old[0]) else tents(width, old[1], images)
    return down @ images @ across.T


def is_fixed(*sizes: int) -> bool:
    """Or is one graph being exported for every size? Then sizes must not be compared."""
    if not torch.compiler.is_exporting():
        return True
    from torch.fx.experimental.symbolic_shapes import has_static_value  # which is slow to load

    return all(has_static_value(size) for size in sizes)


def pooled(images: Tensor, side: int) -> Tensor:
    """Squares, as `adaptive_avg_pool2d` averages them, which on MPS needs sizes that divide."""
    old = images.shape[-1]
    if old % side == 0:
        return images if old == side else F.avg_pool2d(images, old // side)
    cell, pixel = (torch.arange(n, device=images.device) for n in (side, old))
    overlap = (pixel * side < (cell[:, None] + 1) * old) & (
        (pixel + 1) * side > cell[:, None] * old
    )
    shares = F.normalize(overlap.to(images.dtype), 1)
    return shares @ images @ shares.T


def tents(
    new: int, old: int, like: Tensor, rows: slice = slice(None), columns: slice = slice(None)
) -> Tensor:
    """(new, old): each row is a triangle of sum 1, as wide as two of the larger samples.

    Or only some `rows` of that, in `columns` that hold their triangles whole.
    """
    target, source = (
        torch.arange(0.5, n, dtype=like.dtype, device=like.device)[part]
        for n, part in ((new, rows), (old, columns))
    )
    weights = triangles(target[:, None] * (old / new), source, max(1, old / new))
    return weights / weights.sum(-1, keepdim=True)


def triangles(centres: Tensor, places: Tensor, reach: Tensor | float) -> Tensor:
    return (reach - (places - centres).abs()).clamp(min=0)


def taken(images: Tensor, places: Tensor, axis: int) -> Tensor:
    """Each picture's own rows (axis -2) or columns (-1), at `places` (..., 1, 1, n)."""
    shape = list(images.shape)
    shape[axis] = places.shape[-1]
    return images.gather(axis, (places.mT if axis == -2 else places).expand(shape))


def around(span: slice, size: int, other: int, margin: int = 2) -> slice:
    """A span of an axis, with a margin, when that axis has another size."""
    start, stop = (edge * other // size for edge in (span.start, span.stop))
    return slice(max(0, start - margin), min(other, stop + margin + 1))


def slices(start: int, stop: int, step: int) -> list[slice]:
    return [slice(top, min(top + step, stop)) for top in range(start, stop, step)]


def quantile(values: Tensor, share: float) -> Tensor:
    """Along the first axis, leaving out NaN. `torch.nanquantile` needs float64, which MPS lacks."""
    last = ((~values.isnan()).sum(0, keepdim=True) - 1).clamp(min=0)
    ordered, place = values.sort(0).values, last.to(values.dtype) * share
    below, above = (ordered.gather(0, v.long()) for v in (place.floor(), place.ceil()))
    return below.lerp(above, place.frac())[0]
