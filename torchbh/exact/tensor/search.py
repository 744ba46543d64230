"""The order in which the stages are tried, and the record of the best that each problem has."""

import math

import torch
from torch import Tensor

from torchbh.algebra.rows import put, take
from torchbh.exact import admm, costs
from torchbh.exact.active_set import ActiveSet
from torchbh.exact.batch import Batch
from torchbh.exact.constants import NEARLY_IN, PENALTY_RATIO, PRECISE, REACHES, ROUNDS
from torchbh.exact.problem import Point, Problem
from torchbh.exact.report import report, rescaled
from torchbh.exact.space import Space
from torchbh.exact.tensor.certificate import certify
from torchbh.exact.tensor.feasibility import infeasible
from torchbh.exact.tensor.interior import cold_start, interior_point, mend_duals, warm_start
from torchbh.exact.tensor.polish import polish
from torchbh.operators import is_identity
from torchbh.plumbing import devices
from torchbh.plumbing.progress import Progress
from torchbh.solution import Solution, Status

WORKING_SETS = (0.42, 0.6, 1.0)  # columns of each dictionary, as shares of L, before all are used
ONE_WORKING_SET = (1.5,)
WORTH_A_POLISH = 0.5  # on a GPU, the share of the problems that must look promising
POLISH_BYTES = 64  # for each of a problem's L x L entries
MATRIX_FREE_STEPS, MATRIX_FREE_RHO = 50, 4.0  # of ADMM, between two checks


