"""Projection onto the hull of one branch of each hyperbola `w x = y`.

With `p = t w` and `q = s t x` every branch is the same set, `p q >= |y|, p > 0`. Scaled to
`|y| = 1`, a point outside with `a = max(p, q)` and `b = min(p, q)` projects to `(r, 1 / r)`,
where `r >= 1` is the only positive root of `r^4 - a r^3 + b r - 1`.

Where the signs are unknown, each projection first chooses its branch. For complex values t is a
phase, `p = Re(conj(t) w)` and `q = Re(conj(s) t x)`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, overload

import torch
from torch import Tensor

from torchbh.plumbing import checks

METHODS = ("newton", "companion")
_SHIFTS, _INVERSE_ITERATIONS = 2, 2  # iterations for each shift
_CPU_CHUNK = 2**16  # entries that stay in the cache through all the passes over them


class Branches(NamedTuple):
    """What the projection needs of y and t, computed once for all iterations."""

    size: Tensor  # |y|, and 1 where y = 0
    t: Tensor  # the sign or phase of w; if they are unknown, a guess that settles ties
    st: Tensor  # that which x must have; 0 where y = 0
    curved: Tensor  # 1 where y != 0; 0 where only t w >= 0 remains
    s: Tensor | None = None  # that of y, if t is unknown

    @classmethod
    def of(cls, y: Tensor, t: Tensor, *, known: bool = True) -> "Branches":
        s = phase(y, 0.0)
        curved = y.detach().abs().sign()
        return cls(y.abs() + (1 - curved), t, s * t.conj(), curved, None if known else s)

    def nearest(self, w: Tensor, x: Tensor, ratio: Tensor | float) -> "Branches":
        """With the branch that lies nearest in the metric `dx^2 + ratio dw^2`."""
        if self.s is None:
            return self
        t = phase(ratio**0.5 * w + x.conj() * self.s, self.t)
        return self._replace(t=t, st=self.s * t.conj())


def phase(v: Tensor, at_zero: Tensor | float) -> Tensor:
    """`v / |v|`, which for real values is the sign."""
    if not v.is_complex():
        return torch.where(v == 0, at_zero, v.detach().sign())
    zero = v.detach().abs() < torch.finfo(v.dtype).tiny ** 0.5
    return torch.where(zero, at_zero, torch.where(zero, 1, v).sgn())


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
    arguments = [v.to(working).expand(shape) for v in given.values()]
    if x.is_cpu and shape.numel() > _CPU_CHUNK and not torch.compiler.is_compiling():
        chunks = zip(*(v.reshape(-1).split(_CPU_CHUNK) for v in arguments), strict=True)
        results = zip(*(_project(chunk, method) for chunk in chunks), strict=True)
        return tuple(torch.cat(parts).view(shape).to(dtype) for parts in results)
    return tuple(v.to(dtype) for v in _project(arguments, method))


def _project(arguments: Sequence[Tensor], method: str) -> tuple[Tensor, ...]:
    x, w, y, *slack, t = arguments
    branches = Branches.of(y, t)
    if not slack:
        return project_pair(x, w, branches, 1, method)

    total = x + slack[0]
    new_total, new_w = project_pair(total, w, branches, 2, method)
    # A small move of a large total drowns in rounding. The move is normal to the hyperbola,
    # so it also follows from that of w.
    large = (new_total.abs() > 2 * new_w.abs()) & (y != 0)
    from_w = (new_w - w) * new_w / torch.where(large, new_total, 1)
    move = torch.where(large, from_w, (new_total - total) / 2)
    inside = (y.sign() * total * w >= y.abs()) & (t * w >= 0)  # these stay put, to the last bit
    moved = ((x, x + move), (w, new_w), (slack[0], slack[0] + move))
    return tuple(torch.where(inside, old, new) for old, new in moved)


def project_pair(
    x: Tensor,
    w: Tensor,
    branches: Branches,
    ratio: Tensor | float,
    method: str,
    snap: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The feasible point nearest in the metric `dx^2 + ratio dw^2`.

    With `snap`, a point inside the hull then takes that share of a Newton step to the hyperbola.
    """
    size, t, st, curved, s = branches.nearest(w, x, ratio)
    p, q = (t.conj() * w).real, (st.conj() * x).real
    half_line = w - t * p.clamp(max=0) if s is None else w
    uneven = isinstance(ratio, Tensor) or ratio != 1
    stretch = ratio**0.25  # (p, q) -> (k p, q / k) keeps the set and evens the metric
    p, q = _nearest(*((p * stretch, q / stretch) if uneven else (p, q)), size, method)
    if snap is not None:
        excess = snap * (p * q - size) / (p * p + q * q)
        p, q = p - excess * q, q - excess * p
    if uneven:
        p, q = p / stretch, q * stretch
    return between(x, st * q, curved), between(half_line, t * p, curved)


