"""One ADMM iteration: section 2 of the paper, with a penalty for each split.

    minimise  prior_h(P h) + prior_m(m) + lam |xi|   with (C m, B h, xi) on the branches

Each unknown z has two copies: `u = A z` carries the constraint and `v = Q z` the objective.
The duals are kept unscaled, so the penalties may change from one iteration to the next.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.admm.projection import Branches, between, project_pair
from torchbh.algebra.vectors import squares
from torchbh.operators import Linear, adjoint, apply, is_identity
from torchbh.priors import Scalar
from torchbh.problem.factors import IDENTITY, Block, Eigenbasis, Grams
from torchbh.problem.terms import L1, Term

PLAIN = Term(L1), Term(L1)


class Program(NamedTuple):
    """What stays fixed while the iteration runs."""

    blocks: tuple[Block, ...]  # for h, m and, if there is slack, xi
    branches: Branches
    terms: tuple[Term, ...]  # of the objective, one for each block
    projection: str = "newton"

    @classmethod
    def of(
        cls,
        y: Tensor,
        t: Tensor,
        maps: tuple[Linear, Linear, Linear],
        factors: Sequence[Eigenbasis | Grams | None] = (None, None),
        *,
        slack: bool,
        terms: tuple[Term, Term] = PLAIN,
        known: bool = True,
        projection: str = "newton",
    ) -> "Program":
        """In the dtype of y. `maps` are B, C and P, and `factors` those of h and of m.

        Unless the signs are `known`, t is only a first guess at them.
        """
        (B, C, P), (of_h, of_m) = maps, factors
        blocks = [Block(B, P, of_h), Block(C, IDENTITY, of_m), Block(IDENTITY, IDENTITY)]
        held = tuple(block.to(y.dtype) for block in blocks[: 2 + slack])
        return cls(
            held, Branches.of(y, t, known=known), (*terms, Term(L1))[: len(held)], projection
        )

    def start_at(self, *unknowns: Tensor) -> "State":
        """The state at h, m and xi, with zero duals. Those that are left out start at zero, or
        at their prior's centre."""
        like = self.branches.st
        sizes = [block.A.shape[-1] for block in self.blocks[:2]] + [like.shape[-1]] * (
            len(self.blocks) - 2
        )
        starts = list(unknowns)
        for block, term, size in list(zip(self.blocks, self.terms, sizes, strict=True))[
            len(starts) :
        ]:
            zero = like.new_zeros(*like.shape[:-1], size)
            starts.append(term.centred(zero) if is_identity(block.Q) else zero)
        return tuple(start_at(block, z) for block, z in zip(self.blocks, starts, strict=True))


class Setting(NamedTuple):
    """One block's parameters in one iteration."""

    rho_u: Scalar
    rho_v: Scalar
    weight: Scalar = 1.0  # of the block's term in the objective, whole or entry by entry
    relaxation: Scalar = 1.0
    mix: Scalar = 1.0  # the share of a learned prior's correction


class Tightening(NamedTuple):
    """What lets one iteration leave the convex program. The tuples have an entry for each block."""

    snap: Tensor  # from the hull to the hyperbola, on which the truth lies
    focus: tuple[Tensor, ...]  # an entry v of Q z has the weight `weight / (1 + (focus v)^2)`
    memory: tuple[Tensor, ...]  # the share of alpha that is kept; less makes the constraint soft


class Iterate(NamedTuple):
    """One block's state."""

    z: Tensor
    Az: Tensor
    Qz: Tensor
    alpha: Tensor  # the dual of u = A z
    beta: Tensor  # the dual of v = Q z


State = tuple[Iterate, ...]


def start_at(block: Block, z: Tensor) -> Iterate:
    """The state at z, with zero duals."""
    Az, Qz = apply(block.A, z), apply(block.Q, z)
    return Iterate(z, Az, Qz, torch.zeros_like(Az), torch.zeros_like(Qz))


