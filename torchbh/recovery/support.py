"""From a rough z to a fit: robust steps, between which entries leave and join the support."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.vectors import ranks, squares
from torchbh.problem.pairs import Problems
from torchbh.recovery import noise as noises
from torchbh.recovery.fit import Fit
from torchbh.recovery.noise import EXACT, Noise
from torchbh.recovery.scaling import to_centre

FULLEST = 0.5  # the most sparse entries, as a share of the measurements: more could fit anything
FIRST_FILL = 0.7  # of those, at the start, which leaves room for entries to join
FIRST_SIZE = 0.02  # of the largest entry: smaller ones of a rough z are its dust
BEYOND_CHANCE = 0.6  # standard errors above the largest that noise alone would show
WEAK_SHARE = 0.6  # alike columns take one another's significance, so only this share goes at once
GROWTH = 8  # a round adds at most one significant entry for this many in use
UNSEEN = 0.02  # a column with less of its energy on inliers is touched by outliers alone
SPREAD_GRID = 4  # steps to an octave: an estimate on a grid is constant under small changes of y


class Round(NamedTuple):
    steps: int
    least: float | None  # the significance that stays; None is what chance does not reach
    joining: int = 0  # entries in each snapshot that join whatever their significance


class Plan(NamedTuple):
    rounds: tuple[Round, ...]
    last_steps: int


# For a z that is exact already; for one with about the right support; and for any.
CHECK = Plan((), 0)
BRIEF = Plan((Round(2, None), Round(2, None)), 2)
THOROUGH = Plan(
    (
        *(Round(2, 1.0, 2), Round(2, 1.5, 3), Round(2, 2.0, 3), Round(2, 2.0, 3), Round(2, 2.5, 2)),
        *(Round(2, 3.0), Round(1, None), Round(1, None), Round(1, None)),
    ),
    3,
)
FROM_AFAR = Plan((Round(6, 1e-9), *THOROUGH.rounds[::2]), 3)  # at first no entry leaves
DENSE_STEPS = 14  # where there is no support to find


def refined(problems: Problems, z: Tensor, plan: Plan) -> tuple[Fit, Noise]:
    """The fit that a rough z leads to. Its `problems` hold any spread that was estimated."""
    z = to_centre(problems, z, rough=True)
    support = _first_support(problems, z, exact=plan is CHECK)
    z = torch.where(support, z, problems.rest)
    w, x = problems.signals(z)
    added = noises.added(problems)
    noise = noises.estimated(problems, problems.y - w * x, torch.zeros_like(w.real), added)
    if problems.of_h.dense and problems.of_m.dense and plan is not CHECK:
        z, noise = _steps(problems, z, support, noise, DENSE_STEPS, shaped=False)
        plan = Plan((), plan.last_steps)
    for number, (steps, least, joining) in enumerate(plan.rounds):
        z, noise = _steps(problems, z, support, noise, steps, shaped=number > 0)
        rounding = noise.deviation < EXACT * problems.eps * (problems.y.abs() + 1)
        solved = bool((rounding & (noise.weight > 0.5) | ~problems.counted).all())
        fit = Fit(problems, z, support, noise.root)
        support = _revised(fit, noise, *((None, 0) if solved else (least, joining)))
        z = torch.where(support, z, problems.rest)
        if solved:
            break
    z, noise = _steps(problems, z, support, noise, plan.last_steps, shaped=True)
    if any(belief.unmeasured for belief in problems.beliefs):
        problems = with_spreads(problems, spreads_of(problems, z))
        z, noise = _steps(problems, z, support, noise, plan.last_steps, shaped=True)
    return Fit(problems, z, support, noise.root), noise


def spreads_of(problems: Problems, z: Tensor) -> Tensor:
    """About the centres, (n, 2), in the caller's units. Of a fit that knew no spread, which
    errs on the wide side."""
    parts = problems.split((z - problems.rest) * problems.units)
    return on_grid(
        torch.cat([squares(v).mean(-1, True).sqrt() for v in parts], -1).clamp(min=1e-100)
    )


def with_spreads(problems: Problems, spreads: Tensor) -> Problems:
    """For the priors that left theirs open."""
    of_h, of_m = (
        belief._replace(precision=(units / spread).square()) if belief.unmeasured else belief
        for belief, units, spread in zip(
            problems.beliefs, problems.split(problems.units), spreads.split(1, -1), strict=True
        )
    )
    return problems._replace(of_h=of_h, of_m=of_m)


def on_grid(values: Tensor) -> Tensor:
    return ((values.detach().log2() * SPREAD_GRID).round() / SPREAD_GRID).exp2()


def chance(problems: Problems) -> float:
    """A significance that noise alone does not reach."""
    return math.sqrt(2 * math.log(problems.units.shape[-1])) + BEYOND_CHANCE


def _steps(
    problems: Problems, z: Tensor, support: Tensor, noise: Noise, count: int, *, shaped: bool
) -> tuple[Tensor, Noise]:
    """If `shaped`, the last step chooses the noise's shape anew."""
    for left in reversed(range(count)):
        fit = Fit(problems, z, support, noise.root)
        z = to_centre(problems, z + fit.solve(fit.descent))
        z = torch.where(z.isfinite().all(-1, True), z, fit.z)
        w, x = problems.signals(z)
        floor = None if shaped and left == min(1, count - 1) else noise.floor
        noise = noises.estimated(problems, problems.y - w * x, fit.leverage, floor)
    return z, noise