def between(start: Tensor, end: Tensor, share: Tensor | float) -> Tensor:
    """`torch.lerp`, which takes no real share of complex values."""
    return start + share * (end - start) if start.is_complex() else torch.lerp(start, end, share)


def _nearest(p: Tensor, q: Tensor, size: Tensor, method: str) -> tuple[Tensor, Tensor]:
    followed = torch.is_grad_enabled() and any(v.requires_grad for v in (p, q, size))
    if torch.compiler.is_compiling():  # which takes no Function that has a forward mode
        return (_Nearest.apply if followed else _traceable)(p, q, size, method)
    if followed or any(torch.func.debug_unwrap(v) is not v for v in (p, q, size)):
        return _NearestInEveryMode.apply(p, q, size, method)
    return _nearest_point(p, q, size, method)


def _nearest_point(p: Tensor, q: Tensor, size: Tensor, method: str) -> tuple[Tensor, Tensor]:
    unit = size.sqrt()
    a, b = torch.maximum(p, q).div_(unit), torch.minimum(p, q).div_(unit)
    # Lowering a point inside onto the boundary gives every entry a well-posed root.
    edge = a.clamp(min=1).reciprocal_()
    outside = _indicator(torch.minimum(a - 1, b - edge).neg_())
    b = torch.minimum(b, edge)

    r, steps = _closed_form_start(a, b), 5 if a.dtype == torch.float64 else 4
    if method == "companion":
        r, steps = _companion_root(r, a, b), 2
    r = _refine(r, a, b, steps)

    large, small, p_is_large = unit * r, unit / r, _indicator(p - q)
    return (
        torch.lerp(p, torch.lerp(small, large, p_is_large), outside),
        torch.lerp(q, torch.lerp(large, small, p_is_large), outside),
    )


def _traceable(p0: Tensor, q0: Tensor, size: Tensor, method: str) -> tuple[Tensor, Tensor]:
    """The same point, for a compiled graph, whose forward mode goes through each operation.

    The search for the root has no derivative of any use. So it is cut off, and followed by Newton
    steps, which change nothing and have the root's derivatives up to the third.
    """
    p, q = _nearest_point(p0.detach(), q0.detach(), size.detach(), method)
    outside, p_is_large = (p != p0) | (q != q0), p0 > q0
    unit = size.sqrt()
    a, b = torch.where(p_is_large, p0, q0) / unit, torch.where(p_is_large, q0, p0) / unit
    r = (torch.where(p_is_large, p, q) / unit).detach()
    a, b, r = (torch.where(outside, v, 1) for v in (a, b, r))
    for _ in range(2):
        u = r.reciprocal()
        r = r - (r - a + (b - u) * u * u) / (1 + u * u * u * (3 * u - 2 * b))
    large, small = unit * r, unit / r
    return (
        torch.where(outside, torch.where(p_is_large, large, small), p0),
        torch.where(outside, torch.where(p_is_large, small, large), q0),
    )


def _indicator(value: Tensor) -> Tensor:
    """1 where positive, else 0, in place. Selecting with `lerp` is exact and beats `where`."""
    return value.sign_().relu_()


def _closed_form_start(a: Tensor, b: Tensor) -> Tensor:
    """Within half of the root: `r^2 (r - a) = 1 / r - b`, solved in each of its regimes."""
    lift = b.clamp(max=0).neg_().add_(1)
    reach = lift.log().div_(3).exp_().sub_(a.clamp(max=0))
    return torch.maximum(lift.div_(reach).sqrt_(), a).clamp_min_(1)


