"""Between a rescaled `Point` and a `Solution` in the caller's units."""

import torch
from torch import Tensor

from torchbh.exact.batch import Batch
from torchbh.exact.problem import Point
from torchbh.operators import apply
from torchbh.solution import Solution, Status


def point_of(solution: Solution) -> Point:
    """Still in the caller's units, and finite."""
    parts = (solution.h, solution.m, solution.xi, *solution.duals)
    return Point(*(v.detach().nan_to_num(0, 0, 0) for v in parts))


def rescaled(batch: Batch, point: Point) -> Point:
    """With a row for each problem."""
    problem, units, _ = batch.scaled
    h, m, xi, *duals = (
        v.to(problem.y).expand(*batch.shape, -1).reshape(len(problem.y), v.shape[-1]) for v in point
    )
    xi = torch.zeros_like(xi) if problem.lam is None else xi / units.x
    return Point(h / units.h, m / units.m, xi, *(v.clone() for v in duals))


def report(batch: Batch, point: Point, gap: Tensor, iterations: Tensor, status: Tensor) -> Solution:
    (problem, units, _), (h, m, xi, *duals) = batch.scaled, point
    value = problem.objective(point)[:, None]
    broken = (status == Status.NOT_FINITE.value)[:, None]
    hopeless = (status == Status.INFEASIBLE.value)[:, None]

    def shaped(value: Tensor) -> Tensor:
        return value.reshape((*batch.shape, *value.shape[1:]))

    def result(value: Tensor, unit: Tensor) -> Tensor:
        return shaped((value * unit).masked_fill(broken, torch.nan))

    return Solution(
        h=result(h, units.h),
        m=result(m, units.m),
        w=result(apply(problem.B, h), units.w),
        x=result(apply(problem.C, m), units.x),
        xi=result(xi, units.x),
        objective=result(value.masked_fill(hopeless, torch.inf), units.objective).squeeze(-1),
        gap=shaped(gap),
        iterations=shaped(iterations),
        status=shaped(status),
        duals=tuple(map(shaped, duals)),
    )
