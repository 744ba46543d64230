"""What a fit is worth: how briefly it describes y, how far off it may be, and what to doubt."""

import enum
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.recovery.fit import OUTLYING, Fit, Noise, spreads
from torchbh.recovery.problem import Problems

EXACT = 1e3  # times the data's precision: noise below it is rounding
MOST_NOISE, MOST_OUTLIERS, MOST_ERROR = 0.3, 0.25, 0.15
NOISE_FOR_EACH = 0.017  # measurement per entry: with few, a wrong pair fits that well too
HIDDEN = 2.5  # standard errors: an entry this large may have been missed
FAINTEST = 1e-6  # noise that a pair must be able to stand, even if there is none
CROWDED = 6  # measurements for each entry: with fewer, missed entries pass for noise more easily
FAINT, MANY_FAINT = 10, 4  # so many entries, under so many standard errors, suggest fainter ones
DOUBT_GIVEN, PROOF_ASKED = 1.0, 3.0  # in nats, that the residual is noise; the second if crowded


class Doubt(enum.IntEnum):
    NONE = 0
    NOT_FINITE = 1
    FEW = 2
    UNEXPLAINED = 3
    UNDETERMINED = 4


CAUSES = {
    Doubt.NOT_FINITE: "the data hold NaN or infinity; mask those measurements",
    Doubt.FEW: (
        "too few measurements that are non-zero and distinct for the entries that they need; "
        "take more measurements or snapshots"
    ),
    Doubt.UNEXPLAINED: (
        "no sparse pair was found that explains y; the signals may not be sparse in B and C, or "
        "the measurements too few, or the noise or the wrong signs in t too many"
    ),
    Doubt.UNDETERMINED: (
        "y does not determine the pair, as another fits about as well; look for repeated columns, "
        "many zeros in y, or too few snapshots"
    ),
}


class Verdict(NamedTuple):
    z: Tensor
    cost: Tensor  # the length of y's description, in nats
    error: Tensor
    noise: Tensor
    outliers: Tensor
    doubt: Tensor


def judge(fit: Fit, noise: Noise) -> Verdict:
    problems, z, errors = fit.problems, fit.z, fit.standard_errors()
    outliers = problems.counted & ~(fit.residual.abs() < OUTLYING * noise.deviation)
    inliers, entries = problems.informative & ~outliers, fit.support.sum(-1)
    power = (problems.y.square() * inliers).sum(-1)
    level = ((noise.deviation.square() * inliers).sum(-1) / power).sqrt().nan_to_num(math.inf)
    exact = level < EXACT * problems.eps

    # A column that no counted row touches is beyond anyone's reach, and its entry is zero.
    counted = problems.counted.to(z.dtype)
    absent = ~fit.support & (problems.energies(counted, counted) > 0)
    hidden = HIDDEN * errors * absent
    frailty = _error(fit, hidden, torch.ones_like(z)) * (FAINTEST / level).clamp(min=1)
    error = _error(fit, _within_reason(problems, z, hidden), problems.lengths)

    needed = torch.where(exact, 1.5 * entries + 3, 3.0 * entries + 12)
    allowed = (NOISE_FOR_EACH * inliers.sum(-1) / entries).clamp(max=MOST_NOISE)
    evidence = _evidence_of_noise(fit, noise)
    faint = (fit.support & (z.abs() < FAINT * errors)).sum(-1)
    is_noise = torch.where(
        inliers.sum(-1) < CROWDED * entries,
        (evidence > PROOF_ASKED) & (faint < MANY_FAINT),
        evidence > -DOUBT_GIVEN,
    )
    explained = (level <= allowed) & (exact | is_noise)
    explained &= outliers.sum(-1) <= MOST_OUTLIERS * problems.informative.sum(-1)
    determined = (frailty <= MOST_ERROR) & (error <= 2 * MOST_ERROR)
    determined &= ~(fit.is_singular() | _unchecked(fit, outliers) | _could_swap(fit))
    doubt = torch.full_like(entries, Doubt.NONE.value)
    for cause, cleared in (
        (Doubt.UNDETERMINED, determined),
        (Doubt.FEW, _distinct(problems, inliers) >= needed),
        (Doubt.UNEXPLAINED, explained | (_distinct(problems, problems.informative) < 6)),
    ):
        doubt = doubt.masked_fill(~cleared, cause.value)

    of_rows = torch.where(outliers, 4, noise.deviation.log() + 1.4) * (
        problems.informative | outliers
    )
    of_entries = (z.abs() / errors).clamp(min=1).log() + math.log(z.shape[-1]) - 1
    cost = of_rows.sum(-1) + torch.where(fit.support, of_entries, 0).sum(-1)
    return Verdict(z, cost.nan_to_num(math.inf), error.nan_to_num(math.inf), level, outliers, doubt)


