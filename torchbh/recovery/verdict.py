"""What a fit is worth: how briefly it describes y, how far off it may be, and what to doubt.

Each rule is a function that says what it guards against. Their constants were set on problems
that the benchmarks leave out.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.vectors import probe, squares
from torchbh.recovery import accuracy, ambiguity
from torchbh.recovery.doubts import Doubt
from torchbh.recovery.fit import Fit
from torchbh.recovery.noise import EXACT, OUTLYING, Noise, fitted, unshrunk
from torchbh.recovery.problem import ZERO, Problems

MOST_NOISE, MOST_OUTLIERS, MOST_ERROR = 0.3, 0.25, 0.3
NOISE_FOR_EACH = 0.017  # measurement per entry: with few, a wrong pair fits that well too
ONE_SIDED = 2.0  # times as much, if at most one factor has entries to choose
FRAILEST, FAINTEST = 0.15, 1e-6  # the error allowed on unit columns, at no less than that noise
CROWDED = 6  # measurements for each entry: with fewer, missed entries pass for noise more easily
FAINT, MANY_FAINT = 10, 4  # so many entries, under so many standard errors, suggest fainter ones
SMALL, SMALL_SHARE = 0.05, 0.25  # likewise so many under this share of the largest, if that share
GAP = 1e4  # standard errors: if every entry has them, no tail reaches down to the noise
DOUBT_GIVEN, PROOF_ASKED = 1.0, 3.0  # in nats, that the residual is noise; the second if crowded
NARROW = 8  # measurements for each column, with which a dictionary can hide no entry
DISTINCT = 0.25  # real frames gave wrong fits up to 0.16, and right ones from 0.35
WHITE, LAGS = 2.5, (1, 2, 4)  # standard errors that the residual's autocorrelation may show
LINEAR = 0.03  # an error up to which the covariance holds where a gain can be imitated
ALIKE, SAME = 0.5, 0.999  # mean squared correlations between snapshots, if noisy and if exact
LOCAL = 5.0  # a fourth moment, against 3 for Gaussian values, above which a signal fills few rows
ALONE = 0.999  # the leverage of a row that nothing else checks
ONE_IN_FOUR = 0.24  # of the rows against t, spent on an entry that may only be fitting them
AGAINST = 9.0  # times the cost that a prior expects
MIXTURES = (0.02, 0.2, 0.5, 0.8, 0.98)  # shares of h in what may be missing
INLIER_NATS, OUTLIER_NATS = 1.4, 4.0  # to describe a row, beside the log of its deviation


class Needs(NamedTuple):
    """Measurements: for each entry that was chosen, for each that was given, and to spare."""

    chosen: float
    given: float
    spare: int


IF_EXACT, IF_NOISY = Needs(1.5, 1.0, 3), Needs(3.0, 1.4, 12)


class Verdict(NamedTuple):
    z: Tensor
    cost: Tensor  # the length of y's description, in nats
    error: Tensor
    noise: Tensor
    outliers: Tensor
    doubt: Tensor
    provisional: Tensor  # a tail or outliers may be entries that a longer search finds
    # What `finish` needs, if the pair came from a search for its support:
    searched: Tensor
    support: Tensor
    floor: Tensor
    level: Tensor
    spreads: Tensor

    @classmethod
    def none(cls, problems: Problems, finite: Tensor) -> "Verdict":
        """Before anything is found."""
        unknown, one = (
            torch.full_like(problems.weights[:, 0], torch.inf),
            problems.weights[:, :1] * 0 + 1,
        )
        return cls(
            *(problems.rest.clone(), unknown, unknown.clone(), unknown.clone()),
            outliers=torch.zeros_like(problems.counted),
            doubt=torch.where(finite, Doubt.FEW.value, Doubt.NOT_FINITE.value),
            provisional=torch.zeros_like(finite),
            searched=torch.zeros_like(finite),
            support=torch.zeros_like(problems.always),
            floor=one,
            level=one.clone(),
            spreads=one.repeat(1, 2),
        )


class Findings:
    """What the rules look at."""

    def __init__(self, fit: Fit, noise: Noise) -> None:
        self.fit, self.noise, self.problems = fit, noise, fit.problems
        problems, informative = fit.problems, fit.problems.informative
        self.outliers = problems.counted & ~(fit.residual.abs() < OUTLYING * noise.deviation)
        self.inliers, self.chosen = informative & ~self.outliers, fit.support & ~problems.always
        self.rows, self.entries = self.inliers.sum(-1), fit.support.sum(-1)
        power, energy = (
            (problems.weights * squares(v) * self.inliers).sum(-1)
            for v in (problems.y, noise.deviation)
        )
        self.level = (energy / power).sqrt().nan_to_num(math.inf)
        self.exact = self.level < EXACT * problems.eps
        self.all_exact = bool(self.exact.all())  # which spares the rules for noise

    @functools.cached_property
    def faint(self) -> Tensor:
        """How many entries stand only a little above the noise."""
        return (self.chosen & (self.fit.significance < FAINT)).sum(-1)

    @functools.cached_property
    def is_noise(self) -> Tensor:
        """Whether the residual is noise, and not entries that were missed.

        Entries missing from h leave a residual that goes as |x|, and those from m one as |w|.
        Noise of either kind goes otherwise, and the ratio of their likelihoods is the evidence.
        """
        fit, beliefs = self.fit, self.problems.beliefs
        if self.all_exact or all(belief.dense for belief in beliefs):
            return torch.ones_like(self.exact)
        w, x = (squares(v) / squares(v).mean(-1, keepdim=True) for v in (fit.w, fit.x))
        shares = [0.0] if beliefs[0].dense else [1.0] if beliefs[1].dense else MIXTURES
        mixtures = [((1 - share) * w + share * x).sqrt() for share in shares]
        shapes = torch.stack([self.noise.deviation, *mixtures])
        costs = fitted(self.problems, fit.residual, fit.leverage, shapes)[2]
        evidence = costs[1:].amin(0) - costs[0]
        crowded = (evidence > PROOF_ASKED) & (self.faint < MANY_FAINT)
        filled = (LOCAL / torch.maximum(w.square().mean(-1), x.square().mean(-1))).clamp(max=1)
        filled = torch.where(self.level > LINEAR, filled, 1)
        found = torch.where(
            filled * self.rows < CROWDED * self.entries, crowded, evidence > -DOUBT_GIVEN
        )
        return found | self.exact | (self.level < self.problems.grain)

    @functools.cached_property
    def has_tail(self) -> Tensor:
        """Whether the signal may go on below the noise, as a compressible one does."""
        fit, many = self.fit, MANY_FAINT * self.problems.snapshots**0.5
        sizes = self.problems.split((fit.z - self.problems.rest).abs())
        small = (self.chosen & torch.cat([v < SMALL * v.amax(-1, True) for v in sizes], -1)).sum(-1)
        fades = (small >= many) & (small >= SMALL_SHARE * self.chosen.sum(-1))
        fades &= (self.chosen & (fit.significance < GAP)).any(-1)
        return fades | (~self.exact & (~self.is_noise | (self.faint >= many)))

    @functools.cached_property
    def is_white(self) -> Tensor:
        """Whether neighbouring rows have independent residuals, as the covariance assumes."""
        if self.all_exact:
            return self.exact
        white = unshrunk(self.fit.residual * self.fit.root, self.fit.leverage) * self.inliers
        white = self.problems.by_snapshot(white)
        lagged = [(white[..., lag:] * white[..., :-lag].conj()).sum((1, 2)).abs() for lag in LAGS]
        lagged.append((white[:, 1:] * white[:, :-1].conj()).sum((1, 2)).abs())  # between snapshots
        correlation = torch.stack(lagged).amax(0) / squares(white).sum((1, 2))
        # The fit itself takes some smooth or some rough part out of the residual.
        return self.exact | (correlation < WHITE / self.rows.sqrt() + self.entries / self.rows / 2)

    @property
    def whole(self) -> list[bool]:
        """Whether h, and m, could have all their entries in use."""
        problems = self.problems
        pairs = zip(problems.beliefs, problems[:2], strict=True)
        return [belief.dense or NARROW * A.size <= problems.y.shape[-1] for belief, A in pairs]

    @functools.cached_property
    def widened(self) -> Tensor:
        """The support, and what noise may hide: the likeliest entries, or all of a few."""
        fit = self.fit
        if self.all_exact:
            return fit.support
        parts = zip(self.problems.split(fit.significance * ~fit.support), self.whole, strict=True)
        more = torch.cat([(v > 0) & (whole | (v == v.amax(-1, True))) for v, whole in parts], -1)
        return fit.support | (more & ~self.exact[:, None])

    @functools.cached_property
    def error(self) -> Tensor:
        """A tail is itself left out of the answer, and is about as large as the residual."""
        error = accuracy.expected_error(self.fit)
        return torch.where(self.has_tail, error.hypot(self.level), error).nan_to_num(math.inf)


def judge(fit: Fit, noise: Noise) -> Verdict:
    found, problems = Findings(fit, noise), fit.problems
    doubt = torch.full_like(found.entries, Doubt.NONE.value)
    for rule, cause in reversed(RULES):
        doubt = doubt.masked_fill(rule(found), cause.value)
    spreads = [
        torch.ones_like(noise.level) if v.stiffness is None else (units / v.stiffness.sqrt())[:, :1]
        for v, units in zip(problems.beliefs, problems.split(problems.units), strict=True)
    ]
    return Verdict(
        *(fit.z, _description_length(found), found.error, found.level, found.outliers, doubt),
        ~found.exact & (found.has_tail | found.outliers.any(-1)),
        *(
            torch.ones_like(found.exact),
            fit.support,
            noise.floor,
            noise.level,
            torch.cat(spreads, -1),
        ),
    )


def _description_length(found: Findings) -> Tensor:
    """To choose among fits: a row costs the log of its noise, and an entry its value and place."""
    fit, counts = found.fit, found.problems.informative | found.outliers
    of_rows = torch.where(found.outliers, OUTLIER_NATS, found.noise.deviation.log() + INLIER_NATS)
    of_entries = fit.significance.clamp(min=1, max=1e30).log() + found.chosen * (
        math.log(fit.z.shape[-1]) - 1
    )
    cost = torch.where(counts, of_rows, 0).sum(-1) + torch.where(fit.support, of_entries, 0).sum(-1)
    return cost.nan_to_num(math.inf)


def next_to_nothing(found: Findings) -> Tensor:
    """A handful of values is fitted by anything, so that no other cause applies."""
    return _distinct(found, found.problems.informative) < 2 * IF_EXACT.spare


def nothing_fits(found: Findings) -> Tensor:
    """With so much left over, it would be idle to ask what else fits as well."""
    return ~(found.level <= MOST_NOISE)


def too_noisy(found: Findings) -> Tensor:
    """A wrong pair leaves a residual too, and the more entries it has, the smaller."""
    for_each = NOISE_FOR_EACH * (ONE_SIDED if any(found.whole) else 1)
    return ~(found.level <= for_each * found.rows / found.entries)


def too_many_outliers(found: Findings) -> Tensor:
    """A pair that fits only a part of y may be the wrong one."""
    return found.outliers.sum(-1) > MOST_OUTLIERS * found.problems.informative.sum(-1)


def entries_are_missing(found: Findings) -> Tensor:
    """What one factor lacks, the other can make up for with wrong entries. It cannot if it has no
    entries to choose, and then a tail only adds to the error."""
    return ~found.is_noise & (not any(found.whole))


def too_few_measurements(found: Findings) -> Tensor:
    """With as many entries as measurements any y is fitted, and choosing them fits more still."""
    chosen = found.chosen.sum(-1)
    exact, noisy = (
        v.chosen * chosen + v.given * (found.entries - chosen) + v.spare
        for v in (IF_EXACT, IF_NOISY)
    )
    return _distinct(found, found.inliers) < torch.where(found.exact, exact, noisy)


def other_factorisations(found: Findings) -> Tensor:
    """However well one pair fits, it is not the answer if another fits as well."""
    return ambiguity.has_other_factorisations(found.problems, found.widened) & ~entry_is_unchecked(
        found
    )


def gain_is_another_signal(found: Findings) -> Tensor:
    """The search picks the gain that makes the signal look sparsest. Where the signal can imitate
    a change of gain, that is the true one only if the signal is truly sparse: with no tail, under
    slight white noise, and in snapshots that differ. The covariance does not show this."""
    suspect = found.has_tail | ~found.is_white | (found.error > LINEAR)
    if found.problems.snapshots > 1:
        suspect |= ambiguity.likeness(found.problems) > torch.where(found.exact, SAME, ALIKE)
    if len(rows := suspect.nonzero()[:, 0]):
        fit = Fit(
            found.problems.select(rows),
            found.fit.z[rows],
            found.widened[rows],
            found.fit.root[rows],
        )
        suspect[rows] = ambiguity.distinctness(fit) < DISTINCT
    return suspect


def too_uncertain(found: Findings) -> Tensor:
    """Columns that are alike, or that few rows touch, leave their entries open."""
    frailty = accuracy.frailty(found.fit) * (FAINTEST / found.level).clamp(min=1)
    return found.fit.singular | ~((frailty <= FRAILEST) & (found.error <= MOST_ERROR))


def entry_is_unchecked(found: Findings) -> Tensor:
    """An entry may only be fitting outliers: it rests on one measurement, or there are outliers
    and it rests on a few where w has not the sign of t."""
    fit, t = found.fit, found.problems.t
    given = found.entries > 2 * found.chosen.sum(-1)
    alone = (fit.leverage > ALONE).any(-1) & ~(
        given & found.exact & (fit.leverage < 1 - 1e-9).all(-1)
    )
    if t is None or t.is_complex():
        return alone
    against = fit.w * t
    against = against * against.sign().sum(-1, keepdim=True) < 0
    spent = (fit.leverage * against).sum(-1)
    return alone | (
        found.outliers.any(-1) & (spent > ALONE) & (spent > ONE_IN_FOUR * against.sum(-1))
    )


def factors_could_swap(found: Findings) -> Tensor:
    """`w x` is `x w`."""
    return ambiguity.could_swap(found.fit)


def against_the_prior(found: Findings) -> Tensor:
    """A prior that is too narrow holds the fit in the wrong place, and makes its error small.
    The cost that it expects is the share of its variance that y took away."""
    fit, against = found.fit, torch.zeros_like(found.exact)
    parts = (found.problems.split(v) for v in (fit.z, fit.standard_errors.square() * fit.support))
    for belief, z, variance in zip(found.problems.beliefs, *parts, strict=True):
        if belief.stiffness is not None and not belief.relative:
            left, cost = belief.stiffness * variance, belief.stiffness * squares(belief.away(z))
            excess = cost.sum(-1) / ((1 - left).sum(-1) + 1 / AGAINST)
            against |= (excess > AGAINST) & (excess * left.mean(-1) > 1)  # else it has no say
    return against


def _distinct(found: Findings, rows: Tensor) -> Tensor:
    """How many different measurements there are in these rows. A copy of a row proves nothing."""
    fit, problems = found.fit, found.problems
    real, imaginary = probe(fit.z.shape[-1], 2, fit.root)
    # With real values, the two halves of a real signal's spectrum would look like copies.
    mixture = torch.complex(2 + real, imaginary) if fit.z.is_complex() else 2 + real
    w, x = problems.signals(fit.support * mixture)
    sizes = ((w * x).abs() * rows).sort().values
    steps = sizes.diff(prepend=torch.zeros_like(sizes[:, :1]))
    return (steps > ZERO * problems.eps * sizes).sum(-1)


# The first that holds gives the cause.
RULES: tuple[tuple[Callable[[Findings], Tensor], Doubt], ...] = (
    (next_to_nothing, Doubt.FEW),
    (against_the_prior, Doubt.AGAINST_PRIOR),
    (nothing_fits, Doubt.UNEXPLAINED),
    (other_factorisations, Doubt.FACTORISATIONS),
    (gain_is_another_signal, Doubt.IMITATED),
    (too_noisy, Doubt.UNEXPLAINED),
    (too_many_outliers, Doubt.UNEXPLAINED),
    (entries_are_missing, Doubt.UNEXPLAINED),
    (too_few_measurements, Doubt.FEW),
    (too_uncertain, Doubt.UNDETERMINED),
    (entry_is_unchecked, Doubt.UNDETERMINED),
    (factors_could_swap, Doubt.UNDETERMINED),
)
