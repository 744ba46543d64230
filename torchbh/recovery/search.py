"""Try each start on the problems that are left, keep the shortest description, and look for a
rival to it."""

import torch
from torch import Tensor

from torchbh.algebra.rows import put, take
from torchbh.plumbing.devices import chunk_bytes, require_memory
from torchbh.plumbing.progress import Progress
from torchbh.problem.pairs import Problems
from torchbh.problem.snapshots import SMALLER
from torchbh.recovery import blind, compressible, rivals, starts
from torchbh.recovery.explanation import Explanation, explained
from torchbh.recovery.noise import EXACT
from torchbh.recovery.scaling import normalised
from torchbh.recovery.support import FROM_AFAR, FULLEST, Plan, refined
from torchbh.recovery.verdict import NEAR, Doubt, Verdict, explains, judged

FAINT = 3e-4  # noise this faint may be an exact fit that was not reached, so the search goes on
REPEATS, SOUND = 2, 0.1  # so many more starts that end in one fit, with less noise, end the search
ROUNDS = 4  # of the search for a rival, each from a better fit that the last one found
# With so many faint entries in one frame, a gain can imitate the signal beyond this error.
FADING, LINEAR = 3, 0.04
DISTANT = 0.7  # a start nearer than this to a large fit would only lead back to it
ALIKE = 0.5  # the likeness of snapshots that say little more than one frame does
ARRAYS = 4  # of the size of a Jacobian, that a fit holds at once
# Multiplications in one step of a fit, up to which rivals are sought at random, every start is
# tried, and any.
SMALL_FIT, QUICK_FIT, SLOWEST_FIT = 2e6, 3e7, 5e9


def search(problems: Problems, finite: Tensor, bar: Progress | None) -> Verdict:
    doubt = torch.where(finite, Doubt.FEW.value, Doubt.NOT_FINITE.value)
    verdict = Verdict(Explanation.none(problems), problems.rest + torch.nan, doubt)
    waiting, order = problems.y.any(-1).nonzero()[:, 0], starts.in_order(problems)
    if compressible.applies(problems):
        floats = compressible.ARRAYS * (problems.C.width**2 + problems.y.shape[-1])
        for rows in _chunks(problems, waiting, floats):
            put(verdict, rows, compressible.judged(problems.select(rows)))
        # The snapshots may yet be exactly sparse, but to find out takes far longer.
        if _work(problems) > QUICK_FIT:
            order, waiting = starts.FEW, waiting[problems.likeness[waiting] < ALIKE]
        if _work(problems) > SLOWEST_FIT:
            return verdict
    for rows in _chunks(problems, waiting, ARRAYS * _floats(problems)):
        before = take(verdict, rows)
        found = Search(problems.select(rows), before.best.z).verdict(order)
        if problems.snapshots > 1:  # those that are alike share faults, which do not average out
            found.best.error.hypot_(found.best.noise.nan_to_num(0, 0) * problems.likeness[rows])
        # A compressible answer gives way only to a trusted fit that is worth more.
        worth = (found.best.error < before.best.error) | (before.doubt == Doubt.UNDETERMINED.value)
        taken = before.best.length.isinf() | ((found.doubt == Doubt.NONE.value) & worth)
        put(verdict, rows[taken], take(found, taken))
        if bar is not None:
            bar.finished(int(rows[-1]) + 1)
    return verdict


