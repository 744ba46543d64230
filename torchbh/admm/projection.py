"""Projection onto the hull of one branch of each hyperbola `w x = y`.

With `s = sign(y)`, `p = t w` and `q = s t x`, every branch is the set of `hull.py`.

Where the signs are unknown, each projection first chooses its branch. For complex values t is a
phase, `p = Re(conj(t) w)` and `q = Re(conj(s) t x)`.
"""

from typing import NamedTuple, overload

import torch
from torch import Tensor

from torchbh import kernels
from torchbh.admm.hull import METHODS, nearest
from torchbh.algebra.vectors import squares
from torchbh.plumbing import checks


class Branches(NamedTuple):
    """Where y = 0, only `t w >= 0` remains, or nothing if t is not known."""

    y: Tensor
    t: Tensor  # the sign or phase of w
    known: bool = True  # if not, t only settles ties

    def st(self) -> Tensor:
        """The sign or phase that x must have; 0 where y = 0."""
        return phase(self.y, 0.0) * self.t.conj()

    def nearest(self, w: Tensor, x: Tensor, ratio: Tensor | float) -> "Branches":
        """With the branch that lies nearest in the metric `dx^2 + ratio dw^2`."""
        if self.known:
            return self
        t = phase(ratio**0.5 * w + x.conj() * phase(self.y, 0.0), self.t)
        return Branches(self.y, t, known=False)


def phase(v: Tensor, at_zero: Tensor | float) -> Tensor:
    """`v / |v|`, which for real values is the sign."""
    zero = _is_zero(v)
    if not v.is_complex():
        return torch.where(zero, at_zero, v.detach().sign())
    v = torch.where(zero, 1, v)
    return torch.where(zero, at_zero, v / v.abs())


def _is_zero(v: Tensor) -> Tensor:
    """A complex value is, if its square would be."""
    return v.detach().abs() < torch.finfo(v.dtype).tiny ** 0.5 if v.is_complex() else v == 0


@overload
def project(
    x: Tensor, w: Tensor, y: Tensor, t: Tensor | None = ..., method: str = ..., *, xi: None = ...
) -> tuple[Tensor, Tensor]: ...
@overload
def project(
    x: Tensor, w: Tensor, y: Tensor, t: Tensor | None = ..., method: str = ..., *, xi: Tensor
) -> tuple[Tensor, Tensor, Tensor]: ...
def project(
    x: Tensor,
    w: Tensor,
    y: Tensor,
    t: Tensor | None = None,
    method: str = "newton",
    *,
    xi: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """Project each entry onto `sign(y) (x + xi) w >= |y|, t w >= 0`.

    Args:
        x, w, y: Tensors of any shapes that broadcast together.
        t: The signs of w, as -1, 0 or 1, and 0 only where y is 0. None means all +1.
        method: "newton", or "companion" for an eigenvalue of the quartic's companion matrix.
        xi: The slack, if there is one.

    Returns:
        The nearest feasible `(x, w)`, or `(x, w, xi)`. Gradients follow the implicit rule.

    Example:
        >>> zero = torch.zeros(1)
        >>> project(zero, zero, torch.tensor([-4.0]))
        (tensor([-2.]), tensor([2.]))
    """
    checks.choice("method", method, METHODS)
    given = {"x": x, "w": w, "y": y} | ({} if xi is None else {"xi": xi})
    dtype = checks.float_tensor("x", x).dtype
    for name, value in given.items():
        dtype = torch.promote_types(dtype, checks.float_tensor(name, value).dtype)
    given["t"] = torch.ones_like(y) if t is None else checks.real_tensor("t", t)
    checks.same_device(**given)
    shape = checks.broadcast("shapes", **{name: v.shape for name, v in given.items()})

    working = torch.promote_types(dtype, torch.float32)
    x, w, y, *slack, t = (v.to(working).expand(shape).reshape(-1) for v in given.values())
    run = kernels.choose("auto", x)
    found = run(_projected, x, w, slack[0] if slack else None, Branches(y, t), method)
    return tuple(v.reshape(shape).to(dtype) for v in found)


def _projected(
    x: Tensor, w: Tensor, xi: Tensor | None, branches: Branches, method: str
) -> tuple[Tensor, ...]:
    if xi is None:
        return project_pair(x, w, branches, 1, method)

    total, (y, t, _) = x + xi, branches
    new_total, new_w = project_pair(total, w, branches, 2, method)
    # A small move of a large total drowns in rounding. The move is normal to the hyperbola,
    # so it also follows from that of w.
    large = (new_total.abs() > 2 * new_w.abs()) & (y.abs() > 0)
    from_w = (new_w - w) * new_w / torch.where(large, new_total, 1)
    move = torch.where(large, from_w, (new_total - total) / 2)
    inside = (y.sign() * total * w >= y.abs()) & (t * w >= 0)  # these stay put, to the last bit
    moved = ((x, x + move), (w, new_w), (xi, xi + move))
    return tuple(torch.where(inside, old, new) for old, new in moved)


def project_pair(
    x: Tensor,
    w: Tensor,
    branches: Branches,
    ratio: Tensor | float,
    method: str,
    snap: Tensor | float | None = None,
    *,
    land: bool = False,
) -> tuple[Tensor, Tensor]:
    """The feasible point nearest in the metric `dx^2 + ratio dw^2`.

    With `snap`, a point inside the hull then takes that share of a Newton step to the hyperbola.
    To `land` on it, the smaller factor then goes the rest of the way.
    """
    y, t, known = branches = branches.nearest(w, x, ratio)
    st, flat = branches.st(), _is_zero(y)
    size = torch.where(flat, 1, y.abs())
    p, q = (t.conj() * w).real, (st.conj() * x).real
    half_line = w - t * p.clamp(max=0) if known else w

    stretch = ratio**0.25  # (p, q) -> (k p, q / k) keeps the set and evens the metric
    p, q = nearest(p * stretch, q / stretch, size, method)
    if snap is not None:
        excess = snap * (p * q - size) / (p * p + q * q)
        p, q = p - excess * q, q - excess * p
    if land:
        p_is_large = p > q
        small = size / torch.where(p_is_large, p, q)
        p, q = torch.where(p_is_large, p, small), torch.where(p_is_large, small, q)
    return torch.where(flat, x, st * (q * stretch)), torch.where(flat, half_line, t * (p / stretch))


def project_triple(
    x: Tensor,
    w: Tensor,
    q: Tensor,
    branches: Branches,
    penalties: tuple[Tensor, Tensor, Tensor],
    method: str,
) -> tuple[Tensor, Tensor, Tensor]:
    """A point of `w x = q` that is nearest to first order, in the metric of their penalties.

    The three share the misfit like springs in series, which chooses the hyperbola. The hull would
    ask only for `w x >= q`, and let a prior carry the product upwards.
    """
    rho_x, rho_w, rho_q = penalties
    q = q + (w * x - q) / (1 + rho_q / rho_w * squares(x) + rho_q / rho_x * squares(w))
    chosen = branches._replace(y=q)
    return *project_pair(x, w, chosen, rho_w / rho_x, method, 1.0, land=True), q