def step(
    program: Program,
    state: State,
    settings: tuple[Setting, ...],
    tightening: Tightening | None = None,
) -> State:
    """Project, shrink, solve and update the duals."""
    if tightening is not None:
        state, settings = _tighten(state, settings, tightening)
    us = _project(program, state, settings, None if tightening is None else tightening.snap)
    return tuple(
        _reconcile(block, old, u, shrink(term, old, setting), setting)
        for block, term, old, u, setting in zip(
            program.blocks, program.terms, state, us, settings, strict=True
        )
    )


def _tighten(
    state: State, settings: tuple[Setting, ...], tightening: Tightening
) -> tuple[State, tuple[Setting, ...]]:
    """alpha *= memory and weight /= 1 + (focus Q z)^2"""
    blocks = list(zip(state, settings, tightening.focus, tightening.memory, strict=True))
    return (
        tuple(old._replace(alpha=old.alpha * memory) for old, _, _, memory in blocks),
        tuple(s._replace(weight=s.weight / (1 + squares(k * old.Qz))) for old, s, k, _ in blocks),
    )


def _project(
    program: Program, state: State, settings: tuple[Setting, ...], snap: Tensor | None
) -> tuple[Tensor, ...]:
    """u = proj(E z - alpha / rho), in the metric of the penalties."""
    rho_w, rho_x, *rho_xi = (setting.rho_u for setting in settings)
    w, x, *slack = (
        _plus(old.Az, old.alpha, setting.rho_u, -1)
        for old, setting in zip(state, settings, strict=True)
    )
    if not slack:
        x, w = project_pair(x, w, program.branches, rho_w / rho_x, program.projection, snap)
        return w, x
    # Only x + xi is constrained. The two share its move like springs in series.
    share, total = rho_xi[0] / (rho_x + rho_xi[0]), x + slack[0]
    ratio = rho_w / (rho_x * share)
    moved, w = project_pair(total, w, program.branches, ratio, program.projection, snap)
    move = moved - total
    return w, x + share * move, slack[0] + (1 - share) * move


def shrink(term: Term, old: Iterate, setting: Setting) -> Tensor:
    """v = prox(Q z - beta / rho): the soft threshold, or the step of another prior."""
    return term.step(
        _plus(old.Qz, old.beta, setting.rho_v, -1), setting.weight / setting.rho_v, setting.mix
    )


def _reconcile(block: Block, old: Iterate, u: Tensor, v: Tensor, setting: Setting) -> Iterate:
    """z = argmin rho_u |u + alpha / rho_u - A z|^2 + rho_v |v + beta / rho_v - Q z|^2,
    then alpha += rho_u (u - A z) and beta += rho_v (v - Q z)."""
    rho_u, rho_v, relaxation = setting.rho_u, setting.rho_v, setting.relaxation
    ratio = rho_u / rho_v
    u = _plus(between(old.Az, u, relaxation), old.alpha, rho_u)
    v = _plus(between(old.Qz, v, relaxation), old.beta, rho_v)

    # Solving for the change in z keeps rounding, or an inexact solve, out of the fixed point.
    residual = ratio * adjoint(block.A, u - old.Az) + adjoint(block.Q, v - old.Qz)
    z = old.z + block.solve(residual, ratio)
    Az, Qz = apply(block.A, z), apply(block.Q, z)
    return Iterate(z, Az, Qz, rho_u * (u - Az), rho_v * (v - Qz))


def _plus(v: Tensor, dual: Tensor, rho: Scalar, sign: int = 1) -> Tensor:
    """`v + sign dual / rho`, in one launch if rho is a number."""
    if isinstance(rho, Tensor) or torch.compiler.is_compiling():
        return v + dual / rho if sign > 0 else v - dual / rho
    return torch.add(v, dual, alpha=sign / rho)


def objective(
    terms: Sequence[Term], Ph: Tensor, m: Tensor, xi: Tensor, lam: Scalar | None
) -> Tensor:
    """The program's objective, for each problem."""
    total = terms[0].cost(Ph) + terms[1].cost(m)
    return total if lam is None else total + (lam * xi.abs()).sum(-1)
