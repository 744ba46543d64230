"""The search for another answer: a pair far from the best, whose description is about as short."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.systems import conjugate_gradients
from torchbh.algebra.vectors import probe, ranks, squares
from torchbh.problem.pairs import Problems
from torchbh.problem.snapshots import Dictionary
from torchbh.recovery.accuracy import MOST_ERROR
from torchbh.recovery.explanation import FINEST, Explanation
from torchbh.recovery.scaling import normalised

# A rival may be longer by so many nats, and by this share of the digits of the entries that were
# chosen: the more a search had to choose, the likelier it is to have missed a shorter pair.
MARGIN, SHARE = 8.0, 0.3
# A distant pair that saves this share of what the best does is a rival too, even to an exact fit:
# y is then nearly a product in many ways, and no search has seen them all.
NEARLY = 0.875
SWAPPED = 0.9  # the correlation of another pair's w with our x, from which they changed places
SAME = 1e-4  # a distance within which two fits are one
JOLTS = (0.5, 2.0, 8.0, 8.0, 8.0)  # of the narrower factor, in units of its own size
KEPT = (0.25, 0.5)  # shares of the entries of m
ATTEMPTS = 5 + len(JOLTS) + len(KEPT)
SOLVING_STEPS = 20  # of conjugate gradients, for one factor when the other is given
PROBED = 512  # the most columns of each dictionary that are compared
UNUSUAL, SLACK = 1.5, 5.0  # times the overlap that chance gives, and nats beyond that


class Candidates(NamedTuple):
    """Fits that were found, any number for each problem."""

    rows: Tensor
    z: Tensor
    length: Tensor
    signs: Tensor
    saving: Tensor


def are_possible(problems: Problems) -> Tensor:
    """Unless B and C are plainly unrelated, as random ones are. Then their columns, and their
    columns' products, overlap no more than if the rows of C were shuffled. Snapshots are too
    short to tell."""
    single = torch.complex64 if problems.y.is_complex() else torch.float32
    B, C = (A.matrices[:, 0, :, :PROBED].to(single) for A in (problems.B, problems.C))
    shuffled = C[:, probe(C.shape[1], 1, problems.weights)[0].argsort()]
    related = (_overlaps(B, C) > UNUSUAL * _overlaps(B, shuffled) + SLACK).any(0)
    return (related | problems.B.is_diagonal | (problems.snapshots > 1)).expand(len(problems.y))


def _overlaps(B: Tensor, C: Tensor) -> Tensor:
    """The largest and the total, in nats: between columns, and of one product with all others."""
    i, j = B.shape[-1] // 2, C.shape[-1] // 2
    energies = squares(B).mT @ squares(C)
    products = squares((B.mH * (B[..., i] * C[..., j])[:, None]) @ C.conj())
    products = (products / (energies * energies[:, i, j, None, None])).nan_to_num(0, 0)
    products[:, i, j] = 0
    shares = [
        v.flatten(1).clamp(max=1 - 1e-6) for v in (squares((B - B.mean(1, True)).mH @ C), products)
    ]
    found = [-(-v.amax(-1)).log1p() for v in shares] + [v.sum(-1) for v in shares]
    return torch.stack(found) * B.shape[1] / 2


def starts(problems: Problems, z: Tensor) -> Tensor:
    """(n, attempts, size). Each changes one factor, and solves for the other: m moves along by
    one; it loses its smaller entries; w takes the place of x; or the narrower factor is jolted."""
    h, m = problems.split(z)
    h, m = h[:, None], problems.by_snapshot(m)
    pruned = [m * (ranks(m.abs()) < share * m.count_nonzero(-1)[..., None]) for share in KEPT]
    changed = [[], pruned + [v.roll(step, -1) for v in (m, pruned[0]) for step in (1, -1)]]
    x = problems.C.times(m)
    changed[0].append(_solved(problems.B, torch.ones_like(x), x))
    side = int(problems.C.size < problems.B.size)
    one = (h, m)[side]
    noise = probe(one[0].numel(), 2 * len(JOLTS), problems.weights).view(2, -1, *one.shape[1:])
    noise = torch.complex(*noise) if z.is_complex() else noise[0]
    size = squares(one).mean((1, 2), keepdim=True).sqrt()
    changed[side] += [one + jolt * size * v for jolt, v in zip(JOLTS, noise, strict=True)]

    y, counted, pairs = problems.by_snapshot(problems.y), problems.by_snapshot(problems.counted), []
    for side, (own, other) in enumerate(((problems.B, problems.C), (problems.C, problems.B))):
        given = torch.stack(changed[side], 1)
        solved = _solved(other, own.times(given) * counted[:, None], y[:, None])
        pairs.append(torch.cat([v.flatten(2) for v in (given, solved)[:: 1 - 2 * side]], -1))
    return torch.cat(pairs, 1)


def _solved(A: Dictionary, slope: Tensor, target: Tensor) -> Tensor:
    """The least squares of `slope (A v) = target`."""

    def normal(v: Tensor) -> Tensor:
        return A.adjoint(squares(slope) * A.times(v))

    return conjugate_gradients(normal, A.adjoint(slope.conj() * target), SOLVING_STEPS)


def farthest(problems: Problems, best: Explanation, found: Candidates) -> tuple[Tensor, Tensor]:
    """Of the fits that are about as short as the best: its z, or NaN, and its distance.

    t may tell w from x. It rules out no other pair, for where y has several the search is likely
    to have missed one that agrees with t.
    """
    digits = -best.noise.clamp(FINEST, 1).log() * (2 if best.z.is_complex() else 1)
    margin = MARGIN * best.pattern.square() + SHARE * digits * (
        best.support & ~problems.always
    ).sum(-1)
    longer = found.length - (best.length + margin)[found.rows]
    signs = (found.signs - best.signs[found.rows]).relu()
    brief, saves = longer < signs, found.saving > NEARLY * best.saving[found.rows].relu()
    near = (brief | saves) & (found.z != best.z[found.rows]).any(-1)
    if not near.any():
        return best.z + torch.nan, torch.zeros_like(best.error)
    rows, these = found.rows[near], problems.select(found.rows[near])
    z, ours = normalised(these, found.z[near]), normalised(these, best.z[rows])
    distance = these.distance(*(v * ~best.undetermined[rows] for v in (z, ours))).nan_to_num(0, 1)
    w, x = these.signals(z)[0], these.signals(ours)[1]
    swapped = torch.linalg.vecdot(w, x).abs() > SWAPPED * w.norm(dim=-1) * x.norm(dim=-1)
    apart = distance > torch.where(brief[near], SAME, MOST_ERROR)
    distance = distance * apart * ~(swapped & (longer[near] > 0))
    place = largest(rows, distance, len(best.z))
    return z[place].where(place[:, None] >= 0, torch.nan), distance[place] * (place >= 0)


def largest(rows: Tensor, score: Tensor, count: int) -> Tensor:
    """For each of `count` problems, the place of its largest score above zero, or -1."""
    score = score.nan_to_num(0)
    most = score.new_zeros(count).scatter_reduce(0, rows, score, "amax")
    places = torch.arange(len(rows), device=rows.device).where(
        (score == most[rows]) & (score > 0), -1
    )
    return rows.new_full((count,), -1).scatter_reduce(0, rows, places, "amax")
