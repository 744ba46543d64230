"""Gradients of the optimum by the implicit function theorem.

If `F(z, data) = 0` characterises the optimum, then `dz = -H^-1 dF` with `H = dF/dz`. Autograd
follows F back to the data, so all that remains is to apply `H^-T` in the backward pass.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchbh.exact import admm
from torchbh.exact.active_set import ActiveSet
from torchbh.exact.columns import working_set
from torchbh.exact.newton import Restricted, chunks
from torchbh.exact.problem import Point, Problem
from torchbh.step import Iterate, start_at, step

MAX_ADJOINT_STEPS = 5000

Unknowns = tuple[Tensor, Tensor, Tensor]


def differentiable(problem: Problem, point: Point) -> Unknowns:
    """The optimal h, m and xi, joined to the autograd graph of the problem's data."""
    changes = (_through_optimality if problem.dense else _through_fixed_point)(problem, point)
    return point.h + changes[0], point.m + changes[1], point.xi + changes[2]


class _Implicit(torch.autograd.Function):
    """Zero in the forward pass, and a given linear map in the backward pass."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(grad), None


def _through_optimality(problem: Problem, point: Point) -> Sequence[Tensor]:
    """F is stationarity on the active set."""
    with torch.no_grad():
        used = max(int((z.abs() > 1e-9).sum(-1).max()) for z in point[:2])
        space = Restricted(problem, *working_set(problem, point, used + 1))
    active = ActiveSet(space, point)

    def solve(grad: Tensor) -> Tensor:
        return torch.cat([active.system(rows).solve(grad[rows]) for rows in chunks(space)])

    change = active.change(lambda imbalance: _Implicit.apply(imbalance, solve))
    return space.unpack(change, point.a, point.b, active.share)[:3]


def _through_fixed_point(problem: Problem, point: Point) -> Sequence[Tensor]:
    """F is `step(state) - state`, and `H^-T` a series that converges as ADMM itself does."""
    program = problem.program(torch.float64)
    with torch.no_grad():
        state = admm.state_at(problem, program, point)
    settings = admm.settings(problem, state, rho=2.0)
    sizes = [part.shape[-1] for block in state for part in block]
    fixed = torch.cat([part for block in state for part in block], -1)

    def advance(flat: Tensor) -> Tensor:
        parts = iter(flat.split(sizes, -1))
        blocks = []
        for block in program.blocks:
            z, _, _, alpha, beta = (next(parts) for _ in Iterate._fields)
            blocks.append(start_at(block, z)._replace(alpha=alpha, beta=beta))
        return torch.cat([v for new in step(program, tuple(blocks), settings) for v in new], -1)

    def solve(grad: Tensor) -> Tensor:
        with torch.enable_grad():
            before = fixed.clone().requires_grad_()
            after = advance(before)
        total, term = grad, grad
        for count in range(1, MAX_ADJOINT_STEPS + 1):
            (term,) = torch.autograd.grad(after, before, term, retain_graph=True)
            total = total + term
            if count % 50 == 0 and (term.abs().amax(-1) <= 1e-9 * grad.abs().amax(-1)).all():
                break
        return total

    changes = _Implicit.apply(advance(fixed), solve).split(sizes, -1)[:: len(Iterate._fields)]
    return (*changes, torch.zeros_like(point.xi))[:3]
