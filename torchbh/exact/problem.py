"""A flat batch of problems in float64, rescaled so that one set of constants suits them all."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbh.admm.step import Program, objective
from torchbh.algebra.rows import take
from torchbh.exact import costs
from torchbh.exact.newton import Algebra
from torchbh.operators import Linear, adjoint, apply, is_identity
from torchbh.problem import maps
from torchbh.problem.factors import IDENTITY, Eigenbasis, factorise
from torchbh.problem.inputs import magnitude
from torchbh.problem.scales import Scales
from torchbh.problem.terms import Priors, Term, is_centred


class Point(NamedTuple):
    """A primal point, and the multipliers of `t w`, of `s t (x + xi)` and of `P h`."""

    h: Tensor
    m: Tensor
    xi: Tensor
    a: Tensor
    b: Tensor
    g: Tensor


class Lengths(NamedTuple):
    """Those of the columns of each map: (columns,), or (n, columns)."""

    B: Tensor
    C: Tensor
    P: Tensor


class Problem(NamedTuple):
    """Vectors are (n, size). Maps are shared, or dense and (n, rows, columns)."""

    B: Linear
    C: Linear
    P: Linear
    lengths: Lengths
    factors: tuple[Eigenbasis | None, Eigenbasis | None]  # for ADMM, where they are known
    algebra: Algebra
    y: Tensor
    t: Tensor
    st: Tensor
    lam: Tensor | None  # (n, 1)
    terms: tuple[Term, Term]  # of `P h` and of m
    eps: float  # the precision of the caller's data
    kernels: str = "auto"

    @property
    def dense(self) -> bool:
        """Whether every map is a dense matrix, but for P = I."""
        plain_P = isinstance(self.P, Tensor) or is_identity(self.P)
        return isinstance(self.B, Tensor) and isinstance(self.C, Tensor) and plain_P

    @property
    def matrix_free(self) -> bool:
        """Whether some map is known by its action alone, so that there are no Newton matrices."""
        return any(map(maps.is_opaque, self[:3]))

    @property
    def sparse_h(self) -> bool:
        """Whether the objective is the l1 norm of h itself."""
        return costs.is_l1(self.terms[0]) and is_identity(self.P)

    @property
    def centred(self) -> bool:
        """Whether a prior fixes the scale of the pair."""
        return any(is_centred(term.prior) for term in self.terms)

    def objective(self, point: Point) -> Tensor:
        return objective(self.terms, apply(self.P, point.h), point.m, point.xi, self.lam)

    def sides(self, h: Tensor, m: Tensor, xi: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`p = t w` and `q = s t (x + xi)`. The constraint is `p q >= |y|, p >= 0`."""
        x = apply(self.C, m)
        return self.t * apply(self.B, h), self.st * (x if xi is None else x + xi)

    def pulls(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The adjoint of `sides`: how hard the multipliers pull on h and on m."""
        return adjoint(self.B, self.t * a), adjoint(self.C, self.st * b)

    def select(self, rows: Tensor | slice) -> "Problem":
        """The problems with these indices."""

        def matrix(A: Any) -> Any:
            return A[rows] if isinstance(A, Tensor) and A.ndim == 3 else A

        h, m = (take(f, rows) if f and f.basis.ndim == 3 else f for f in self.factors)
        of_h, of_m = (
            Term(v.prior, *(u if u is None else u[rows] for u in v[1:])) for v in self.terms
        )
        return self._replace(
            terms=(of_h, of_m),
            **{name: matrix(getattr(self, name)) for name in "BCP"},
            lengths=Lengths(*(v[rows] if v.ndim == 2 else v for v in self.lengths)),
            factors=(h, m),
            y=self.y[rows],
            t=self.t[rows],
            st=self.st[rows],
            lam=None if self.lam is None else self.lam[rows],
        )

    def factorised(self) -> "Problem":
        """With the factors that `program` needs."""
        pairs = (self.B, self.P), (self.C, IDENTITY)
        h, m = (f or factorise(*pair) for f, pair in zip(self.factors, pairs, strict=True))
        return self._replace(factors=(h, m))

    def program(self, dtype: torch.dtype, projection: str = "newton") -> Program:
        """The problem as the ADMM step takes it."""
        return Program.of(
            *(self.y.to(dtype), self.t.to(dtype), (self.B, self.C, self.P), self.factors),
            slack=self.lam is not None,
            terms=(costs.plainest(self.terms[0]), costs.plainest(self.terms[1])),
            projection=projection,
        )


class Units(NamedTuple):
    """What turns a rescaled result into the caller's, each (n, 1)."""

    h: Tensor
    m: Tensor
    w: Tensor
    x: Tensor
    objective: Tensor
    Ph: Tensor


def prepare(
    y: Tensor,
    t: Tensor,
    given: tuple[Linear, Linear, Linear],
    factors: tuple[Eigenbasis | None, Eigenbasis | None],
    lam: Tensor | None,
    priors: Priors,
) -> tuple[Problem, Units, Tensor]:
    """The rescaled problem, its units, and which of the batch are finite.

    Afterwards |y| has a mean of 1, and known columns a mean square length of 1. The scales are
    constants to autograd: the rescaled problem is equivalent whatever they are.
    """
    batch, eps = y.shape[:-1], torch.finfo(y.dtype).eps

    def flat(value: Tensor, dims: int) -> Tensor:
        tail = value.shape[value.ndim - dims :]
        return value.double().expand(batch + tail).reshape((batch.numel(), *tail))

    y, t = flat(y, 1), flat(t, 1).detach()
    finite = (y.detach().abs().amax(-1) + t.sum(-1)).isfinite()
    scaled, scales, lengths = [], [], []
    for A in maps.working_copies(given, y):
        if isinstance(A, Tensor) and A.ndim > 2:
            A = flat(A, 2)
            finite = finite & A.detach().abs().amax((-2, -1)).isfinite()
            A = A.nan_to_num(0, 0, 0)
        A, scale, length = maps.normalised(A, y)
        scaled.append(A)
        scales.append(scale)
        lengths.append(length)
    (B, C, P), (beta, gamma, pi) = scaled, scales
    y, t = (torch.where(finite[:, None], v, 0) for v in (y, t))

    def refit(factor: Eigenbasis | None, a: Tensor, q: Tensor | float) -> Eigenbasis | None:
        if factor is None:
            return None
        shared = factor.basis.ndim == 2
        basis, *spectra = (
            v.double() if shared else flat(v, dims)
            for v, dims in zip(factor, (2, 1, 1), strict=True)
        )
        return Eigenbasis(basis, spectra[0] / a**2, spectra[1] / q**2)

    size = magnitude(y.detach())
    priced = Scales(
        *(v.detach() for v in Scales.of(priors, size * pi / (beta * gamma), y.shape[-1]))
    )
    of_h = priced.h / pi
    units = Units(of_h, priced.m, of_h * beta, priced.m * gamma, priced.worth, priced.h)
    problem = Problem(
        B,
        C,
        P,
        Lengths(*lengths),
        factors=(refit(factors[0], beta, pi), refit(factors[1], gamma, 1.0)),
        algebra=Algebra(y),
        y=y / size,
        t=t,
        st=y.detach().sign() * t,
        lam=None if lam is None else flat(lam, 0)[:, None] * units.x / priced.worth,
        terms=priced.terms(priors),
        eps=eps,
    )
    return problem, units, finite
