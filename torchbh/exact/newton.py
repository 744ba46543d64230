"""The Newton system in (h, m, xi), shared by the interior-point method and the active set."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.exact.cholesky import cholesky, cholesky_solve
from torchbh.exact.columns import Columns
from torchbh.exact.problem import Point, Problem
from torchbh.operators import adjoint, apply

CHUNK_BYTES = 2**29  # for the Newton matrices of the problems that are worked on together
_CPU_CACHE_BYTES = 2**22


class Restricted(NamedTuple):
    """A problem on a working set, with its unknowns in one vector z = (h, m, xi).

    `E z` is the pair (p, q) of the constraint, and `Q z = (P h, m, xi)` enters the objective.
    """

    problem: Problem
    B: Columns
    C: Columns

    def join(self, h: Tensor, m: Tensor, xi: Tensor) -> Tensor:
        return torch.cat([h, m] if self.problem.lam is None else [h, m, xi], -1)

    def split(self, z: Tensor) -> tuple[Tensor, ...]:
        """The three parts of z or of `Q z`; the last is empty without slack."""
        slack = 0 if self.problem.lam is None else self.C.shape[0]
        return z.split([z.shape[-1] - self.C.shape[1] - slack, self.C.shape[1], slack], -1)

    def pack(self, point: Point) -> tuple[Tensor, Tensor, Tensor]:
        """z, the multipliers of `Q z`, and the weights of `Q z` in the objective."""
        problem = self.problem
        g = point.g if isinstance(problem.P, Tensor) else self.B.adjoint(problem.t * point.a)
        pull = problem.st * point.b
        m = self.C.pick(point.m)
        lam = torch.ones_like(pull) * (1 if problem.lam is None else problem.lam)
        return (
            self.join(self.B.pick(point.h), m, point.xi),
            self.join(g, self.C.adjoint(pull), pull),
            self.join(torch.ones_like(g), torch.ones_like(m), lam),
        )

    def unpack(self, z: Tensor, a: Tensor, b: Tensor, g: Tensor) -> Point:
        (h, m, xi), g = self.split(z), self.split(g)[0]
        xi = torch.zeros_like(a) if self.problem.lam is None else xi
        g = g if isinstance(self.problem.P, Tensor) else self.B.spread(g)
        return Point(self.B.spread(h), self.C.spread(m), xi, a, b, g)

    def E(self, z: Tensor) -> tuple[Tensor, Tensor]:
        h, m, xi = self.split(z)
        x = self.C(m) if self.problem.lam is None else self.C(m) + xi
        return self.problem.t * self.B(h), self.problem.st * x

    def E_adjoint(self, a: Tensor, b: Tensor) -> Tensor:
        pull = self.problem.st * b
        return self.join(self.B.adjoint(self.problem.t * a), self.C.adjoint(pull), pull)

    def Q(self, z: Tensor) -> Tensor:
        if not isinstance(self.problem.P, Tensor):
            return z
        h, m, xi = self.split(z)
        return self.join(apply(self.problem.P, h), m, xi)

    def Q_adjoint(self, g: Tensor) -> Tensor:
        if not isinstance(self.problem.P, Tensor):
            return g
        g, m, xi = self.split(g)
        return self.join(adjoint(self.problem.P, g), m, xi)

    @property
    def squares(self) -> int:
        """How many leading entries of `Q z` are squared in the objective."""
        return self.problem.P.shape[-2] + self.C.shape[1] if self.problem.norm == "l2" else 0

    def select(self, rows: Tensor | slice) -> "Restricted":
        return Restricted(self.problem.select(rows), self.B.select(rows), self.C.select(rows))


class NewtonSystem:
    """`E^T W E + Q^T diag(d) Q`, where W holds a block `[[pp, pq], [pq, qq]]` for each row."""

    def __init__(self, space: Restricted, pp: Tensor, pq: Tensor, qq: Tensor, d: Tensor) -> None:
        problem, self.space = space.problem, space
        ww, wx, xx = pp * problem.t.abs(), pq * problem.t * problem.st, qq * problem.st.abs()
        d_h, d_m, d_xi = space.split(d)
        if problem.lam is not None:  # each entry of xi meets one row, so it is eliminated by hand
            self.pivot = xx + d_xi
            self.from_w, self.from_x = wx / self.pivot, xx / self.pivot
            ww, wx, xx = ww - wx * self.from_w, self.from_w * d_xi, self.from_x * d_xi

        # On a CPU, a few problems at a time stay in the cache.
        k, L = space.B.shape[1] + space.C.shape[1], problem.y.shape[-1]
        width = len(d) if d.is_cuda else max(2, _CPU_CACHE_BYTES // (8 * k * max(k, L)))
        self.parts = [slice(first, first + width) for first in range(0, len(d), width)]
        self.factors = [
            self._factorise(part, *(v[part] for v in (ww, wx, xx, d_h, d_m))) for part in self.parts
        ]

    def _factorise(
        self, part: slice, ww: Tensor, wx: Tensor, xx: Tensor, d_h: Tensor, d_m: Tensor
    ) -> Tensor:
        B, C = (A.select(part).transposed(ww.dtype) for A in (self.space.B, self.space.C))
        K, k, P = B.shape[1], B.shape[1] + C.shape[1], self.space.problem.P
        matrix = ww.new_zeros(len(ww), k, k)  # only the lower triangle is read
        matrix[:, :K, :K] = (B * ww[:, None]) @ B.mT
        matrix[:, K:, :K] = (C * wx[:, None]) @ B.mT
        matrix[:, K:, K:] = (C * xx[:, None]) @ C.mT
        if isinstance(P, Tensor):
            P = P[part] if P.ndim == 3 else P
            matrix[:, :K, :K] += (P.mT * d_h[:, None]) @ P
            d_h = ww.new_zeros(len(ww), K)
        matrix.diagonal(dim1=-2, dim2=-1).add_(torch.cat([d_h, d_m], -1))
        return cholesky(matrix)

    def solve(self, rhs: Tensor) -> Tensor:
        space = self.space
        h, m, xi = space.split(rhs)
        if space.problem.lam is not None:
            h, m = h - space.B.adjoint(self.from_w * xi), m - space.C.adjoint(self.from_x * xi)
        rhs = torch.cat([h, m], -1)
        pieces = zip(self.factors, self.parts, strict=True)
        solved = torch.cat([cholesky_solve(factor, rhs[part]) for factor, part in pieces])
        h, m = solved.split([h.shape[-1], m.shape[-1]], -1)
        if space.problem.lam is not None:
            xi = xi / self.pivot - self.from_w * space.B(h) - self.from_x * space.C(m)
        return space.join(h, m, xi)


def chunks(space: Restricted) -> tuple[Tensor, ...]:
    """Indices of groups of problems whose Newton matrices fit in memory together."""
    y, k = space.problem.y, space.B.shape[1] + space.C.shape[1]
    width = max(1, CHUNK_BYTES // (8 * k * (k + y.shape[-1])))
    return torch.arange(len(y), device=y.device).split(width)
