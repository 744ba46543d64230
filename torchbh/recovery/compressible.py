"""A dense gain near a known one, under snapshots that are only compressible in a basis.

With a basis for C, every gain fits y exactly: `m = C^-1 (y / w)`. There is no support to find and
no residual to judge. So this seeks the likeliest gain, for Cauchy coefficients:

    minimise  worth (sum log(|m|^2 + floor^2) / 2 + sum log |w|) + the prior's cost

The second sum is the Jacobian of `y -> m`; without it the gain would grow where the signal is
rough. Each reweighted step needs one system of h's size, whatever the number of snapshots.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.systems import conjugate_gradients
from torchbh.algebra.vectors import squares
from torchbh.problem.pairs import Problems
from torchbh.recovery.accuracy import MOST_ERROR
from torchbh.recovery.explanation import Explanation
from torchbh.recovery.noise import OUTLYING
from torchbh.recovery.scaling import to_centre
from torchbh.recovery.verdict import Doubt, Verdict

STEPS = 24
REESTIMATED_AT = (7, 12, 17)  # steps; any sooner, a gain still on its way would shrink the spread
FLOOR = 2.0  # times the typical coefficient, which is mostly noise
LONGEST_STEP = 0.3  # in the log of any gain, which keeps its sign
FIRST_SPREAD = 0.03  # of the centre's size, if it is to be estimated
BEST_CONDITION = 1e-6  # of a basis that can be inverted without harm
FILLING_STEPS = 15  # of conjugate gradients, for the measurements that do not count
FREEDOM = 4.0  # of the Student distribution of the gains: a bad sensor is found, and not smeared
MOST_BAD = 0.02  # the share of such sensors beyond which y contradicts the prior
EARLY, LOOSER = 4, 8.0  # the first steps seek them, under a spread and a floor this much wider
STATIONARY = 0.2  # the share of the contrast of x that may be gain, if its snapshots are alike
TOO_NARROW = 2.5  # times a stated spread: one that y itself suggests contradicts it
UNRANKED = 1e30  # the cost beside a fit with a support, which takes its place only if trusted
ARRAYS = 8  # of the size of one snapshot's dictionary


def applies(problems: Problems) -> bool:
    """To one basis for all snapshots, and a `Dense` gain that has a centre or is one per sensor."""
    B, C, of_h = problems.B, problems.C, problems.of_h
    near_known = of_h.centre is not None or (
        B.is_diagonal and not problems.y.is_complex() and problems.t is not None
    )
    if not (of_h.dense and near_known and problems.snapshots > 1) or problems.of_m.dense:
        return False
    if B.matrices.shape[1] > 1 or C.matrices.shape[:3] != (1, 1, C.width):
        return False
    return bool(C.factor.a[..., 0] > BEST_CONDITION**2 * C.factor.a[..., -1])


class Estimate(NamedTuple):
    z: Tensor
    precision: Tensor  # of h's prior, as it was stated or estimated
    variances: Tensor  # of h
    noise: Tensor


def estimate(problems: Problems) -> Estimate:
    """Autograd can follow it."""
    B, A = problems.B.matrices[:, 0], torch.linalg.inv(problems.C.matrices[0, 0])
    Y, weights = problems.by_snapshot(problems.y), problems.by_snapshot(problems.weights)
    centre, precision = _prior(problems)
    rest = problems.by_snapshot(problems.split(problems.rest)[1])
    counted, h = (weights > 0) & Y.any(1, keepdim=True), centre  # a dead sensor says nothing
    # Snapshots that look alike, as neighbouring angles do, repeat one another's faults. At the
    # least they count as the root of their number.
    count = problems.snapshots
    worth = 1 / (1 + (count - 1) * problems.likeness).clamp(1, count**0.5)[:, None]
    shape = (1 / torch.where(counted, weights, 1)) @ squares(A).T / squares(A).sum(-1)
    missing, x = not counted.all(), _filled_roughly(Y / _gain(B, h), counted)
    for number in range(STEPS):
        if number == EARLY:
            h = torch.where(precision * squares(h - centre) > OUTLYING**2, h, centre)
        w = _gain(B, h)
        x = torch.where(counted, Y / w, x)
        m = x @ A.T - rest
        looser = LOOSER if number < EARLY else 1
        floor = looser * FLOOR * _typical(m)
        reweighted = 1 / (squares(m) + floor.square() * shape)
        if missing:
            x = _filled(x, counted, A, m, reweighted)
            m = x @ A.T - rest
        pull = (((reweighted * m) @ A.conj()) * x.conj() - 1) * counted
        pull = pull - counted * pull.sum(-1, True) / counted.sum(-1, True).clamp(min=1)
        # The curvature, as if each coefficient had its mean weight in every snapshot.
        seen = x * counted
        curvature = ((A.mH * reweighted.mean(1, keepdim=True)) @ A) * (seen.mH @ seen)
        J = B / w.mT  # from h to log w
        held = precision * (FREEDOM + 1) / (FREEDOM + precision * squares(h - centre))
        held = held / looser**2
        H = worth[..., None] * (J.mH @ curvature @ J) + held.diag_embed()
        descent = worth * (pull.sum(1, keepdim=True) @ J.conj())[:, 0] - held * (h - centre)
        lower = torch.linalg.cholesky_ex(H)[0]
        move = torch.cholesky_solve(descent[..., None], lower)
        h = h + move[..., 0] * (LONGEST_STEP / (J @ move).abs().amax(1).clamp(min=LONGEST_STEP))
        h = h * (held * squares(centre)).sum(-1, True) / (held * centre.conj() * h).sum(-1, True)
        if problems.of_h.precision is None and number in REESTIMATED_AT:
            precision = precision * _reestimated(held, h - centre, _variances(lower))

    m = torch.where(counted, Y / _gain(B, h), x) @ A.T
    z = to_centre(problems, torch.cat([h, m.flatten(1)], -1))
    noise = floor / FLOOR / squares(m).mean((1, 2), True).sqrt()
    return Estimate(z, precision, _variances(lower), noise.flatten())


def judged(problems: Problems) -> Verdict:
    """What all snapshots have in common may be gain or signal, and the prior alone decides. So
    only a stated spread can be trusted, and the error grows with the contrast of x, and with
    how far the pair moves under the spread that y itself suggests."""
    z, precision, variances, noise = estimate(problems)
    of_h, found = problems.of_h, Explanation.none(problems)
    h, units = problems.split(z)[0], problems.split(problems.units)[0]
    x = problems.by_snapshot(problems.signals(z)[1]).abs()
    contrast = x.var(-1).mean(-1) / x.square().mean((1, 2)) * problems.likeness
    of_gain = (variances * units.square()).sum(-1) / squares(h * units).sum(-1)
    of_gain = of_gain + STATIONARY**2 * contrast.relu()
    error = (of_gain + noise.square()).sqrt().nan_to_num(torch.inf)
    doubt = torch.full_like(found.faint, Doubt.UNDETERMINED.value)
    if of_h.holds:
        against = precision * squares(of_h.away(h)) > OUTLYING**2
        asked = estimate(problems._replace(of_h=of_h._replace(precision=None)))
        error = error.hypot(problems.distance(asked.z, z).nan_to_num(torch.inf))
        narrow = (precision / asked.precision).log().mean(-1).exp() > TOO_NARROW**2
        doubt = doubt.masked_fill(error <= MOST_ERROR, Doubt.NONE.value)
        doubt = doubt.masked_fill(
            narrow | (against.sum(-1) > MOST_BAD * h.shape[-1]), Doubt.AGAINST_PRIOR.value
        )
    Y = problems.by_snapshot(problems.y)
    alive = Y.any(1, keepdim=True).expand_as(Y).flatten(1)
    best = found._replace(
        z=z,
        length=found.length.masked_fill(z.isfinite().all(-1), UNRANKED),
        noise=noise,
        outliers=problems.counted & ~alive,
        error=error,
        undetermined=problems.energies(*[alive.to(error.dtype)] * 2) == 0,
    )
    return Verdict(best, z + torch.nan, doubt)


def _prior(problems: Problems) -> tuple[Tensor, Tensor]:
    """h's centre and precision. Without a centre, the sensors are taken to be about alike."""
    belief, units = problems.of_h, problems.split(problems.units)[0]
    if (centre := belief.centre) is None:
        assert problems.t is not None
        signs = problems.by_snapshot(problems.t).sum(1)
        centre = torch.where(signs < 0, -1, 1) * units.mean(-1, True) / units
        centre = (
            centre * problems.B.matrices[:, 0].diagonal(dim1=-2, dim2=-1).sign().add(0.5).sign()
        )
    if belief.precision is not None and not belief.relative:
        return centre, belief.precision
    return centre, units.square() / (FIRST_SPREAD**2 * squares(centre * units).mean(-1, True))


