"""How far off a fit may be: the relative error of `h m^T`, which its scale does not touch.

A covariance takes the model for granted. So the model is first loosened in each way that y
suggests, and the error is that of the looser fit, with the step that leads to it.
"""

import math

import torch
from torch import Tensor

from torchbh.algebra.vectors import ranks, squares
from torchbh.problem.pairs import Problems
from torchbh.recovery.fit import Fit
from torchbh.recovery.noise import EXACT, unshrunk

MOST_ERROR = 0.3  # of a pair, or of an entry beside the largest, that y is said to determine
HIDDEN = 2.5  # standard errors: an entry this large may have been missed
FAINT = 10.0  # standard errors: for each entry below this, another is expected under the noise
SMALL, MANY = (
    0.05,
    4,
)  # a tail has so many entries, and one in so many, below this share of the peak
GAP = 1e4  # standard errors: if every entry has them, no tail reaches down to the noise
ALONE = 0.9  # the leverage of a row that others hardly check
SUSPECT, UNLIKELY = 0.05, 1e-3  # chances at which y widens a prior, and contradicts it
HARMLESS = 0.03  # the most that a prior which y contradicts may have moved a trusted pair


def assessed(
    fit: Fit, inliers: Tensor, lost: Tensor, level: Tensor, coarser: Tensor
) -> tuple[Tensor, ...]:
    """The fields of an `Explanation` from `error` to `contradicted`. Rounding would hide a
    direction that is open, so an exact fit is judged as if its noise were `coarser`."""
    problems = fit.problems
    seen = ((problems.counted | problems.clipped) & ~lost).to(fit.root.dtype)
    touched = problems.energies(seen, seen) > 0
    tail = _tail(fit, coarser) / level
    # The fit may have swallowed the worst of a noise that has a pattern, so that counts twice.
    pattern = _pattern(fit, inliers).where(coarser == 1, 1)
    wider, coarser = pattern.square().maximum(tail), coarser.where(tail == 0, 1)
    faint = (fit.support & ~problems.always & (fit.significance < FAINT * wider)).sum(-1, True)

    # Entries over the length of their signal. None is expected above the largest found.
    sizes = problems.split(fit.z.abs() * problems.units * touched)
    lengths = torch.cat([v.norm(dim=-1, keepdim=True).expand_as(v) for v in sizes], -1)
    peaks = torch.cat([v.amax(-1, True).expand_as(v) for v in sizes], -1) / lengths
    relative = problems.units / lengths * touched
    reach = HIDDEN * fit.standard_errors * coarser * wider * relative
    hidden = reach.minimum(peaks) * ~fit.support
    likeliest = ranks(hidden * (HIDDEN + fit.significance)) < 2 + faint
    hidden, suspects = hidden * likeliest, likeliest & (hidden > 0) & (coarser == 1)

    widened, chance = _with_wider_priors(fit)
    alone = fit.leverage >= fit.leverage.amax(-1, True).clamp(min=ALONE)
    looser = fit
    if widened is not problems or suspects.any() or alone.any():
        looser = Fit(widened, fit.z, fit.support | suspects, fit.root * ~alone / wider)
    step = problems.distance(fit.z + looser.solve(looser.descent) * touched, fit.z)
    error = (_variance(looser, relative) * coarser[:, 0] ** 2 + squares(hidden).sum(-1)).sqrt()
    error = error.hypot(step).hypot(_bend(fit)).hypot((tail * level)[:, 0]).nan_to_num(math.inf)
    unseen = (hidden * (reach > peaks * coarser)).any(-1) & (coarser[:, 0] > 1)  # by any inlier
    contradicted = (chance < UNLIKELY) & (step > HARMLESS)
    vague = ~(error <= MOST_ERROR) | unseen
    reach = torch.where(fit.support, looser.variances.sqrt() * coarser * relative, reach / HIDDEN)
    undetermined = ~touched | ~(reach <= MOST_ERROR * peaks)
    return (
        torch.where(vague, error, error / coarser[:, 0]),
        undetermined,
        vague,
        faint[:, 0],
        pattern[:, 0],
        contradicted,
    )


