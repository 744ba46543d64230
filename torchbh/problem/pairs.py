"""`y = (B h) (C m)` as a flat batch, with columns of unit length so that their scale is lost."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.vectors import product_error, squares
from torchbh.priors import Separable
from torchbh.problem.beliefs import Belief
from torchbh.problem.inputs import magnitude
from torchbh.problem.snapshots import Dictionary

ZERO = 100  # times the data's precision: an entry of y below that is taken for zero


class Problems(NamedTuple):
    """The unknowns are `z = (h, m)`, (n, K + S N). Values for each measurement are (n, S l)."""

    B: Dictionary
    C: Dictionary
    of_h: Belief
    of_m: Belief
    y: Tensor  # with a mean magnitude of about 1
    t: Tensor | None  # the signs of w, or a guess at them
    weights: Tensor  # in proportion to one over the noise's variance; 0 where y does not count
    clipped: Tensor  # rows that do not count since the sensor saturated
    units: Tensor  # `z units` is in the caller's units
    size: Tensor  # (n, 1): what y was divided by
    eps: float  # the precision of the caller's data, or float32's if that is finer
    grain: float  # a residual below this is their rounding

    @classmethod
    def of(
        cls,
        B: Dictionary,
        C: Dictionary,
        y: Tensor,
        t: Tensor | None,
        weights: Tensor,
        clipped: Tensor,
        priors: tuple[Separable, Separable],
        eps: float,
        grain: float,
    ) -> "Problems":
        """From (n, L) in the caller's order and units. Autograd can follow all of it."""
        counted, N = weights > 0, C.width if C.blocks is None else C.blocks.shape[1]
        size = magnitude(y, counted)
        weights = weights / magnitude(weights, counted)
        (B, of_B), (C, of_C) = _with_unit_columns(B), _with_unit_columns(C)
        units = [size.sqrt() / lengths for lengths in (of_B, of_C)]

        def arrange(side: int, value: Any) -> Tensor:
            value = value if isinstance(value, Tensor) else _constant(value, y)
            return C.arranged(value.expand(N), 1) if side else value

        fixed = any(prior.centred for prior in priors)
        of_h, of_m = (
            Belief.of(prior, unit.to(y.dtype), functools.partial(arrange, side), scale_fixed=fixed)
            for side, (prior, unit) in enumerate(zip(priors, units, strict=True))
        )
        y, weights = C.arranged(y / size, 0), C.arranged(weights, 0)
        t = None if t is None else C.arranged(t, 0)
        clipped, whole = C.arranged(clipped, 0), torch.cat(units, -1)
        return cls(B, C, of_h, of_m, y, t, weights, clipped, whole, size, eps, grain)

    @property
    def K(self) -> int:
        return self.B.width

    @property
    def snapshots(self) -> int:
        return self.C.snapshots

    @property
    def beliefs(self) -> tuple[Belief, Belief]:
        return self.of_h, self.of_m

    @property
    def counted(self) -> Tensor:
        return self.weights > 0

    @property
    def informative(self) -> Tensor:
        """Where y is not zero. Zeros are fitted by many a wrong pair, so they prove little."""
        size = self.y.abs()
        return self.counted & (size > ZERO * self.eps * size.mean(-1, keepdim=True))

    @property
    def rest(self) -> Tensor:
        """The value of each entry that is not in use."""
        zeros = self.split(torch.zeros_like(self.units, dtype=self.y.dtype))
        pairs = zip(self.beliefs, zeros, strict=True)
        return torch.cat([zero if v.centre is None else v.centre for v, zero in pairs], -1)

    @property
    def always(self) -> Tensor:
        """The entries that are in use whatever their size."""
        none = self.split(torch.zeros_like(self.units, dtype=torch.bool))
        pairs = zip(self.beliefs, none, strict=True)
        return torch.cat([no | v.dense if v.free is None else v.free for v, no in pairs], -1)

    @property
    def precision(self) -> Tensor:
        """That of each entry that a prior holds near its centre, and 0 for the others."""
        pairs = zip(self.beliefs, self.split(torch.zeros_like(self.units)), strict=True)
        return torch.cat(
            [zero if v.precision is None or v.relative else v.precision for v, zero in pairs], -1
        )

    @property
    def likeness(self) -> Tensor:
        """The mean squared correlation between two snapshots."""
        Y = self.by_snapshot(self.y)
        unit = Y / (squares(Y).sum(-1, keepdim=True) + 1e-300).sqrt()
        gram = unit.mH @ unit if Y.shape[1] > Y.shape[2] else unit @ unit.mH
        return (squares(gram).sum((1, 2)) / Y.shape[1] - 1) / (Y.shape[1] - 1)

    def distance(self, z: Tensor, other: Tensor) -> Tensor:
        """The error of z's `h m^T` in the caller's units, if the other pair is the true one."""
        return product_error(*self.split(z * self.units), *self.split(other * self.units))

    def select(self, rows: Tensor) -> "Problems":
        parts = (v[rows] if isinstance(v, Tensor) else v for v in self[4:])
        return Problems._make([*(v.select(rows) for v in self[:4]), *parts])

    def detached(self) -> "Problems":
        def plain(value: object) -> object:
            return value.detach() if isinstance(value, Tensor) else value

        maps = (A.holding(A.matrices.detach()) for A in (self.B, self.C))
        beliefs = (Belief._make(map(plain, belief)) for belief in self.beliefs)
        return Problems._make([*maps, *beliefs, *map(plain, self[4:])])

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return z[..., : self.K], z[..., self.K :]

    def by_snapshot(self, v: Tensor) -> Tensor:
        """(n, S size) -> (n, S, size)"""
        return v.unflatten(-1, (self.snapshots, -1))

    def signals(self, z: Tensor) -> tuple[Tensor, Tensor]:
        h, m = self.split(z)
        w, x = self.B.times(h[..., None, :]), self.C.times(self.by_snapshot(m))
        return w.flatten(-2), x.flatten(-2)

    def adjoint(self, on_B: Tensor, on_C: Tensor) -> Tensor:
        parts = self.B.adjoint(self.by_snapshot(on_B)), self.C.adjoint(self.by_snapshot(on_C))
        return torch.cat([v.flatten(1) for v in parts], -1)

    def energies(self, on_B: Tensor, on_C: Tensor) -> Tensor:
        """Each column's squared length, with these weights on its rows."""
        parts = self.B.energies(self.by_snapshot(on_B)), self.C.energies(self.by_snapshot(on_C))
        return torch.cat([v.flatten(1) for v in parts], -1)


def _constant(value: complex, like: Tensor) -> Tensor:
    return (like if isinstance(value, complex) else like.real).new_full((), value)


def _with_unit_columns(A: Dictionary) -> tuple[Dictionary, Tensor]:
    """And their former lengths, (n or 1, size)."""
    squared = A.matrices.abs().square().sum(-2, keepdim=True)
    if A.in_common:
        squared = squared.mean(1, keepdim=True) * A.snapshots
    lengths = torch.where(squared > 0, squared, 1).sqrt()
    each = lengths.expand(-1, 1 if A.in_common else A.snapshots, -1, -1)
    return A.holding(A.matrices / lengths), each.flatten(1)
