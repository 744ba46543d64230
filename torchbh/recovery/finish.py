"""The last steps, which make the answer a smooth function of the data, and give its gradient.

The search has made its choices: the support, the outliers, the noise's shape and any spread. They
stay as they are under a small change of the data. What is left is a fixed point,

    z = z + solve(descent(z, data))

where `solve` may be any fair approximation. Taking that step again under autograd, until it has
converged, gives the fixed point's derivative: with the residual's curvature, and with the
derivative of the weights.
"""

import warnings

import torch
from torch import Tensor

from torchbh.algebra.rows import put, take
from torchbh.algebra.vectors import probe
from torchbh.problem.pairs import Problems
from torchbh.recovery import compressible, noise
from torchbh.recovery.explanation import Explanation
from torchbh.recovery.fit import Fit, descent
from torchbh.recovery.noise import EXACT
from torchbh.recovery.scaling import to_centre
from torchbh.recovery.support import on_grid, with_spreads

FACTORS, STEPS_FOR_EACH = 10, 5
CHOICES = 3  # of the noise's shape, each after steps under the last
STILL = 1e-12  # a relative move at which z has arrived
NUDGE, DIED_AWAY = 1e-5, 1e-7  # a change of y, and the share of its effect that may stay unseen
MOST_STEPS = 300


def finished(problems: Problems, best: Explanation) -> Tensor:
    """z at the fixed point, or as it was if the steps do not arrive. `best` is brought there."""
    noisy = best.searched & (best.noise > EXACT * problems.eps) & best.noise.isfinite()
    if len(rows := noisy.nonzero()[:, 0]):
        these = with_spreads(problems, best.spreads).select(rows)
        put(best, rows, _at_fixed_point(these, take(best, rows)))
    return best.z


def _at_fixed_point(problems: Problems, best: Explanation) -> Explanation:
    """Two shapes of the noise may be about as likely. The choice is made afresh, from added
    noise, so that it does not hang on the path that the search took."""
    z, now = best.z, best._replace(floor=noise.added(problems))
    for _ in range(CHOICES):
        z, fit, _moving = _steps(problems, z, now)
        w, x = problems.signals(z)
        found = noise.estimated(problems, problems.y - w * x, fit.leverage, None)
        now = now._replace(floor=found.floor, level=found.level)
    for _ in range(FACTORS):
        z, _fit, moving = _steps(problems, z, now)
        near = _moved(problems, z, best.z) < 1
        if not (near & (moving > STILL)).any():
            break
    return now._replace(z=torch.where((near & (moving <= STILL))[:, None], z, best.z))


def _steps(problems: Problems, z: Tensor, best: Explanation) -> tuple[Tensor, Fit, Tensor]:
    """Several on one factor, and the size of the last."""
    W = _weights(problems, best)
    fit = Fit(problems, z, best.support, W.sqrt())
    for _ in range(STEPS_FOR_EACH):
        before, z = z, _advanced(fit, problems, z, W)
    return z, fit, _moved(problems, z, before)


def followed(problems: Problems, best: Explanation) -> Tensor:
    """`best.z`, joined to the autograd graph of `problems`."""
    z = best.z
    if len(rows := (~best.searched & best.length.isfinite()).nonzero()[:, 0]):
        again = compressible.estimate(problems.select(rows)).z
        z = z.index_add(0, rows, again - again.detach())
    if not best.searched.any():
        return z + 0 * problems.y[:, :1]
    problems = with_spreads(problems, best.spreads)
    W = _weights(problems, best)
    with torch.no_grad():
        rows, count = _converging(problems.detached(), best, W.detach())
    if missing := int((best.searched & problems.y.any(-1)).sum()) - len(rows):
        warnings.warn(
            f"{missing} of {len(z)} fits have not settled on one pair, so they have no derivative; "
            "their gradient is zero",
            RuntimeWarning,
            stacklevel=4,
        )
    if not len(rows):
        return z + 0 * problems.y[:, :1]
    these, W, now = problems.select(rows), W[rows], best.z[rows]
    with torch.no_grad():
        fit = Fit(these.detached(), now, best.support[rows], W.detach().sqrt())
    for _ in range(count):
        now = _advanced(fit, these, torch.where(fit.support, now, these.rest), W)
    return z.index_add(0, rows, now - now.detach())


def _converging(problems: Problems, best: Explanation, W: Tensor) -> tuple[Tensor, int]:
    """The problems in which a nudge of y dies away, and the steps that this takes."""
    fit, z = Fit(problems, best.z, best.support, W.sqrt()), best.z
    at_rest = best.searched & ~fit.singular
    at_rest &= _moved(problems, _advanced(fit, problems, z, W), z) < max(
        NUDGE / 10, EXACT * problems.eps
    )
    nudged = problems._replace(y=problems.y + NUDGE * probe(W.shape[-1], 1, W))
    steps = torch.zeros_like(at_rest, dtype=torch.long)
    for count in range(1, MOST_STEPS + 1):
        before, z = z, _advanced(fit, nudged, z, W)
        done = _moved(problems, z, before) < NUDGE * DIED_AWAY
        steps = torch.where(done & (steps == 0), count, steps)
        if count % STEPS_FOR_EACH == 0 and (~at_rest | (steps > 0) | ~z.isfinite().all(-1)).all():
            break
    steps = steps * at_rest
    return steps.nonzero()[:, 0], int(steps.max()) + 1


def _weights(problems: Problems, best: Explanation) -> Tensor:
    """An exact fit has no noise to follow, and weighs its rows alike."""
    exact = (best.noise <= EXACT * problems.eps)[:, None]
    floor = torch.where(exact, noise.FLOORS[0], best.floor)
    level = on_grid(best.level.clamp(min=problems.eps))
    return (problems.counted & ~best.outliers) / (level * noise.shape(problems, floor)).square()


def _advanced(fit: Fit, problems: Problems, z: Tensor, W: Tensor) -> Tensor:
    return to_centre(problems, z + fit.solve(descent(problems, z, W)))


def _moved(problems: Problems, z: Tensor, before: Tensor) -> Tensor:
    pairs = zip(problems.split(z - before), problems.split(before), strict=True)
    of_h, of_m = (move.abs().amax(-1) / old.abs().amax(-1) for move, old in pairs)
    return of_h + of_m
