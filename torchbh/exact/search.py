"""The order in which the stages are tried, and the record of the best that each problem has."""

import math

import torch
from torch import Tensor
from tqdm import tqdm

from torchbh.exact import admm
from torchbh.exact.certificate import certify
from torchbh.exact.columns import working_set
from torchbh.exact.feasibility import infeasible
from torchbh.exact.interior import interior_point
from torchbh.exact.newton import Restricted, chunks
from torchbh.exact.polish import polish
from torchbh.exact.problem import Point, Problem, take
from torchbh.solution import Status

TUNE = dict(rounds=((20,1.), (15,2.), (25,4.)), sets=(0.6, 1.2), widest=0.25, misfit=0.1, edge=0.9)
CHECK_EVERY = 50  # iterations, for matrix-free problems


class Search:
    """Runs a batch to its end. A problem leaves as soon as it has a status, and costs no more."""

    def __init__(
        self, problem: Problem, start: Point, finite: Tensor, max_iter: int, bar: tqdm
    ) -> None:
        self.problem, self.max_iter, self.bar = problem, max_iter, bar
        self.latest = start
        self.best = Point(*(v.clone() for v in start))
        self.gap = torch.full_like(problem.y[:, 0], torch.inf)
        self.iterations = torch.zeros_like(finite, dtype=torch.long)
        self.status = torch.where(finite, Status.MAX_ITER.value, Status.NOT_FINITE.value)

    def run(self, *, warm: bool, projection: str, compiled: bool) -> None:
        problem = self.problem
        blank = self._open(~problem.y.any(-1))
        if len(blank):  # y = 0 is solved by zero
            self._offer(blank, Point(*(torch.zeros_like(v[blank]) for v in self.latest)))
        if warm and len(rows := self._open()):
            self._offer(rows, take(self.latest, rows))

        rounds = TUNE["rounds"] if problem.dense else [(CHECK_EVERY, 1.0)] * (self.max_iter // CHECK_EVERY + 1)
        spent = 0
        for count, rho in rounds:
            if not len(rows := self._open()):
                break
            count, part = min(count, self.max_iter - spent), problem.select(rows)
            point = admm.iterate(
                part, take(self.latest, rows), count, rho, projection=projection, compiled=compiled
            )
            self._advance(rows, point, count)
            if not problem.dense:
                self._offer(rows, point)
            elif problem.sparse_h:
                self._polish_early(rows, part, point, rho)
            if spent == 0 and not problem.dense:
                self._rule_out_infeasible()
            spent += count

        if problem.dense:
            self._rule_out_infeasible()
            L, widest = problem.y.shape[-1], max(problem.B.shape[-1], problem.C.shape[-1])
            sizes = [math.ceil(share * L) + 4 for share in TUNE["sets"]]
            for size in [size for size in sizes if size < widest and problem.norm == "l1"]:
                self._finish(size, warm=True)
            self._finish(widest, warm=True)
            self._finish(widest, warm=False)
            self.status[self._open()] = Status.STALLED.value

        uncertified = self.gap.isinf() & (self.status != Status.NOT_FINITE.value)
        if len(rows := uncertified.nonzero()[:, 0]):
            self._offer(rows, take(self.latest, rows))

    def _open(self, among: Tensor | bool = True) -> Tensor:
        """The problems that have no status yet, and have iterations left."""
        unsettled = (self.status == Status.MAX_ITER.value) & (self.iterations < self.max_iter)
        if not self.bar.disable:
            self.bar.update(len(unsettled) - int(unsettled.sum()) - self.bar.n)
            self.bar.set_postfix(iterations=int(self.iterations.max()), gap=float(self.gap.max()))
        return (unsettled & among).nonzero()[:, 0]

    def _advance(self, rows: Tensor, point: Point, count: Tensor | int) -> None:
        for kept, new in zip(self.latest, point, strict=True):
            kept[rows] = new
        self.iterations[rows] += count

    def _offer(self, rows: Tensor, candidate: Point, *, prefer: bool = False) -> None:
        """Keep the candidates whose gap is the best so far or, if preferred, good enough."""
        point, gap = certify(self.problem.select(rows), candidate)
        certified = (gap <= self.problem.tol) & (self.status[rows] != Status.INFEASIBLE.value)
        better = (gap <= self.gap[rows]) & (point.h.sum(-1) + point.m.sum(-1)).isfinite()
        chosen = (better | certified if prefer else better).nonzero()[:, 0]
        for kept, new in zip((*self.best, self.gap), (*point, gap), strict=True):
            kept[rows[chosen]] = new[chosen]
        self.status[rows[certified]] = Status.CONVERGED.value

    def _rule_out_infeasible(self) -> None:
        if len(rows := self._open()):
            proved = infeasible(self.problem.select(rows), take(self.latest, rows))
            self.status[rows[proved]] = Status.INFEASIBLE.value

    def _polish_early(self, rows: Tensor, problem: Problem, point: Point, rho: float) -> None:
        """ADMM's duals are at their bound on the support well before its values settle."""
        pulls = problem.pulls(point.a, point.b)
        h, m = ((z * rho / 2 + pull).abs() > TUNE["edge"] for z, pull in zip(point, pulls, strict=False))
        width = torch.maximum(h.sum(-1), m.sum(-1))
        small = width <= TUNE["widest"] * problem.y.shape[-1]
        self._polish(rows, point, (h, m), small & (_misfit(problem, point) < TUNE["misfit"]), torch.float32)

    def _polish(
        self,
        rows: Tensor,
        point: Point,
        support: tuple[Tensor, Tensor],
        promising: Tensor,
        dtype: torch.dtype,
    ) -> None:
        if len(chosen := promising.nonzero()[:, 0]):
            rows, support = rows[chosen], (support[0][chosen], support[1][chosen])
            polished = polish(self.problem.select(rows), take(point, chosen), support, dtype)
            self._offer(rows, polished, prefer=True)

    def _finish(self, size: int, *, warm: bool) -> None:
        """The interior-point method on `size` columns of each dictionary, then the polish."""
        if not len(rows := self._open()):
            return
        problem, start = self.problem.select(rows), take(self.latest, rows)
        space = Restricted(problem, *working_set(problem, start, size))
        for chunk in chunks(space):
            part, these = space.select(chunk), rows[chunk]
            budget = self.max_iter - self.iterations[these]
            point, steps = interior_point(part, take(start, chunk), budget, warm=warm)
            self._advance(these, point, steps)
            self._offer(these, point)

            noise = max(problem.tol, 1e-10) ** 0.5 / 10
            h, m, xi = (z.abs() > noise for z in point[:3])
            point = point._replace(xi=point.xi * xi)
            determined = h.sum(-1) + m.sum(-1) + xi.sum(-1) <= problem.y.shape[-1] + 1
            promising = determined & (_misfit(part.problem, point) < noise)
            self._polish(these, point, (h, m), promising, torch.float64)


def _misfit(problem: Problem, point: Point) -> Tensor:
    """How far from tight the rows without slack are, on average."""
    p, q = problem.sides(point.h, point.m)
    return ((p * q - problem.y.abs()).abs() * (point.xi == 0)).mean(-1)
