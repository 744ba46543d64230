"""The shared ADMM step, run between two checks of the exact solver."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchbh.admm.step import Iterate, Program, Setting, State, shrink, step
from torchbh.exact.constants import PENALTY_RATIO, RELAXATION
from torchbh.exact.problem import Point, Problem
from torchbh.operators import adjoint, apply

_SMALLEST_COMPILED_BATCH = 8


def iterate(
    problem: Problem, point: Point, count: int, rho: float, projection: str, *, compiled: bool
) -> Point:
    """`count` iterations from `point`. Dense problems need only a rough answer, so use float32."""
    dtype = torch.float32 if problem.dense else torch.float64
    program = problem.program(dtype, projection)
    state = state_at(problem, program, point)
    chosen = settings(problem, state, rho)
    advance: Callable[[Program, State, tuple[Setting, ...]], State] = step
    if compiled and (len(problem.y) >= _SMALLEST_COMPILED_BATCH or not problem.dense):
        advance, device = _compiled_step(), problem.y.device
        # Numbers would be compiled in, and the next round's would compile again.
        chosen = tuple(
            Setting(*(torch.as_tensor(v, dtype=dtype, device=device) for v in setting))
            for setting in chosen
        )
    for _ in range(count):
        state = advance(program, state, chosen)

    h, m, *slack = state
    xi = point.xi
    if slack:  # the thresholded copy, whose zeros are exact
        xi = shrink(program.terms[2], slack[0], chosen[2])
    found = (h.z, m.z, xi, problem.t * h.alpha, problem.st * m.alpha, -h.beta)
    return Point(*(v.double().nan_to_num(0, 0, 0) for v in found))


def state_at(problem: Problem, program: Program, point: Point) -> State:
    """The ADMM state that a primal-dual point stands for."""
    h, m, xi, a, b, g = (v.to(program.branches.size.dtype) for v in point)
    alpha_w, alpha_x = program.branches.t * a, program.branches.st * b
    pull_h = adjoint(program.blocks[0].A, alpha_w) if problem.sparse_h else g
    pull_m = adjoint(program.blocks[1].A, alpha_x)
    values = ((h, alpha_w, -pull_h), (m, alpha_x, -pull_m), (xi, alpha_x.clone(), -alpha_x))
    return tuple(
        Iterate(z, apply(block.A, z), apply(block.Q, z), alpha, beta)
        for block, (z, alpha, beta) in zip(program.blocks, values, strict=False)
    )


def settings(problem: Problem, state: State, rho: float) -> tuple[Setting, ...]:
    """Constants suit a rescaled dense problem. Otherwise each penalty balances its own split."""
    penalties: list[tuple[Tensor | float, Tensor | float]] = [(rho, rho / PENALTY_RATIO)] * 2
    if not problem.dense:
        penalties = [
            (rho * _balanced(s.alpha, s.Az), rho * _balanced(s.beta, s.Qz)) for s in state[:2]
        ]
    chosen = [Setting(*pair, 1.0, RELAXATION) for pair in penalties]
    if problem.lam is not None:
        rho_xi = penalties[1][0]
        chosen.append(Setting(rho_xi, rho_xi, problem.lam.to(state[0].z.dtype), RELAXATION))
    return tuple(chosen)


def _balanced(dual: Tensor, primal: Tensor) -> Tensor:
    """The ratio of their sizes, rounded to a power of two so that it settles."""
    dual, primal = (torch.linalg.vector_norm(v, dim=-1, keepdim=True) for v in (dual, primal))
    return (dual / primal).log2().round().nan_to_num(0, 0, 0).exp2()


@functools.cache
def _compiled_step() -> Callable[[Program, State, tuple[Setting, ...]], State]:
    return torch.compile(step, fullgraph=True, dynamic=True)