def _gain(B: Tensor, h: Tensor) -> Tensor:
    """(n, 1, l)"""
    return h[:, None] @ B.mT


def _typical(m: Tensor) -> Tensor:
    """About the median size, and smooth. Exact zeros would leave no floor."""
    squared = squares(m)
    dust = 1e-8 * squared.mean((1, 2), keepdim=True) + 1e-200
    return ((squared + dust).log().mean((1, 2), keepdim=True) / 2).exp()


def _variances(lower: Tensor) -> Tensor:
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return squares(torch.linalg.solve_triangular(lower, identity, upper=False)).sum(-2)


def _reestimated(precision: Tensor, away: Tensor, variances: Tensor) -> Tensor:
    """MacKay's factor: the cost should equal the number of directions that y determines."""
    determined = (1 - precision * variances).sum(-1, keepdim=True).clamp(min=1)
    cost = (precision * squares(away)).sum(-1, keepdim=True).clamp(min=1e-9)
    return (determined / cost).clamp(0.25, 4)


def _filled_roughly(x: Tensor, counted: Tensor) -> Tensor:
    """Each gap takes the value of the last sensor before it that counts, or else the first."""
    places = torch.arange(x.shape[-1], device=x.device)
    last = torch.where(counted, places, -1).cummax(-1).values
    return x.gather(-1, torch.where(last < 0, counted.int().argmax(-1, keepdim=True), last))


def _filled(x: Tensor, counted: Tensor, A: Tensor, m: Tensor, reweighted: Tensor) -> Tensor:
    """With the values in the gaps that cost least."""

    def curvature(v: Tensor) -> Tensor:
        return ((reweighted * (v @ A.T)) @ A.conj()) * ~counted

    return x - conjugate_gradients(
        curvature, ((reweighted * m) @ A.conj()) * ~counted, FILLING_STEPS
    )
