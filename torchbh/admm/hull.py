"""The nearest point of `p q >= size, p > 0`, as a formula for torch and for every kernel.

A point outside, with `a = max(p, q)` and `b = min(p, q)`, projects to `(r, size / r)`. Here r is
the only positive root of `r^4 - a r^3 + size b r - size^2`, and `r >= sqrt(size)`.
"""

import torch
from torch import Tensor

from torchbh.kernels import refined, rough_cube_root

METHODS = ("newton", "companion")
# Newton steps that bring the start within reach of the last two, which each double its digits.
_APPROACH = {torch.float32: 1, torch.float64: 2}
_LEAN = 0.42  # of a: 1/3 is right for a small one, and this does best where the regimes meet
_LEAST_LIFT = 1e-3  # keeps the start defined where b nears 1
_SHIFTS, _INVERSE_ITERATIONS = 2, 2  # iterations for each shift


def nearest(p: Tensor, q: Tensor, size: Tensor, method: str) -> tuple[Tensor, Tensor]:
    """The derivative comes from the refinement, and not from the search for the root."""
    inside, p_is_large = (p > 0) & (p * q >= size), p > q
    a = torch.where(p_is_large, p, q)
    b = torch.where(inside, 0, torch.where(p_is_large, q, p))  # which gives every entry a root
    near = _approach(a.detach(), b.detach(), size.detach(), method)
    r = refined(lambda r: _newton(r, a, b, size), near)
    small = size / r
    return (
        torch.where(inside, p, torch.where(p_is_large, r, small)),
        torch.where(inside, q, torch.where(p_is_large, small, r)),
    )


def _approach(a: Tensor, b: Tensor, size: Tensor, method: str) -> Tensor:
    """Near the root, by either route."""
    unit = size.sqrt()
    scale = 1 / unit
    r = closed_form_start(a * scale, b * scale)
    if method == "companion":
        return unit * companion_root(r, a * scale, b * scale)
    r = unit * r
    for _ in range(_APPROACH[a.dtype]):
        r = _newton(r, a, b, size).clamp(min=unit)
    return r


def closed_form_start(a: Tensor, b: Tensor) -> Tensor:
    """Within 15% of the root, for a size of 1: `r^2 (r - a) = 1 / r - b` in each of its regimes."""
    lift = (1 - b).clamp(min=_LEAST_LIFT)
    r = (lift / (rough_cube_root(lift) - a.clamp(max=0))).sqrt() + _LEAN * a.clamp(min=0)
    return r.clamp(min=a).clamp(min=1)


def _newton(r: Tensor, a: Tensor, b: Tensor, size: Tensor) -> Tensor:
    """One step on the quartic over r^3, `r - a + (b - small) small / r`, which cannot overflow."""
    inverse = 1 / r
    small = size * inverse
    slope = small * inverse
    return r - (r - a + (b - small) * slope) / (1 + slope * inverse * (3.0 * small - 2.0 * b))


def companion_root(start: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """For a size of 1. Each estimate of the eigenvalue is the next shift."""
    for _ in range(_SHIFTS):
        start = _nearest_eigenvalue(start, a, b)
    return start


def _nearest_eigenvalue(shift: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Inverse iteration on the quartic's companion matrix, for the eigenvalue nearest `shift`.

    In `s = r / shift` the quartic is `s^4 + c3 s^3 + c1 s + c0`. Its companion matrix M maps v to
    `(v1, v2, v3, -c0 v0 - c1 v1 - c3 v3)`, and its eigenvectors are `(1, s, s^2, s^3)`. With
    `v0 = 1`, solving `(I - M) u = v` by substitution and scaling to `u0 = 1` gives

        k = det(I - M) / (v3 + (1 + c3) (1 + v1 + v2) + c1),    u_(i+1) = u_i - k v_i

    `torch.linalg.eigvals` would take these matrices one by one on CUDA, and wait for each.
    """
    inverse = 1 / shift
    square = inverse * inverse
    c3, c1, c0 = -a * inverse, b * inverse * square, -square * square
    v1: Tensor | float = 1.0
    v2 = v3 = v1
    for _ in range(_INVERSE_ITERATIONS):
        k = (1 + c3 + c1 + c0) / (v3 + (1 + c3) * (1 + v1 + v2) + c1)
        v1, v2, v3 = 1 - k, 1 - k - k * v1, 1 - k - k * v1 - k * v2
    return (shift * v3 / v2).clamp(min=1)
