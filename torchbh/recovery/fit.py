"""Gauss-Newton on `(B h) (C m) = y`, which needs no signs, snapshot by snapshot.

With `J dz = x (B dh) + w (C dm)` on the support, a step solves

    (J^H W J + precision) dz = J^H W (y - w x) - precision (z - centre)

Each snapshot's own entries are eliminated first, which leaves a small system for h. So time and
memory grow as the number of snapshots. The same factors give each entry's standard error, and
that of each entry that was left out.
"""

import functools

import torch
from torch import Tensor

from torchbh.algebra.vectors import squares
from torchbh.problem.pairs import Problems

RIDGE = 1e-13  # on a diagonal of ones
HELD = 0.01  # a direction with more than this share of the ridge's variance rests on it alone


class Fit:
    """The least squares at z, on the entries of `support`, with `W = root^2`.

    Rows of the adjoint `J^H` are (n, S, k, l). Each `factor` gives a covariance,
    `factor^H factor`: that of h, and that of each snapshot's m if h were known.
    """

    def __init__(self, problems: Problems, z: Tensor, support: Tensor, root: Tensor) -> None:
        self.problems, self.z, self.support, self.root = problems, z, support, root
        self.w, self.x = problems.signals(z)
        self.residual = problems.y - self.w * self.x

        (h, m), (of_h, of_m) = problems.split(z), problems.split(support)
        of_h, of_m = of_h[:, None], problems.by_snapshot(of_m)
        widths = torch.stack([of_h.sum(-1).amax(), of_m.sum(-1).amax()]).clamp(min=1).tolist()
        used_h, self.index_h = of_h.to(root.dtype).topk(widths[0])
        used_m, self.index_m = of_m.to(root.dtype).topk(widths[1])
        self.used = used_h, used_m
        self._slopes = [problems.by_snapshot(root * v)[:, :, None] for v in (self.x, self.w)]
        rows_h = (problems.B.columns(self.index_h) * self._slopes[0]).conj()
        rows_m = (problems.C.columns(self.index_m) * self._slopes[1]).conj()
        precisions = [v.curvature(part) for v, part in zip(problems.beliefs, (h, m), strict=True)]
        held_h, held_m = (
            None if v is None else self._picked(v, side) for side, v in enumerate(precisions)
        )

        gram = rows_m @ rows_m.mH
        self.factor_m, loose_m = _covariance_factor(gram, _diagonal(gram), held_m, used_m, None)
        self.basis_m = self.factor_m @ rows_m  # orthonormal rows that span those of `rows_m`
        overlap = self.basis_m @ rows_h.mH
        self.response = self.factor_m.mH @ overlap  # m moves by minus this times h's move
        self.reduced = rows_h - overlap.mH @ self.basis_m  # what of h's rows m cannot imitate
        gram = self.reduced @ self.reduced.mH
        sizes = (_diagonal(gram) + squares(overlap).sum(-2)).sum(1, keepdim=True)
        if held_m is not None:
            gram = gram + self.response.mH @ (held_m[..., None] * self.response)
        # y is the same along (h, -m), so h keeps its length, unless entries at a centre fix it.
        pinned = any(v.centre is not None and not v.dense for v in problems.beliefs)
        along = None if pinned else self._picked(h, 0)
        self.factor_h, loose_h = _covariance_factor(
            gram.sum(1, keepdim=True), sizes, held_h, used_h, along
        )
        self.singular = loose_h[:, 0] | loose_m.any(-1)

    @functools.cached_property
    def basis_h(self) -> Tensor:
        """With those of m, orthonormal rows that span J's, (n, S, k, l)."""
        return self.factor_h @ self.reduced

    @functools.cached_property
    def leverage(self) -> Tensor:
        total = _energy(self.basis_h) + _energy(self.basis_m)
        return total.flatten(1).nan_to_num().clamp(max=1)

    @functools.cached_property
    def through_h(self) -> Tensor:
        """The factor of the covariance that h gives m, (n, S, h's entries, m's)."""
        return -self.factor_h @ self.response.mH

    def solve(self, descent: Tensor) -> Tensor:
        """The step for this right side."""
        on_h, on_m = (
            self._picked(v, side)[..., None] for side, v in enumerate(self.problems.split(descent))
        )
        on_h = on_h - (self.response.mH @ on_m).sum(1, keepdim=True)
        dh = self.factor_h.mH @ (self.factor_h @ on_h)
        dm = self.factor_m.mH @ (self.factor_m @ on_m) - self.response @ dh
        return self._placed(dh[..., 0], dm[..., 0])

    @functools.cached_property
    def descent(self) -> Tensor:
        return descent(self.problems, self.z, self.root.square(), (self.w, self.x))

    @functools.cached_property
    def variances(self) -> Tensor:
        """Of the entries in use."""
        return self._placed(
            _energy(self.factor_h), _energy(self.factor_m) + _energy(self.through_h)
        )

    @functools.cached_property
    def standard_errors(self) -> Tensor:
        """Of every entry: on the support, and elsewhere if that one entry were to join it."""
        problems = self.problems
        whole = problems.energies(squares(self.root * self.x), squares(self.root * self.w))
        shared = [torch.zeros_like(v) for v in problems.split(whole)]
        bases = torch.cat([self.basis_h, self.basis_m], -2)
        if not problems.of_h.dense:
            products = problems.B.products(bases * self._slopes[0])
            of_h, of_m = products.split([self.basis_h.shape[-2], self.basis_m.shape[-2]], -2)
            shared[0] = _energy(of_h.sum(1)) + _energy(of_m).sum(1)
        if not problems.of_m.dense:
            shared[1] = _energy(problems.C.products(bases * self._slopes[1])).flatten(1)
        own = (whole - torch.cat(shared, -1)).maximum(1e-15 * whole).clamp(min=1e-200)
        return torch.where(self.support, self.variances.sqrt(), own.rsqrt())

    @functools.cached_property
    def significance(self) -> Tensor:
        """Each entry, or what it would be, over its standard error."""
        errors, size = self.standard_errors, (self.z - self.problems.rest).abs()
        return torch.where(self.support, size / errors, self.descent.abs() * errors).nan_to_num()

    def picked(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Those of z's entries that are in use, (n, 1, k) and (n, S, k), padded with zeros."""
        h, m = self.problems.split(values)
        return self._picked(h, 0), self._picked(m, 1)

    def _picked(self, values: Tensor, side: int) -> Tensor:
        index = self.index_m if side else self.index_h
        return values.unflatten(-1, (index.shape[1], -1)).gather(-1, index) * self.used[side]

    def _placed(self, of_h: Tensor, of_m: Tensor) -> Tensor:
        """The reverse of `picked`."""
        sides = (of_h, self.index_h, self.problems.B), (of_m, self.index_m, self.problems.C)
        parts = [v.new_zeros(*v.shape[:2], A.width).scatter(-1, index, v) for v, index, A in sides]
        return torch.cat([v.flatten(1) for v in parts], -1)


def descent(
    problems: Problems, z: Tensor, W: Tensor, signals: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """Minus the gradient, which is the right side of a step."""
    w, x = problems.signals(z) if signals is None else signals
    pull = W * (problems.y - w * x)
    parts = list(problems.split(problems.adjoint(pull * x.conj(), pull * w.conj())))
    for side, (belief, part) in enumerate(zip(problems.beliefs, problems.split(z), strict=True)):
        if (precision := belief.curvature(part)) is not None:
            parts[side] = parts[side] - precision * belief.away(part)
    return torch.cat(parts, -1)


def _energy(rows: Tensor) -> Tensor:
    """Of each column."""
    return squares(rows).sum(-2)


def _diagonal(gram: Tensor) -> Tensor:
    return gram.diagonal(dim1=-2, dim2=-1).real


def _covariance_factor(
    gram: Tensor, sizes: Tensor, held: Tensor | None, used: Tensor, along: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The inverse Cholesky factor of `gram + diag(held)`, across the direction `along`; and
    whether only the ridge holds some direction. `sizes` puts about ones on the diagonal."""
    if held is not None:
        gram, sizes = gram + held.diag_embed(), sizes + held
    scale = torch.where(sizes > 0, used * sizes.clamp(min=1e-300).rsqrt(), 0)
    H = gram * (scale[..., None] * scale[..., None, :])
    across = torch.eye(H.shape[-1], dtype=H.dtype, device=H.device)
    if along is not None:
        u = along * scale
        u = u / torch.linalg.vector_norm(u, dim=-1, keepdim=True).clamp(min=1e-300)
        outer = u[..., None] * u[..., None, :].conj()
        across = across - outer
        H = across @ H @ across + outer
    lower, info = torch.linalg.cholesky_ex(H + torch.where(scale > 0, RIDGE, 1).diag_embed())
    inverse = torch.linalg.solve_triangular(lower, across, upper=False)
    inverse = torch.where(info[..., None, None] == 0, inverse, torch.nan)
    return inverse * scale[..., None, :], ~(squares(inverse).sum((-2, -1)) < HELD / RIDGE)