def _companion_root(start: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Each estimate of the eigenvalue is the next shift."""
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
    inverse = shift.reciprocal()
    square = inverse * inverse
    lead, c1 = 1 - a * inverse, (b * inverse).mul_(square)  # lead is 1 + c3
    determinant = (lead + c1).sub_(square * square)
    v1 = v2 = v3 = torch.ones_like(shift)
    for _ in range(_INVERSE_ITERATIONS):
        k = determinant / (v3 + c1).addcmul_(lead, (v1 + v2).add_(1))
        u1 = 1 - k
        u2 = u1 - k * v1
        v1, v2, v3 = u1, u2, u2 - k * v2
    return (shift * v3 / v2).clamp_min_(1)


def _refine(r: Tensor, a: Tensor, b: Tensor, steps: int) -> Tensor:
    """Newton's method on `r - a + b / r^2 - 1 / r^3`, which cannot overflow for r >= 1."""
    for _ in range(steps):
        u = r.reciprocal()
        # Dynamo rewrites `value=` and `alpha=` into operations that have no right forward mode.
        lack, square = u - b, u * u
        shortfall = (a - r).addcmul_(lack, square)
        slope = square.mul_(u).mul_(u.add_(lack).add_(lack)).add_(1)
        r = r.addcdiv_(shortfall, slope).clamp_min_(1)
    return r


class _Nearest(torch.autograd.Function):
    """The projection onto `p q >= size`, differentiated through its optimality conditions."""

    @staticmethod
    def forward(p: Tensor, q: Tensor, size: Tensor, method: str) -> tuple[Tensor, Tensor]:
        return (_traceable if torch.compiler.is_compiling() else _nearest_point)(p, q, size, method)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*inputs[:2], *output)

    @staticmethod
    def backward(ctx: Any, grad_p: Tensor, grad_q: Tensor) -> tuple[Tensor | None, ...]:
        return *_pull_back(ctx.saved_tensors, grad_p, grad_q), None


class _NearestInEveryMode(_Nearest):
    """Also under forward mode and `vmap`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*inputs[:2], *output)
        ctx.save_for_forward(*inputs[:2], *output)

    @staticmethod
    def jvp(ctx: Any, dp: Tensor, dq: Tensor, d_size: Tensor, _: None) -> tuple[Tensor, ...]:
        one, zero = torch.ones_like(dp), torch.zeros_like(dp)
        rows = (_pull_back(ctx.saved_tensors, *unit) for unit in ((one, zero), (zero, one)))
        return tuple(by_p * dp + by_q * dq + by_size * d_size for by_p, by_q, by_size in rows)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> tuple[Any, ...]:
        """The map is entrywise, so the batch is one more axis, which broadcasts from the back."""
        *tensors, method = arguments
        last = (
            v[..., None] if dim is None else v.movedim(dim, -1)
            for v, dim in zip(tensors, dims[:3], strict=True)
        )
        nearest = _nearest(*torch.broadcast_tensors(*last), method)  # type: ignore[call-arg]
        return nearest, (nearest[0].ndim - 1,) * 2


def _pull_back(
    saved: Sequence[Tensor], grad_p: Tensor, grad_q: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of p0, q0 and size, where `(p0, q0)` projects to `(p, q)`."""
    p0, q0, p, q = saved
    length = torch.hypot(p, q)
    cos, sin = p / length, q / length  # the tangent is (cos, -sin), the normal (sin, cos)
    multiplier = ((p - p0) * sin + (q - q0) * cos) / length
    outside = ((p - p0).detach().abs() + (q - q0).detach().abs()).sign()
    along = (grad_p * cos - grad_q * sin) / (1 + 2 * multiplier * cos * sin)
    across = grad_p * sin + grad_q * cos + along * multiplier * (cos * cos - sin * sin)
    return (
        torch.lerp(grad_p, along * cos, outside),
        torch.lerp(grad_q, -along * sin, outside),
        outside * across / length,
    )