def _error(fit: Fit, hidden: Tensor, lengths: Tensor) -> Tensor:
    """The relative error of `h m^T`, from the covariance and one missed entry in each signal.

    Its square is about `|dh|^2 / |h|^2 + |dm|^2 / |m|^2 + 2 (h.dh / |h|^2) (m.dm / |m|^2)`.
    """
    problems, z = fit.problems, fit.z / lengths
    sizes = torch.cat([v.norm(dim=-1, keepdim=True).expand_as(v) for v in problems.split(z)], -1)
    relative = fit.spread / (lengths * sizes).gather(-1, fit.index)[:, None]
    along = relative * (z / sizes).gather(-1, fit.index)[:, None]
    of_h = (along * (fit.index < problems.K)[:, None]).sum(-1)
    variance = relative.square().sum((1, 2)) + 2 * (of_h * (along.sum(-1) - of_h)).sum(-1)
    h, m = problems.split(hidden / (lengths * sizes))
    return (variance + h.amax(-1).square() + m.amax(-1).square()).sqrt()


def _within_reason(problems: Problems, z: Tensor, hidden: Tensor) -> Tensor:
    """On a short column a huge entry could hide, but none is expected above those found."""
    peaks = [v.amax(-1, True).expand_as(v) for v in problems.split(z.abs() / problems.lengths)]
    return hidden.minimum(torch.cat(peaks, -1) * problems.lengths)


def _evidence_of_noise(fit: Fit, noise: Noise) -> Tensor:
    """Entries missing from h leave a residual that goes as |x|, and those from m one as |w|.
    Noise of either kind goes otherwise. This is the log of the ratio of their likelihoods."""
    w, x = (v.square() / v.square().mean(-1, keepdim=True) for v in (fit.w, fit.x))
    mixtures = [(share * w + (1 - share) * x).sqrt() for share in (0.02, 0.2, 0.5, 0.8, 0.98)]
    misfit = fit.residual.abs() / (1 - fit.leverage).clamp(min=1e-4).sqrt()
    shapes = torch.stack([noise.deviation, *mixtures])
    _, costs = spreads(fit.problems, misfit, fit.leverage, shapes)
    return costs[1:].amin(0) - costs[0]


def _unchecked(fit: Fit, outliers: Tensor) -> Tensor:
    """Whether an entry may only be fitting outliers: it rests on one measurement, or there are
    outliers and it rests on a few where w has not the sign of t."""
    against = fit.w * fit.problems.t
    against = against * against.sign().sum(-1, keepdim=True) < 0
    spent = (fit.leverage * against).sum(-1)
    suspect = outliers.any(-1) & (spent > 0.999) & (spent > 0.24 * against.sum(-1))
    return suspect | (fit.leverage > 0.999).any(-1)


def _could_swap(fit: Fit) -> Tensor:
    """Whether B and C both hold every column in use, and t does not tell w from x."""
    problems, of_h = fit.problems, fit.index < fit.problems.K
    columns = torch.where(
        of_h[..., None],
        problems.B.columns(fit.index * of_h),
        problems.C.columns((fit.index - problems.K) * ~of_h),
    )
    in_both = torch.minimum(*(A.products(columns).abs().amax(-1) for A in problems[:2])) > 1 - 1e-6
    of_w, of_x = ((v.sign() * problems.t).sum(-1).abs() for v in (fit.w, fit.x))
    told = of_w > (of_x + 0.1 * problems.t.abs().sum(-1)).maximum(0.7 * problems.t.abs().sum(-1))
    return (in_both | ~fit.support.gather(-1, fit.index)).all(-1) & ~told


def _distinct(problems: Problems, rows: Tensor) -> Tensor:
    """How many values of |y| there are in these rows."""
    sizes = (problems.y.abs() * rows).sort().values
    steps = sizes.diff(prepend=torch.zeros_like(sizes[:, :1]))
    return (steps > 100 * problems.eps * sizes).sum(-1)