class Search:
    """Runs a batch to its end. A problem leaves as soon as it has a status, and costs no more."""

    def __init__(self, batch: Batch, bar: Progress | None) -> None:
        self.batch, self.bar, (self.problem, _, finite) = batch, bar, batch.scaled
        self.max_iter, (self.tol, self.aim) = batch.max_iter, batch.tolerances
        (n, L), (J, K), N = self.problem.y.shape, batch.P.shape[-2:], batch.C.shape[-1]
        self.latest = Point(*(self.problem.y.new_zeros(n, size) for size in (K, N, L, L, L, J)))
        if batch.start is not None:
            self.latest = rescaled(batch, batch.start)
        self.best = Point(*(v.clone() for v in self.latest))
        self.gap = torch.full_like(self.problem.y[:, 0], torch.inf)
        self.iterations = torch.zeros_like(finite, dtype=torch.long)
        self.status = torch.where(finite, Status.MAX_ITER.value, Status.NOT_FINITE.value)

    @classmethod
    def run(cls, batch: Batch, bar: Progress | None) -> Solution:
        search = cls(batch, bar)
        with torch.no_grad():
            search._settle_all()
            return report(batch, search.best, search.gap, search.iterations, search.status)

    @torch.inference_mode()  # results are written into the ordinary tensors made above
    def _settle_all(self) -> None:
        if len(rows := self._open(~self.problem.y.any(-1) | self.problem.centred)):
            self._offer(rows, take(self._cheapest(), rows))
        self._search()
        # A problem that never got a feasible point returns its last iterate.
        uncertified = self.gap.isinf() & (self.status != Status.NOT_FINITE.value)
        if len(rows := uncertified.nonzero()[:, 0]):
            self._offer(rows, take(self.latest, rows))

    def _search(self) -> None:
        warm = self.batch.start is not None
        if warm and len(rows := self._open()):
            self._offer(rows, take(self.latest, rows))
        if self.problem.matrix_free:
            return self._matrix_free()
        # ADMM's constants suit only the plain norms.
        suited = self.problem.dense and all(map(costs.is_even, self.problem.terms))
        if suited:
            self._on_likely_supports(ROUNDS[:1] if warm else ROUNDS)
        else:
            self._rule_out_infeasible()
        for reach in (None,) * (warm or suited) + REACHES:
            self._interior_point(reach=reach)
        self.status[self._open()] = Status.STALLED.value

    def _cheapest(self) -> Point:
        """The priors' centres, or zero. They solve y = 0, and all else that they satisfy."""
        problem, zero = self.problem, Point(*map(torch.zeros_like, self.latest))
        h = costs.centres(problem.terms[0], zero.g.shape[-1], problem.y)
        m = costs.centres(problem.terms[1], zero.m.shape[-1], problem.y)
        return zero._replace(h=h if is_identity(problem.P) else zero.h, m=m)

    def _on_likely_supports(self, rounds: tuple[tuple[int, float, float], ...]) -> None:
        """ADMM finds them, and with them either the answer or a small working set.

        On a GPU, arithmetic is cheap and launches are dear. There ADMM goes on only while the
        polish succeeds, and one generous working set takes the place of several.
        """
        self.problem, spent, thrifty = self.problem.factorised(), 0, not self.problem.y.is_cpu
        opened = len(self.gap) + 1
        for steps, rho, misfit in rounds:
            if not len(rows := self._open()):
                return
            if thrifty and spent and len(rows) >= opened:
                break
            opened = len(rows)
            problem, point = self._admm(rows, steps, rho, spent)
            if problem.sparse_h and costs.is_l1(problem.terms[1]) and misfit:
                self._polish(rows, problem, point, rho, misfit)
            if spent == 0:
                self._rule_out_infeasible()
            spent += steps
        L, widest = self.problem.y.shape[-1], max(v.shape[-1] for v in self.latest[:2])
        shares = ONE_WORKING_SET if thrifty else WORKING_SETS
        for size in (math.ceil(share * L) + 4 for share in shares):
            if size < widest and any(map(costs.is_l1, self.problem.terms)):
                self._interior_point(size=size)

    def _matrix_free(self) -> None:
        """ADMM alone. The certificate of a general P is dear, so it is asked ever more rarely."""
        self.problem, spent, due = self.problem.factorised(), 0, 0
        while len(rows := self._open()):
            _, point = self._admm(rows, MATRIX_FREE_STEPS, MATRIX_FREE_RHO, spent)
            if spent >= due or spent + MATRIX_FREE_STEPS >= self.max_iter:
                self._offer(rows, point)
                due = 0 if is_identity(self.problem.P) else spent * 5 // 4
            if spent == 0:
                self._rule_out_infeasible()
            spent += MATRIX_FREE_STEPS
            if self.bar is not None:
                self.bar.step(spent, float(self.gap.max()))

    def _admm(self, rows: Tensor, steps: int, rho: float, spent: int) -> tuple[Problem, Point]:
        problem, count = self.problem.select(rows), min(steps, self.max_iter - spent)
        point = admm.iterate(problem, take(self.latest, rows), count, rho, self.batch.projection)
        self._advance(rows, point, count)
        return problem, point

    def _open(self, among: Tensor | bool = True) -> Tensor:
        """The problems that have no status yet, and have iterations left."""
        unsettled = (self.status == Status.MAX_ITER.value) & (self.iterations < self.max_iter)
        if self.bar is not None:
            self.bar.finished(len(unsettled) - int(unsettled.sum()))
        return (unsettled & among).nonzero()[:, 0]

    def _advance(self, rows: Tensor, point: Point, count: Tensor | int) -> None:
        put(self.latest, rows, point)
        self.iterations[rows] += count

    def _offer(self, rows: Tensor, candidate: Point) -> None:
        """Keep the candidates whose gap is the best so far."""
        point, gap = certify(self.problem.select(rows), candidate, self.tol)
        certified = (gap <= self.tol) & (self.status[rows] != Status.INFEASIBLE.value)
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

    def _polish(
        self, rows: Tensor, problem: Problem, point: Point, rho: float, misfit: float
    ) -> None:
        """The support is what the soft threshold lets through, or nearly does."""
        h, m = (
            (z * rho / PENALTY_RATIO + pull).abs() > NEARLY_IN
            for z, pull in zip(point[:2], problem.pulls(point.a, point.b), strict=True)
        )
        sparse = torch.maximum(h.sum(-1), m.sum(-1)) <= problem.y.shape[-1] / 4
        promising = (sparse & (_misfit(problem, point) < misfit)).nonzero()[:, 0]
        if not problem.y.is_cpu and len(promising) < WORTH_A_POLISH * len(rows):
            return
        each = POLISH_BYTES * problem.y.shape[-1] ** 2
        together = max(1, devices.chunk_bytes(problem.y.device) // each)
        for chosen in promising.split(together) if len(promising) else ():
            support = h[chosen], m[chosen]
            self._offer(rows[chosen], polish(problem.select(chosen), take(point, chosen), support))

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
            point, steps = interior_point(part, start, budget, self.aim, self.bar)
            self._advance(these, point, steps)
            self._offer(these, point)
            if self.aim < PRECISE:  # a gap of g still leaves the point up to sqrt(g) off
                self._offer(these, ActiveSet(part, point).optimum())
            if size == math.inf and (self.status[these] == Status.MAX_ITER.value).any():
                self._offer(these, mend_duals(part, point))


def _misfit(problem: Problem, point: Point) -> Tensor:
    """How far from tight the rows without slack are, on average."""
    p, q = problem.sides(point.h, point.m)
    return ((p * q - problem.y.abs()).abs() * (point.xi == 0)).mean(-1)