def _tail(fit: Fit, coarser: Tensor) -> Tensor:
    """Many small entries that fade towards the noise may be noise themselves, or what a wrong
    gain leaves. This is the share of the signal that is in doubt, (n, 1)."""
    problems, chosen = fit.problems, fit.support & ~fit.problems.always
    parts = problems.split((fit.z - problems.rest).abs())
    sizes = torch.cat([v / v.amax(-1, True) for v in parts], -1)
    small = chosen & (sizes < SMALL) & (sizes > EXACT * problems.eps)
    shares = torch.cat([v / v.norm(dim=-1, keepdim=True) for v in problems.split(fit.z.abs())], -1)
    many = small.sum(-1, True) >= (chosen.sum(-1, True) / MANY).clamp(min=MANY)
    fades = (small & (fit.significance < GAP * coarser.sqrt())).sum(-1, True) > 1
    return (shares * (small & many & fades & (problems.rest == 0))).norm(dim=-1, keepdim=True) / 2


def _bend(fit: Fit) -> Tensor:
    """How far the pair moves if y may have a term in `w x |w x|`, as from a sensor that
    compresses its peaks. It is 0 unless the residual shows one: this is Ramsey's test."""
    problems, bend = fit.problems, fit.w * fit.x * (fit.w * fit.x).abs()
    weighted = fit.root.square() * bend
    pull = problems.adjoint(weighted * fit.x.conj(), weighted * fit.w.conj())
    move = fit.solve(pull)
    whole, imitated, shown = (
        torch.linalg.vecdot(a, b).real
        for a, b in ((weighted, bend), (pull, move), (weighted, fit.residual))
    )
    own = (whole - imitated).maximum(problems.eps**0.5 * whole)
    size = (shown - torch.linalg.vecdot(move, fit.descent).real) / own
    moved = problems.distance(fit.z - size[:, None] * move, fit.z)
    return moved.where(size.square() * own > HIDDEN**2, 0)


def _pattern(fit: Fit, inliers: Tensor) -> Tensor:
    """By how much a residual that is not white may raise an error, (n, 1). At the worst, all of
    such noise lies along the entries in use."""
    white = unshrunk(fit.residual * fit.root, fit.leverage) * inliers
    power = squares(torch.fft.fft(white))
    peaked = (power.square().mean(-1, True) / power.mean(-1, True).square() / 2).nan_to_num(1)
    return peaked.minimum(inliers.sum(-1, True) / fit.support.sum(-1, True)).clamp(min=1).sqrt()


def _with_wider_priors(fit: Fit) -> tuple[Problems, Tensor]:
    """As wide as y asks, and the chance that it would ask for so much if they were right.

    A prior expects each entry to cost the share of its variance that y has taken away.
    """
    problems, chance = fit.problems, torch.ones_like(fit.root[:, 0])
    parts = (problems.split(v) for v in (fit.z, fit.variances))
    for name, belief, z, variance in zip(("of_h", "of_m"), problems.beliefs, *parts, strict=True):
        if belief.holds:
            along = belief.precision * squares(z)  # the pair's scale is not y's doing
            taken = (1 - belief.precision * variance - along / along.sum(-1, True)).clamp(min=1e-6)
            excess = (belief.precision * squares(belief.away(z))).sum(-1) / taken.sum(-1)
            share = taken.square().sum(-1) / taken.sum(-1)
            half = taken.sum(-1) / share / (1 if z.is_complex() else 2)  # of chi-square's freedom
            chance = chance.minimum(torch.special.gammaincc(half, half * excess))
            wider = torch.where(chance < SUSPECT, 1 + (excess - 1).relu() / share, 1)
            belief = belief._replace(precision=belief.precision / wider[:, None])
            problems = problems._replace(**{name: belief})
    return problems, chance


def _variance(fit: Fit, relative: Tensor) -> Tensor:
    """About `|dh|^2 / |h|^2 + |dm|^2 / |m|^2 + 2 Re (h.dh / |h|^2)* (m.dm / |m|^2)`."""
    variance = (fit.variances * relative.square()).sum(-1)
    of_h, of_m = (v[..., None] for v in fit.picked(fit.z * relative.square()))
    along_h, along_m = fit.factor_h @ of_h, (fit.through_h @ of_m).sum(1, keepdim=True)
    return (variance + 2 * (along_h.conj() * along_m).real.sum((1, 2, 3))).clamp(min=0)