def _first_support(problems: Problems, z: Tensor, *, exact: bool) -> Tensor:
    parts = problems.split((z - problems.rest).abs())
    size = torch.cat([v / v.amax(-1, True) for v in parts], -1).nan_to_num() * ~problems.always
    least, share = (1e3 * problems.eps, 1.0) if exact else (FIRST_SIZE, FIRST_FILL)
    chosen = (size > least) & _among_first(problems, size, share)
    counted = problems.counted.to(size.dtype)
    return (chosen | problems.always) & (problems.energies(counted, counted) > 0)


def _among_first(problems: Problems, score: Tensor, share: float = 1.0) -> Tensor:
    """The sparse entries that there is room for, in the whole and in each snapshot."""
    rows, spent = (
        problems.informative,
        (problems.always & (problems.precision == 0)).sum(-1, keepdim=True),
    )
    score = torch.where(problems.always, -torch.inf, score)
    most = share * FULLEST * (rows.sum(-1, keepdim=True) - spent)
    room = ranks(score) < most.clamp(min=2)
    if problems.snapshots > 1:
        most = share * FULLEST * problems.by_snapshot(rows).sum(-1, keepdim=True)
        each = ranks(problems.by_snapshot(problems.split(score)[1])) < most.clamp(min=1)
        room[:, problems.K :] &= each.flatten(1)
    for belief, part, scores in zip(
        problems.beliefs, problems.split(room), problems.split(score), strict=True
    ):
        if belief.centre is not None and not belief.dense:  # most entries must hold the scale
            part &= ranks(scores) < FULLEST * scores.shape[-1]
    return room


def _revised(fit: Fit, noise: Noise, least: float | None, joining: int) -> Tensor:
    problems, support, significance = fit.problems, fit.support, fit.significance
    weak = support & ~problems.always & (significance < (least or chance(problems)))
    if joining:
        weak &= ranks(torch.where(weak, -significance, -torch.inf)) < WEAK_SHARE * weak.sum(
            -1, True
        )
    # Each signal keeps its largest entry, unless it has a centre.
    largest = [
        (v == v.amax(-1, True)) & (belief.centre is None)
        for v, belief in zip(problems.split(fit.z.abs()), problems.beliefs, strict=True)
    ]
    kept = support & (torch.cat(largest, -1) | ~weak)

    # A column that only outliers touch may be what they lack, as a reversed sensor's gain is.
    x, w = squares(fit.x), squares(fit.w)
    there = problems.energies(problems.counted * x, problems.counted * w)
    hidden = torch.zeros_like(support)
    if joining:
        hidden = problems.energies(noise.weight * x, noise.weight * w) < UNSEEN * there
    promise = torch.where(support | (there <= 0), -1, significance + 1e3 * hidden)
    rank, many = ranks(promise), problems.snapshots + support.sum(-1, True) // GROWTH
    wanted = (rank < joining * problems.snapshots) | hidden
    wanted |= (promise > chance(problems)) & (rank < many)
    room = _among_first(problems, torch.where(kept, torch.inf, promise))
    return kept | (wanted & (promise > 0) & room)
