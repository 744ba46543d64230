"""The shared ADMM step, run between two checks of the exact solver."""

from typing import Any

import torch
from torch import Tensor

from torchbh.admm.layers import Layers, unroll
from torchbh.admm.step import L1, Iterate, Program, Setting, State
from torchbh.exact.constants import PENALTY_RATIO, RELAXATION
from torchbh.exact.problem import Point, Problem
from torchbh.operators import adjoint, apply


def iterate(problem: Problem, point: Point, count: int, rho: float, projection: str) -> Point:
    """`count` iterations from `point`. Dense problems need only a rough answer, so use float32."""
    program = problem.program(torch.float32 if problem.dense else torch.float64, projection)
    state, settings = resumed(problem, program, point, rho)
    layers = Layers.fixed(settings, program.branches.y, count)
    return point_after(problem, unroll(program, state, layers, option=problem.kernels), layers)


def point_after(problem: Problem, state: State, layers: Layers) -> Point:
    """The primal-dual point that the state after these layers stands for."""
    alpha_w, alpha_x, g = layers.duals(state)
    if problem.lam is None:
        xi = torch.zeros_like(problem.y)
    else:  # the thresholded copy, whose zeros are exact
        threshold: Any = layers.base[2].weight / layers.base[2].rho_v
        xi = L1.step(2 * state[2].z - state[2].v, threshold)
    found = (state[0].z, state[1].z, xi, problem.t * alpha_w, problem.st * alpha_x, g)
    return Point(*(v.double().nan_to_num(0, 0, 0) for v in found))


def resumed(
    problem: Problem, program: Program, point: Point, rho: float
) -> tuple[State, tuple[Setting, ...]]:
    """The ADMM state that a primal-dual point stands for, and the settings that go with it.

    Constants suit a rescaled dense problem. Otherwise each penalty balances its own split.
    """
    dtype = program.branches.y.dtype
    h, m, xi, a, b, g = (v.to(dtype) for v in point)
    alpha_w, alpha_x = program.branches.t * a, program.branches.st() * b
    pull_h = adjoint(program.blocks[0].A, alpha_w) if problem.sparse_h else g
    pull_m = adjoint(program.blocks[1].A, alpha_x)
    values = ((h, alpha_w, pull_h), (m, alpha_x, pull_m), (xi, alpha_x, alpha_x))
    state: list[Iterate] = []
    settings: list[Setting] = []
    for block, (z, alpha, pull) in zip(program.blocks, values, strict=False):
        Az, Qz = apply(block.A, z), apply(block.Q, z)
        if problem.lam is not None and len(state) == 2:
            rho_x = settings[1].rho_u
            setting = Setting(rho_x, rho_x, problem.lam.to(dtype), RELAXATION)
        elif problem.dense:
            setting = Setting(rho, rho / PENALTY_RATIO, 1.0, RELAXATION)
        else:
            penalties = rho * _balanced(alpha, Az), rho * _balanced(pull, Qz)
            setting = Setting(*penalties, 1.0, RELAXATION)
        state.append(Iterate(z, Az, Qz, Az + alpha / setting.rho_u, Qz - pull / setting.rho_v))
        settings.append(setting)
    return tuple(state), tuple(settings)


def _balanced(dual: Tensor, primal: Tensor) -> Tensor:
    """The ratio of their sizes, rounded to a power of two so that it settles."""
    dual, primal = (torch.linalg.vector_norm(v, dim=-1, keepdim=True) for v in (dual, primal))
    return (dual / primal).log2().round().nan_to_num(0, 0, 0).exp2()
