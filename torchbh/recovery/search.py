"""Try each start on the problems that are left, and keep the best fit of each."""

import torch
from torch import Tensor

from torchbh.algebra.rows import put, take
from torchbh.plumbing.devices import chunk_bytes, require_memory
from torchbh.plumbing.progress import Progress
from torchbh.recovery import compressible, starts
from torchbh.recovery.ambiguity import likeness
from torchbh.recovery.doubts import Doubt
from torchbh.recovery.noise import EXACT
from torchbh.recovery.problem import Problems
from torchbh.recovery.support import FULLEST, refined
from torchbh.recovery.verdict import ALIKE, Verdict, judge

FAINT = 3e-4  # noise this faint may be an exact fit that was not reached, so the search goes on
REPEATS, SOUND = 2, 0.1  # so many more starts that end in one fit, with less noise, end the search
TRUST_IS_WORTH = 5.0  # nats: of two fits that describe y about as briefly, the trusted one is taken
ARRAYS = 4  # of the size of a Jacobian, that a fit holds at once
# Multiplications in one step of a fit, up to which every start is tried, and any.
QUICK_FIT, SLOWEST_FIT = 3e7, 5e9


def search(problems: Problems, finite: Tensor, bar: Progress | None) -> Verdict:
    """A problem leaves once it is settled. Until then it keeps its shortest description."""
    best, waiting = Verdict.none(problems, finite), problems.y.any(-1).nonzero()[:, 0]
    order = starts.in_order(problems)
    if compressible.applies(problems):
        floats = compressible.ARRAYS * (problems.C.width**2 + problems.y.shape[-1])
        for rows in _chunks(problems, waiting, floats):
            put(best, rows, compressible.judged(problems.select(rows)))
        # The snapshots may yet be exactly sparse, but to find out takes far longer.
        rows_each, N = problems.C.matrices.shape[-2:]
        work = problems.y.shape[-1] * rows_each * (N + problems.K)
        if work > QUICK_FIT:
            order, waiting = starts.FEW, waiting[likeness(problems)[waiting] < ALIKE]
        if work > SLOWEST_FIT or not len(waiting):
            return best
    for rows in _chunks(problems, waiting, ARRAYS * _floats(problems)):
        last, repeats = rows[-1:], torch.zeros_like(best.doubt)
        for start in order:
            unexplained = ((best.doubt == Doubt.UNEXPLAINED.value) | (best.noise > SOUND))[rows]
            _attempt(
                problems, best, rows[unexplained] if start.last_resort else rows, start, repeats
            )
            if not len(rows := rows[~_settled(problems, best, repeats)[rows]]):
                break
        if bar is not None:
            bar.finished(int(last) + 1)
    return best


def _chunks(problems: Problems, rows: Tensor, floats: int) -> list[Tensor]:
    """Groups that fit in memory together, if each problem takes so many values."""
    needed, device = floats * problems.y.itemsize, problems.y.device
    remedy = "use fewer, cut them into snapshots with operators.BlockDiagonal, or use solve"
    require_memory(needed, device, f"recover, on {problems.y.shape[-1]:,} measurements,", remedy)
    return list(rows.split(max(1, chunk_bytes(device) // needed))) if len(rows) else []


def _attempt(
    problems: Problems, best: Verdict, rows: Tensor, start: starts.Start, repeats: Tensor
) -> None:
    """`repeats` counts how often a start has led back to the best fit's support."""
    if not len(rows):
        return
    z = start.find(problems.select(rows), best.z[rows])
    if not len(offered := z.isfinite().all(-1).nonzero()[:, 0]):
        return
    rows = rows[offered]
    found = judge(*refined(problems.select(rows), z[offered], start.plan))
    trusted = found.doubt == Doubt.NONE.value
    cost = torch.where(trusted & (found.noise <= EXACT * problems.eps), -torch.inf, found.cost)
    cost = cost - TRUST_IS_WORTH * trusted
    # A compressible answer gives way only to a trusted fit that is worth more.
    worth = (found.error < best.error[rows]) | (best.doubt[rows] == Doubt.IMITATED.value)
    allowed = best.searched[rows] | best.cost[rows].isinf() | (trusted & worth)
    better = ((cost < best.cost[rows]) & allowed).nonzero()[:, 0]
    same = (found.support == best.support[rows]).all(-1)
    repeats[rows] += same
    repeats[rows[better]] *= same[better]
    put(best, rows[better], take(found, better))


def _settled(problems: Problems, best: Verdict, repeats: Tensor) -> Tensor:
    """Trusted; or fitted exactly by one of several pairs; or found again and again."""
    exact = best.noise <= EXACT * problems.eps
    trusted = (best.doubt == Doubt.NONE.value) & best.searched & (exact | (best.noise >= FAINT))
    trusted &= ~best.provisional | (repeats > 0)
    confirmed = (repeats >= REPEATS) & (best.noise < SOUND) & (best.noise >= FAINT)
    return trusted | confirmed | (exact & (best.doubt == Doubt.FACTORISATIONS.value))


def _floats(problems: Problems) -> int:
    """Of one problem's Jacobian, and of its products with the dictionaries."""
    (rows, N), S = problems.C.matrices.shape[-2:], problems.snapshots
    of_h = problems.K if problems.of_h.dense else min(problems.K, FULLEST * S * rows)
    of_m = N if problems.of_m.dense else min(N, FULLEST * rows)
    entries = (
        of_h + of_m if S > 1 or problems.of_h.dense or problems.of_m.dense else max(of_h, of_m)
    )
    return int(S * (rows + N + problems.K) * (entries + 16))