class Search:
    """`repeats` counts how often a start has led back to the best fit's support."""

    def __init__(self, problems: Problems, z: Tensor) -> None:
        self.problems, self.best = problems, Explanation.none(problems)._replace(z=z.clone())
        self.repeats = torch.zeros_like(self.best.faint)
        self.rows = torch.arange(len(z), device=z.device)
        self.found = [rivals.Candidates(self.rows[:0], z[:0], *[self.best.length[:0]] * 3)]

    def verdict(self, order: list[starts.Start]) -> Verdict:
        problems, best, rows = self.problems, self.best, self.rows
        for start in order:
            unexplained = ~explains(best) | (best.noise > SOUND)
            if len(these := rows[unexplained[rows]] if start.last_resort else rows):
                self._refine(these, start.find(problems.select(these), best.z[these]), start.plan)
            if not len(rows := rows[~self._settled()[rows]]):
                break
        related = rivals.are_possible(problems)
        rows = self.rows[explains(best) & related]
        for _ in range(ROUNDS):
            before = best.length.clone()
            for these in _chunks(problems, rows, ARRAYS * rivals.ATTEMPTS * _floats(problems)):
                self._challenge(these)
            rows = self.rows[best.length < before - rivals.MARGIN]
        best.vague[rows] = True  # a search that is still gaining has not failed
        one_frame = (problems.likeness > ALIKE) | (problems.snapshots == 1)
        fading = (best.faint >= FADING) & one_frame
        best.vague.logical_or_(related & (best.error > torch.where(fading, LINEAR, NEAR)))
        found = rivals.Candidates(*map(torch.cat, zip(*self.found, strict=True)))
        return judged(problems, best, *rivals.farthest(problems, best, found))

    def _challenge(self, rows: Tensor) -> None:
        """A large problem gets only the starts that are already a fair fit, and a distant one."""
        z = rivals.starts(self.problems.select(rows), self.best.z[rows])
        rows, z = rows.repeat_interleave(z.shape[1]), z.flatten(0, 1)
        if _work(self.problems) > SMALL_FIT:
            these = self.problems.select(rows)
            distance = these.distance(*(normalised(these, v) for v in (z, self.best.z[rows])))
            fair = blind.unexplained(these, z[:, None])[:, 0] < blind.PROMISING
            z[~(fair & (distance > DISTANT))] = torch.nan
        self._refine(rows, z, FROM_AFAR)

    def _refine(self, rows: Tensor, z: Tensor, plan: Plan) -> None:
        """A problem may come several times."""
        offered, best = z.isfinite().all(-1), self.best
        if not len(rows := rows[offered]):
            return
        found = explained(*refined(self.problems.select(rows), z[offered], plan))
        self.found.append(rivals.Candidates(rows, found.z, found.length, found.signs, found.saving))
        same = (found.support == best.support[rows]).all(-1)
        self.repeats.index_add_(0, rows, same.long())
        # Of two fits that count as equally exact, the closer is taken.
        score, so_far = (v.length + v.noise.clamp(max=1).log() for v in (found, best))
        better = rivals.largest(rows, so_far[rows].clamp(max=1e9) - score, len(so_far))
        better = better[better >= 0]
        self.repeats[rows[better]] *= same[better]
        put(best, rows[better], take(found, better))

    def _settled(self) -> Tensor:
        """Faint entries or outliers may be entries that a longer search finds."""
        best, sound = self.best, explains(self.best) & (self.best.noise >= FAINT)
        plain = (best.faint < 2) & ~best.outliers.any(-1)
        complete = ~best.vague & ~best.incomplete
        exact = explains(best) & (best.noise <= EXACT * self.problems.eps)
        exact &= ~(best.vague & best.outliers.any(-1))
        confirmed = (self.repeats >= REPEATS) & (best.noise < SOUND)
        return exact | (sound & (confirmed | (complete & (plain | (self.repeats > 0)))))


def _chunks(problems: Problems, rows: Tensor, floats: int) -> list[Tensor]:
    """Groups that fit in memory together, if each problem takes so many values."""
    if not len(rows):
        return []
    needed, device = floats * problems.y.itemsize, problems.y.device
    require_memory(needed, device, f"recover, on {problems.y.shape[-1]:,} measurements,", SMALLER)
    return list(rows.split(max(1, chunk_bytes(device) // needed)))


def _work(problems: Problems) -> int:
    rows, N = problems.C.matrices.shape[-2:]
    return problems.y.shape[-1] * rows * (N + problems.K)


def _floats(problems: Problems) -> int:
    """Of one problem's Jacobian, and of its products with the dictionaries."""
    (rows, N), S = problems.C.matrices.shape[-2:], problems.snapshots
    of_h = problems.K if problems.of_h.dense else min(problems.K, FULLEST * S * rows)
    of_m = N if problems.of_m.dense else min(N, FULLEST * rows)
    entries = (
        of_h + of_m if S > 1 or problems.of_h.dense or problems.of_m.dense else max(of_h, of_m)
    )
    return int(S * (rows + N + problems.K) * (entries + 16))
