"""A problem on a working set of columns, with its unknowns in one vector."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.exact import costs
from torchbh.exact.columns import Columns
from torchbh.exact.newton import Side
from torchbh.exact.problem import Point, Problem
from torchbh.operators import adjoint, apply, is_identity
from torchbh.problem.terms import Term


class Space(NamedTuple):
    """`z = (h, m, xi)`. The constraint sees `E z = (p, q)`, the objective `Q z = (P h, m, xi)`."""

    problem: Problem
    B: Columns
    C: Columns
    kinks: Tensor | slice = slice(None)  # the terms that are l1, with a weight above zero

    @classmethod
    def around(cls, problem: Problem, point: Point, size: float) -> "Space":
        """Up to `size` columns of B and of C: those in use, then those that the duals pull hardest.

        Only the l1 norm of a vector itself leaves columns out, and only of a dense matrix.
        """
        chosen = []
        sparse = (problem.sparse_h, costs.is_l1(problem.terms[1]))
        for side, (A, pull) in enumerate(zip(problem[:2], problem.pulls(*point[3:5]), strict=True)):
            if sparse[side] and isinstance(A, Tensor) and size < A.shape[-1]:
                score = point[side].abs() + pull.abs()
                chosen.append(Columns(A, score.topk(int(size), sorted=False).indices))
            else:
                chosen.append(Columns(A))
        space = cls(problem, chosen[0], chosen[1])
        return space._replace(kinks=space._find_kinks())

    @property
    def sides(self) -> tuple[Side, Side]:
        P = self.problem.P
        return Side(self.B, None if is_identity(P) else Columns(P)), Side(self.C)

    @property
    def all_kinks(self) -> bool:
        return isinstance(self.kinks, slice)

    def join(self, h: Tensor, m: Tensor, xi: Tensor) -> Tensor:
        return torch.cat([h, m] if self.problem.lam is None else [h, m, xi], -1)

    def split(self, z: Tensor) -> tuple[Tensor, ...]:
        """The three parts of z or of `Q z`; the last is empty without slack."""
        slack = 0 if self.problem.lam is None else self.problem.y.shape[-1]
        return z.split_with_sizes([z.shape[-1] - self.C.width - slack, self.C.width, slack], -1)

    def pack(self, point: Point) -> tuple[Tensor, Tensor]:
        """z, and the multipliers of `Q z`."""
        problem, pull = self.problem, self.problem.st * point.b
        g = self.B.adjoint(problem.t * point.a) if is_identity(problem.P) else point.g
        z = self.join(self.B.pick(point.h), self.C.pick(point.m), point.xi)
        return z, self.join(g, self.C.adjoint(pull), pull)

    def unpack(self, z: Tensor, a: Tensor, b: Tensor, g: Tensor) -> Point:
        (h, m, xi), g = self.split(z), self.split(g)[0]
        xi = torch.zeros_like(a) if self.problem.lam is None else xi
        g = self.B.spread(g) if is_identity(self.problem.P) else g
        return Point(self.B.spread(h), self.C.spread(m), xi, a, b, g)

    def weights(self) -> Tensor:
        """Those of `Q z` in the objective."""
        lam, y = self.problem.lam, self.problem.y
        return self._of_terms(costs.weights, y if lam is None else lam.expand_as(y))

    def centres(self) -> Tensor | float:
        """Where each term costs nothing."""
        if not self.problem.centred:
            return 0.0
        return self._of_terms(costs.centres, torch.zeros_like(self.problem.y))

    def squared(self) -> Tensor:
        """Which terms are squares, (1, terms)."""

        def marks(term: Term, size: int, y: Tensor) -> Tensor:
            return y.new_full((1, size), costs.is_squared(term))

        return self._of_terms(marks, torch.zeros_like(self.problem.y[:1])) > 0

    def with_kinks(self, values: Tensor, rest: Callable[[], Tensor]) -> Tensor:
        """A value for every term: these at the kinks, and those of `rest()` elsewhere."""
        return (
            values if isinstance(self.kinks, slice) else rest().index_copy(-1, self.kinks, values)
        )

    def _of_terms(self, make: Callable[[Term, int, Tensor], Tensor], of_slack: Tensor) -> Tensor:
        (h, m), P, y = self.problem.terms, self.problem.P, self.problem.y
        J = self.B.width if is_identity(P) else P.shape[-2]
        return self.join(make(h, J, y), make(m, self.C.width, y), of_slack)

    def _find_kinks(self) -> Tensor | slice:
        if all(map(costs.is_l1, self.problem.terms)):
            return slice(None)
        return (~self.squared() & (self.weights()[:1] > 0))[0].nonzero()[:, 0]

    def lengths(self) -> tuple[Tensor, Tensor]:
        """Those of the columns of B and C."""
        return self.B.pick(self.problem.lengths.B), self.C.pick(self.problem.lengths.C)

    def E(self, z: Tensor) -> tuple[Tensor, Tensor]:
        h, m, xi = self.split(z)
        x = self.C(m) if self.problem.lam is None else self.C(m) + xi
        return self.problem.t * self.B(h), self.problem.st * x

    def E_adjoint(self, a: Tensor, b: Tensor) -> Tensor:
        pull = self.problem.st * b
        return self.join(self.B.adjoint(self.problem.t * a), self.C.adjoint(pull), pull)

    def Q(self, z: Tensor) -> Tensor:
        if is_identity(self.problem.P):
            return z
        h, m, xi = self.split(z)
        return self.join(apply(self.problem.P, h), m, xi)

    def Q_adjoint(self, g: Tensor) -> Tensor:
        if is_identity(self.problem.P):
            return g
        g, m, xi = self.split(g)
        return self.join(adjoint(self.problem.P, g), m, xi)

    def select(self, rows: Tensor | slice) -> "Space":
        """The problems with these indices."""
        problem = self.problem.select(rows)
        indices = (None if A.chosen is None else A.chosen[rows] for A in (self.B, self.C))
        B, C = map(Columns, problem[:2], indices)
        return Space(problem, B, C, self.kinks)

    def chunks(self) -> list[slice]:
        """Groups of problems whose Newton systems fit in memory together."""
        return self.problem.algebra.chunks(self.sides, len(self.problem.y))


class NewtonSystem:
    """`E^T W E + Q^T diag(d) Q`, where W holds a block `[[pp, pq], [pq, qq]]` for each row.

    Each entry of xi meets one row only, so it is eliminated by hand, with the pivot `xx + d_xi`.
    """

    def __init__(
        self,
        space: Space,
        W: tuple[Tensor, Tensor, Tensor],
        d: Tensor,
        damping: Tensor | None = None,
    ) -> None:
        problem, self.space, (pp, pq, qq) = space.problem, space, W
        ww, wx, xx = pp * problem.t.abs(), pq * problem.t * problem.st, qq * problem.st.abs()
        d_h, d_m, d_xi = space.split(d)
        if problem.lam is not None:
            self.pivot = xx + d_xi
            self.from_w, self.from_x = wx / self.pivot, xx / self.pivot
            ww, wx, xx = ww - wx * self.from_w, self.from_w * d_xi, self.from_x * d_xi
        self.factor = problem.algebra.factorise(
            space.sides, ((ww, wx), (wx, xx)), (d_h, d_m), damping
        )

    def solve(self, rhs: Tensor) -> Tensor:
        space = self.space
        if space.problem.lam is None:
            return self.factor.solve(rhs)
        h, m, xi = space.split(rhs)
        h, m = h - space.B.adjoint(self.from_w * xi), m - space.C.adjoint(self.from_x * xi)
        solved = self.factor.solve(torch.cat([h, m], -1))
        h, m = solved.split_with_sizes([h.shape[-1], m.shape[-1]], -1)
        xi = (xi / self.pivot).addcmul(self.from_w, space.B(h), value=-1)
        xi = xi.addcmul(self.from_x, space.C(m), value=-1)
        return torch.cat([solved, xi], -1)
