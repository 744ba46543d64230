"""What a fit is worth: the length, in nats, of the description that it gives of y.

A measurement costs the log of its noise. An entry costs its value, to the precision that y gives
it, and its place if that was chosen. Fits are compared by that length, with one another and with
y written down as it is.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.vectors import probe, squares
from torchbh.problem.pairs import ZERO, Problems
from torchbh.recovery import accuracy
from torchbh.recovery.fit import Fit
from torchbh.recovery.noise import OUTLYING, Noise, fitted

OUTLIER_NATS = 2.6  # beyond what a measurement costs under noise of y's own size
MIXTURES = (0.02, 0.2, 0.5, 0.8, 0.98)  # shares of h in what may be missing
CROWDED, PROOF = 6, 4.0  # with fewer rows for each entry, noise needs so many more nats of proof
# No credit is given for noise below the first, as simple data are fitted exactly by chance. Fits
# with noise below the second are equally exact.
CREDITED, FINEST = 3e-4, 1e-6


class Explanation(NamedTuple):
    z: Tensor
    length: Tensor
    signs: Tensor  # the part of the length that says where t is wrong
    saving: Tensor  # over y as it is
    noise: Tensor
    outliers: Tensor
    incomplete: Tensor  # the residual looks like entries that were missed
    error: Tensor
    undetermined: Tensor
    vague: Tensor  # y leaves the pair wide open
    faint: Tensor  # how many entries stand only a little above the noise
    pattern: Tensor  # 1 for a white residual; otherwise the factor on each standard error
    contradicted: Tensor  # by y, is a prior that has a say
    # What `finish` needs, if the pair came from a search for its support:
    searched: Tensor
    support: Tensor
    floor: Tensor
    level: Tensor
    spreads: Tensor

    @classmethod
    def none(cls, problems: Problems) -> "Explanation":
        def each(value: float, *shape: int) -> Tensor:
            return torch.full((len(problems.y), *shape), value, device=problems.y.device)

        def real(value: float, *shape: int) -> Tensor:
            return problems.weights.new_full((len(problems.y), *shape), value)

        return cls(
            problems.rest.clone(),
            *(real(math.inf), real(0), real(0), real(math.inf)),
            outliers=torch.zeros_like(problems.counted),
            incomplete=each(False),
            error=real(math.inf),
            undetermined=torch.ones_like(problems.always),
            vague=each(True),
            faint=each(0),
            pattern=real(1),
            contradicted=each(False),
            searched=each(False),
            support=torch.zeros_like(problems.always),
            floor=real(1, 1),
            level=real(1, 1),
            spreads=real(1, 2),
        )


def explained(fit: Fit, noise: Noise) -> Explanation:
    problems = fit.problems
    lost = _lost(problems, noise)
    outliers = problems.counted & (lost | ~(fit.residual.abs() < OUTLYING * noise.deviation))
    inliers = problems.informative & ~outliers
    power, energy = (
        (problems.weights * squares(v) * inliers).sum(-1, True)
        for v in (problems.y, noise.deviation)
    )
    level = (energy / power).sqrt().nan_to_num(math.inf)

    def at_least(least: float) -> Tensor:
        return (noise.deviation * (least / level).clamp(min=1)).clamp(min=least)

    finest, signs = max(FINEST, problems.grain), _of_signs(fit)
    of_rows = torch.where(outliers, OUTLIER_NATS, at_least(finest).log() * inliers).sum(-1)
    length = _parts(fit) * of_rows + _of_entries(fit, inliers / at_least(finest)) + signs
    digits = (problems.y.abs() / at_least(CREDITED)).clamp(min=1).log() * _distinct(fit, inliers)
    saving = _parts(fit) * digits.sum(-1) - _of_entries(fit, inliers / at_least(CREDITED))
    coarser = (finest / level).clamp(min=1)
    spreads = problems.units * problems.precision.rsqrt()
    fields = (
        fit.z,
        length.nan_to_num(math.inf),
        signs,
        saving.nan_to_num(0),
        level[:, 0],
        outliers,
        _is_incomplete(fit, noise, coarser),
        *accuracy.assessed(fit, inliers, lost, level, coarser),
        *(torch.ones_like(inliers[:, 0]), fit.support, noise.floor, noise.level),
        torch.cat([v[:, :1] for v in problems.split(spreads)], -1),
    )
    return Explanation._make(fields)


def _parts(fit: Fit) -> int:
    """Real numbers in each value."""
    return 2 if fit.z.is_complex() else 1


def _of_entries(fit: Fit, root: Tensor) -> Tensor:
    """Under the noise that `root` makes white."""
    problems, away = fit.problems, (fit.z - fit.problems.rest).abs()
    precision = problems.precision
    size = torch.where(precision > 0, precision.rsqrt(), away)
    sharpness = problems.energies(squares(root * fit.x), squares(root * fit.w)).sqrt()
    value = (size * sharpness).nan_to_num().clamp(min=1).log()
    value = value + (precision * away.square()).log1p()  # a prior may itself be wrong
    place = ~problems.always * (math.log(fit.z.shape[-1]) - 1)
    return torch.where(fit.support, _parts(fit) * value + place, 0).sum(-1)


def _of_signs(fit: Fit) -> Tensor:
    """Phases are only a guess, and cost nothing. Snapshots repeat the signs of one w."""
    t = fit.problems.t
    if t is None or t.is_complex():
        return torch.zeros_like(fit.root[:, 0])
    counts = torch.stack([(fit.w * t > 0).sum(-1), (fit.w * t < 0).sum(-1)]).to(fit.root.dtype)
    nats = -torch.xlogy(counts, counts / counts.sum(0).clamp(min=1)).sum(0)
    return nats / fit.problems.snapshots


def _is_incomplete(fit: Fit, noise: Noise, coarser: Tensor) -> Tensor:
    """Entries missing from h leave a residual that goes as |x|, and those from m one as |w|.
    Noise of either kind goes otherwise."""
    problems, inexact = fit.problems, coarser[:, 0] == 1
    if any(v.dense or v.centre is not None for v in problems.beliefs) or not inexact.any():
        return torch.zeros_like(inexact)
    w, x = (squares(v) / squares(v).mean(-1, keepdim=True) for v in (fit.w, fit.x))
    shapes = [noise.deviation, *(((1 - share) * w + share * x).sqrt() for share in MIXTURES)]
    costs = fitted(problems, fit.residual, fit.leverage, torch.stack(shapes))[2]
    crowded = CROWDED * fit.support.sum(-1) > problems.informative.sum(-1)
    faint = (fit.support & (fit.significance < accuracy.FAINT)).sum(-1) >= accuracy.MANY
    return inexact & ((costs[1:].amin(0) < costs[0] + PROOF * crowded - 1) | (crowded & faint))


def _lost(problems: Problems, noise: Noise) -> Tensor:
    """The rows of snapshots that are drowned: their noise exceeds the others' signal."""
    y, deviation = (
        problems.by_snapshot(squares(v) * problems.counted).mean(-1, keepdim=True)
        for v in (problems.y, noise.deviation)
    )
    drowned = (deviation > y.median(1, keepdim=True).values) & (10 * deviation > y)
    return (
        (drowned & (problems.snapshots > 1)).expand_as(problems.by_snapshot(problems.y)).flatten(1)
    )


def _distinct(fit: Fit, rows: Tensor) -> Tensor:
    """Those of the rows that are no copy of another, for a copy proves nothing."""
    problems = fit.problems
    real, imaginary = probe(fit.z.shape[-1], 2, fit.root)
    # With real values, the two halves of a real signal's spectrum would look like copies.
    mixture = torch.complex(2 + real, imaginary) if fit.z.is_complex() else 2 + real
    w, x = problems.signals(torch.where(fit.support, mixture, problems.rest))
    sizes, order = ((w * x).abs() * rows).sort()
    steps = sizes.diff(prepend=torch.zeros_like(sizes[:, :1]))
    return torch.zeros_like(rows).scatter(-1, order, steps > ZERO * problems.eps * sizes)
