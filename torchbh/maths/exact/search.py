"""The order in which the stages are tried, and the record of the best that each problem has."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchbh.maths.exact import admm
from torchbh.maths.exact.active_set import ActiveSet
from torchbh.maths.exact.certificate import certify
from torchbh.maths.exact.feasibility import infeasible
from torchbh.maths.exact.interior import PRECISE, cold_start, interior_point, warm_start
from torchbh.maths.exact.polish import polish
from torchbh.maths.exact.problem import Point, Problem, put, take
from torchbh.maths.exact.space import Space
from torchbh.operators import is_identity
from torchbh.solution import Status


class Round(NamedTuple):
    """ADMM iterations between two checks."""

    iterations: int
    rho: float
    misfit: float = 0.0  # the polish is tried on problems that fit better than this


# A small rho finds the support soonest; a larger one then settles the duals.
DENSE_ROUNDS = (Round(14, 1.0, 0.1), Round(18, 2.0, 0.02), Round(28, 4.0, 0.005))
LAST_ROUND = Round(30, 8.0)  # sharpens the support for a smaller working set
MATRIX_FREE_ROUND = Round(50, 4.0)
WORKING_SETS = (0.42, 0.6, 1.0)  # columns of each dictionary, as shares of L, before all are used
# Multiplications in a Newton step of the batch. With few, the number of tensor operations sets the
# time: a step on all the columns then costs as much as a few ADMM iterations, and does far more.
SMALL_WORK, LARGE_WORK = 1e7, 1e8
CPU_GROUP = 128
TRIAL = 8  # problems that are polished first, to see whether the data are clean
REACHES = (1.0, 1e6)  # of cold starts. Short columns can put the optimum very far away.


class Search:
    """Runs a batch to its end. A problem leaves as soon as it has a status, and costs no more."""

    def __init__(
        self, problem: Problem, start: Point, finite: Tensor, max_iter: int, aim: float, bar: tqdm
    ) -> None:
        self.problem, self.max_iter, self.aim, self.bar = problem, max_iter, aim, bar
        self.latest = start
        self.best = Point(*(v.clone() for v in start))
        self.gap = torch.full_like(problem.y[:, 0], torch.inf)
        self.iterations = torch.zeros_like(finite, dtype=torch.long)
        self.status = torch.where(finite, Status.MAX_ITER.value, Status.NOT_FINITE.value)

    @torch.inference_mode()  # results are written into the ordinary tensors made above
    def run(self, *, warm: bool, projection: str, compiled: bool) -> None:
        if len(rows := self._open(~self.problem.y.any(-1))):  # y = 0 is solved by zero
            self._offer(rows, Point(*(torch.zeros_like(v[rows]) for v in self.latest)))
        if warm and len(rows := self._open()):
            self._offer(rows, take(self.latest, rows))
        if self.problem.matrix_free:
            self._matrix_free(projection, compiled)
        else:
            self._with_newton_steps(warm, projection, compiled)
            self.status[self._open()] = Status.STALLED.value

        # A problem that never got a feasible point returns its last iterate.
        uncertified = self.gap.isinf() & (self.status != Status.NOT_FINITE.value)
        if len(rows := uncertified.nonzero()[:, 0]):
            self._offer(rows, take(self.latest, rows))

    def _with_newton_steps(self, warm: bool, projection: str, compiled: bool) -> None:
        reaches: tuple[float | None, ...] = (None,) * warm + REACHES
        if self.problem.dense and (self.problem.lam is None or self._work() >= LARGE_WORK):
            self._dense(projection, compiled)
            reaches = (None, *REACHES)
        else:
            if self.problem.dense:  # small, and likely to be noisy and feasible
                self._interior_point(reach=reaches[0])
                reaches = reaches[1:]
            self._rule_out_infeasible()
        for reach in reaches:
            self._interior_point(reach=reach)

    def _dense(self, projection: str, compiled: bool) -> None:
        """ADMM finds the likely support, and with it either the answer or a small working set."""
        self.problem, spent, work = self.problem.factorised(), 0, self._work()
        rounds, shares = [*DENSE_ROUNDS, LAST_ROUND], [*WORKING_SETS]
        if work < LARGE_WORK:
            rounds, shares = (rounds[:1], []) if work < SMALL_WORK else (rounds[:-1], shares[1:])
        for plan in rounds:
            if not len(rows := self._open()):
                return
            problem, point = self._admm(rows, plan, spent, projection, compiled)
            if problem.sparse_h and plan.misfit:
                self._polish(rows, problem, point, plan)
            if spent == 0:
                self._rule_out_infeasible()
            spent += plan.iterations
        L, widest = self.problem.y.shape[-1], max(v.shape[-1] for v in self.latest[:2])
        for size in (math.ceil(share * L) + 4 for share in shares):
            if size < widest and self.problem.norm == "l1":
                self._interior_point(size=size)

    def _work(self) -> int:
        """About the multiplications in one Newton step of the batch, with dense maps."""
        (n, L), unknowns = self.problem.y.shape, sum(v.shape[-1] for v in self.latest[:2])
        return n * unknowns**2 * (L + unknowns // 3)

    def _matrix_free(self, projection: str, compiled: bool) -> None:
        """ADMM alone. The certificate of a general P is dear, so it is asked ever more rarely."""
        self.problem, spent, due = self.problem.factorised(), 0, 0
        while len(rows := self._open()):
            _, point = self._admm(rows, MATRIX_FREE_ROUND, spent, projection, compiled)
            if spent >= due or spent + MATRIX_FREE_ROUND.iterations >= self.max_iter:
                self._offer(rows, point)
                due = 0 if is_identity(self.problem.P) else spent * 5 // 4
            if spent == 0:
                self._rule_out_infeasible()
            spent += MATRIX_FREE_ROUND.iterations

    def _admm(
        self, rows: Tensor, plan: Round, spent: int, projection: str, compiled: bool
    ) -> tuple[Problem, Point]:
        problem, count = self.problem.select(rows), min(plan.iterations, self.max_iter - spent)
        start = take(self.latest, rows)
        point = admm.iterate(problem, start, count, plan.rho, projection, compiled=compiled)
        self._advance(rows, point, count)
        return problem, point

    def _open(self, among: Tensor | bool = True) -> Tensor:
        """The problems that have no status yet, and have iterations left."""
        unsettled = (self.status == Status.MAX_ITER.value) & (self.iterations < self.max_iter)
        if not self.bar.disable:
            self.bar.update(len(unsettled) - int(unsettled.sum()) - self.bar.n)
            self.bar.set_postfix(iterations=int(self.iterations.max()), gap=float(self.gap.max()))
        return (unsettled & among).nonzero()[:, 0]

    def _advance(self, rows: Tensor, point: Point, count: Tensor | int) -> None:
        put(self.latest, rows, point)
        self.iterations[rows] += count

    def _offer(self, rows: Tensor, candidate: Point) -> None:
        """Keep the candidates whose gap is the best so far."""
        point, gap = certify(self.problem.select(rows), candidate)
        certified = (gap <= self.problem.tol) & (self.status[rows] != Status.INFEASIBLE.value)
        better = (gap <= self.gap[rows]) & (point.h.sum(-1) + point.m.sum(-1)).isfinite()
        for kept, new in zip(self.best, point, strict=True):
            kept[rows] = torch.where(better[:, None], new, kept[rows])
        self.gap[rows] = torch.where(better, gap, self.gap[rows])
        self._settle(rows, certified, Status.CONVERGED)

    def _settle(self, rows: Tensor, where: Tensor, status: Status) -> None:
        """Boolean indexing would wait for the device."""
        self.status[rows] = self.status[rows].masked_fill(where, status.value)

    def _rule_out_infeasible(self) -> None:
        if len(rows := (self.status == Status.MAX_ITER.value).nonzero()[:, 0]):
            proved = infeasible(self.problem.select(rows), take(self.latest, rows))
            self._settle(rows, proved, Status.INFEASIBLE)

    def _polish(self, rows: Tensor, problem: Problem, point: Point, plan: Round) -> None:
        """The support is what the soft threshold lets through, or nearly does."""
        pull_h, pull_m = problem.pulls(point.a, point.b)
        h = (point.h * plan.rho / 2 + pull_h).abs() > 0.9
        m = (point.m * plan.rho / 2 + pull_m).abs() > 0.9
        sizes = torch.maximum(h.sum(-1), m.sum(-1))
        promising = (sizes <= problem.y.shape[-1] / 4) & (_misfit(problem, point) < plan.misfit)
        candidates = promising.nonzero()[:, 0]
        trial = TRIAL * (problem.lam is not None and len(candidates) > 4 * TRIAL)
        rest = candidates[trial:]
        # A CPU is quicker on groups that fit its cache, each as narrow as its own supports.
        groups = rest[sizes[rest].argsort()].split(CPU_GROUP) if rest.is_cpu else [rest]
        for number, chosen in enumerate([candidates[:trial], *groups]):
            if len(chosen):
                support, these = (h[chosen], m[chosen]), rows[chosen]
                self._offer(these, polish(problem.select(chosen), take(point, chosen), support))
                if number == 0 and not (self.status[these] == Status.CONVERGED.value).any():
                    return

    def _interior_point(self, *, size: float = math.inf, reach: float | None = None) -> None:
        """On `size` columns of each dictionary: cold if `reach` is given, else from `latest`."""
        if not len(rows := self._open()):
            return
        problem, latest = self.problem.select(rows), take(self.latest, rows)
        space = Space.around(problem, latest, size)
        for chunk in space.chunks():
            part, these = space.select(chunk), rows[chunk]
            start = cold_start(part, reach) if reach else warm_start(part, take(latest, chunk))
            budget = self.max_iter - self.iterations[these]
            point, steps = interior_point(part, start, budget, self.aim)
            self._advance(these, point, steps)
            self._offer(these, point)
            if self.aim < PRECISE:  # a gap of g still leaves the point up to sqrt(g) off
                self._offer(these, ActiveSet(part, point).optimum())


def _misfit(problem: Problem, point: Point) -> Tensor:
    """How far from tight the rows without slack are, on average."""
    p, q = problem.sides(point.h, point.m)
    return ((p * q - problem.y.abs()).abs() * (point.xi == 0)).mean(-1)
