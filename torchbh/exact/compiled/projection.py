"""The projection onto one hull, as in `admm/projection.py`, to about float32's precision."""

import math

from torchbh.exact.compiled.jit import inlined


@inlined
def nearest(p: float, q: float, unit: float) -> tuple[float, float]:
    """The point of `p q >= unit^2, p > 0` nearest to (p, q). It has no branch, so it vectorises.

    With `a = max(p, q) / unit` and `b = min(p, q) / unit`, r solves `r - a + b / r^2 - 1 / r^3`.
    """
    a, b = max(p, q) / unit, min(p, q) / unit
    inside = (a > 0) & (a * b >= 1)
    pull = 1 - min(b, 0.0)
    root = math.sqrt(math.sqrt(pull))  # stands in for a cube root, which is no vector instruction
    r = max(max(math.sqrt(pull / (root - min(a, 0.0))), a), 1.0)
    for _ in range(3):
        cube = r * r * r
        r = max(r - r * ((r - a) * cube + b * r - 1) / (r * (cube - 2 * b) + 3), 1.0)
    large, small = unit * r, unit / r
    return (p, q) if inside else (large, small) if p > q else (small, large)
