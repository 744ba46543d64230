"""Gradients of the optimum by the implicit function theorem.

If `F(z, data) = 0` characterises the optimum, then `dz = -H^-1 dF` with `H = dF/dz`. Autograd
follows F back to the data, so all that remains is to apply `H^-T` in the backward pass.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchbh.admm.layers import Layers, unroll
from torchbh.admm.step import Iterate, start_at
from torchbh.algebra.rows import take
from torchbh.exact import admm
from torchbh.exact.active_set import ActiveSet
from torchbh.exact.batch import Batch, has_tangent
from torchbh.exact.problem import Point, Problem
from torchbh.exact.report import point_of, report, rescaled
from torchbh.exact.space import Space
from torchbh.solution import Solution

MAX_ADJOINT_STEPS = 5000
# In units of the active set's `give`: the curvature below which a direction is a tie, and how
# much is then added, so that it drowns the rounding of the stiff springs.
FLAT, SOFTENING = 2e3, 1e6


def differentiable(batch: Batch, solution: Solution) -> Solution:
    """The same solution, joined to the autograd graph of the batch's data."""
    problem, point = batch.scaled[0], rescaled(batch, point_of(solution))
    tally = [v.flatten() for v in (solution.gap, solution.iterations, solution.status)]
    # Without a feasible point there is no optimum to differentiate: the gradient is zero.
    rows = (tally[0].isfinite() & (problem.y.any(-1) | problem.centred)).nonzero()[:, 0]
    unknowns = [z + 0 * problem.y[:, :1] for z in point[:3]]
    if len(rows):
        through = _through_fixed_point if problem.matrix_free else _through_optimality
        changes = through(problem.select(rows), take(point, rows))
        unknowns = [z.index_add(0, rows, dz) for z, dz in zip(unknowns, changes, strict=True)]
    return report(batch, Point(*(*unknowns, *point[3:])), *tally)


class _Implicit(torch.autograd.Function):
    """Zero, with the derivative `H^-1`. `solve` applies its transpose."""

    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor], symmetric: bool
    ) -> Tensor:
        ctx.solve, ctx.symmetric, ctx.pushed = solve, symmetric, False
        ctx.save_for_backward(residual)
        return torch.zeros_like(residual)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        if not ctx.symmetric:
            raise NotImplementedError(
                "solve has no forward mode for operators that are too large to write out; "
                "use backward(), or give them as_sparse()"
            )
        ctx.pushed = True
        with torch.no_grad():
            solved = ctx.solve(tangent)
        return _FirstOrder.apply(solved, tangent)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        if ctx.pushed and has_tangent(ctx.saved_tensors[0]):
            _refuse_second_order()
        with torch.no_grad():
            solved = ctx.solve(grad)
        return _FirstOrder.apply(solved, grad, *ctx.saved_tensors), None, None


class _FirstOrder(torch.autograd.Function):
    """A derivative, which depends on the other arguments in ways that autograd has not seen."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, *_: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        _refuse_second_order()

    jvp = backward


def _refuse_second_order() -> NoReturn:
    raise NotImplementedError(
        "solve has first derivatives only; for higher ones, use the layers of a BranchHull"
    )


def _through_optimality(problem: Problem, point: Point) -> Sequence[Tensor]:
    """F is stationarity on the active set."""
    used = max(
        int((z.abs() * lengths.clamp(min=1) > 1e-9).sum(-1).max())
        for z, lengths in zip(point[:2], problem.lengths, strict=False)
    )
    space = Space.around(problem, point, used + 1)
    active = ActiveSet(space, point)

    def solve(rhs: Tensor) -> Tensor:
        return torch.cat([_without_ties(active, rows, rhs[rows]) for rows in space.chunks()])

    change = active.change(lambda imbalance: _Implicit.apply(imbalance, solve, True))
    return space.unpack(change, point.a, point.b, active.share)[:3]


def _without_ties(active: ActiveSet, rows: slice, rhs: Tensor) -> Tensor:
    """`H^-1 rhs`, or the pseudo-inverse where the optimum is not unique.

    Along a tie nothing but `give` resists. With more of it, G, the map `r = (H + G)^-1 G` is 1 on
    ties and small elsewhere, and `(1 - r)^2 (1 + 3 r) (H + G)^-1` is 0 and `H^-1 (1 - 6 r^2 ...)`.
    """
    space, give = active.space.select(rows), active.give[rows]
    plain = active.system(rows).solve(rhs)
    tied = FLAT * (give * space.Q(plain) ** 2).sum(-1, True) > (plain * rhs).sum(-1, True).abs()
    if not tied.any():
        return plain
    warnings.warn(
        "the optimum is not unique, so it has no derivative; the one returned leaves out the "
        "directions in which it is free",
        RuntimeWarning,
        stacklevel=2,
    )
    system = active.system(rows, SOFTENING)
    filtered = system.solve(rhs)
    for share in (-1, -1, 3):
        held = space.Q_adjoint((1 + SOFTENING) * give * space.Q(filtered))
        filtered = filtered + share * system.solve(held)
    return torch.where(tied, filtered, plain)


def _through_fixed_point(problem: Problem, point: Point) -> Sequence[Tensor]:
    """F is `step(state) - state`, and `H^-T` a series that converges as ADMM itself does."""
    program = problem.factorised().program(torch.float64)
    with torch.no_grad():
        state, settings = admm.resumed(problem, program, point, rho=2.0)
    if problem.lam is not None:  # whose gradient is wanted
        settings = (*settings[:2], settings[2]._replace(weight=problem.lam))
    layer = Layers.fixed(settings, problem.y, 1)
    sizes = [part.shape[-1] for block in state for part in block]
    fixed = torch.cat([part for block in state for part in block], -1)

    def advance(flat: Tensor) -> Tensor:
        parts = iter(flat.split(sizes, -1))
        blocks = []
        for block in program.blocks:
            z, _, _, u, v = (next(parts) for _ in Iterate._fields)
            blocks.append(start_at(block, z)._replace(u=u, v=v))
        after = unroll(program, tuple(blocks), layer, option=problem.kernels)
        return torch.cat([v for new in after for v in new], -1)

    def solve(grad: Tensor) -> Tensor:
        with torch.enable_grad():
            before = fixed.clone().requires_grad_()
            after = advance(before)
        total, term = grad, grad
        for count in range(1, MAX_ADJOINT_STEPS + 1):
            (term,) = torch.autograd.grad(after, before, term, retain_graph=True)
            total = total + term
            if count % 50 == 0 and (term.abs().amax(-1) <= 1e-9 * grad.abs().amax(-1)).all():
                return total
        if (off := (term.abs().amax(-1) / grad.abs().amax(-1)).nan_to_num().max()) > 1e-5:
            warnings.warn(
                f"the gradient is inexact: its series still had terms of {off:.0e} after "
                f"{MAX_ADJOINT_STEPS} steps; give the operators as_sparse(), or make them dense",
                RuntimeWarning,
                stacklevel=2,
            )
        return total

    changes = _Implicit.apply(advance(fixed), solve, False).split(sizes, -1)
    return (*changes[:: len(Iterate._fields)], torch.zeros_like(point.xi))[:3]
