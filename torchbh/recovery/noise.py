"""How large the noise is in each measurement, and which are outliers."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.vectors import squares
from torchbh.problem.pairs import Problems

# The noise of a measurement is taken to go as `sqrt(y^2 + floor^2)`, for the likeliest of these
# floors. The first is added noise, and the last noise in proportion.
FLOORS = (1e3, 1.5, 0.4, 0.1, 0.02, 4e-3, 5e-4)
EXACT = 1e3  # times the data's precision: noise below it is rounding
PLAINER = 2.0  # nats by which added noise is preferred, or chance would pick another shape
OUTLYING = 4.5  # standard deviations
BULK, BULK_DEVIATIONS = 0.7, 1.036  # a quantile of |residual| that outliers do not reach
MEDIAN_DEVIATIONS, WORSE = 0.6745, 2.5
TRIMMED = 3.5  # rough deviations, within which the level is then a root mean square
ROUNDING = 4  # units in the last place, below which no noise is claimed
SILENT = 0.99  # a row with more leverage decides its own fit, and has no say on the noise
OUTLIER_COST = 3.0  # in nats: the most that one row counts against a model, apart from its size


class Noise(NamedTuple):
    floor: Tensor  # (n, 1)
    level: Tensor  # (n, 1), of `shape(floor)`
    deviation: Tensor  # (n, L): that of each measurement
    weight: Tensor  # (n, L): near 1, and near 0 for an outlier

    @property
    def root(self) -> Tensor:
        """What makes the noise white."""
        return self.weight.sqrt() / self.deviation


def shape(problems: Problems, floor: Tensor) -> Tensor:
    """How the noise goes from row to row, for floors of (..., n, 1)."""
    weights = torch.where(problems.counted, problems.weights, 1)
    return ((squares(problems.y) + floor.square()) / weights).sqrt() / (1 + floor)


def estimated(
    problems: Problems, residual: Tensor, leverage: Tensor, floor: Tensor | None
) -> Noise:
    """At that floor, or at the likeliest."""
    like = leverage[:, :1]
    floors = torch.stack([like * 0 + v for v in FLOORS]) if floor is None else floor[None]
    levels, deviations, costs = fitted(problems, residual, leverage, shape(problems, floors))
    costs[0] -= PLAINER
    best = costs.argmin(0)[None, :, None]
    floor, level, deviation = (v.take_along_dim(best, 0)[0] for v in (floors, levels, deviations))
    if problems.snapshots > 1:
        deviation = deviation * _excess(problems, unshrunk(residual.abs(), leverage) / deviation)
    weight = 1 / (1 + (squares(residual) / (OUTLYING * deviation).square()).square())
    return Noise(floor, level, deviation, problems.counted * weight.nan_to_num().clamp(min=1e-40))


def _excess(problems: Problems, misfit: Tensor) -> Tensor:
    """How much worse than the rest each row's snapshot fits, if that is clearly so. A snapshot
    that still lacks an entry must not pass for outliers, or it would never get it."""
    misfit = problems.by_snapshot(torch.where(problems.informative, misfit, torch.nan))
    typical = misfit.nanmedian(-1, keepdim=True).values.nan_to_num() / MEDIAN_DEVIATIONS
    return torch.where(typical > WORSE, typical, 1).expand_as(misfit).flatten(1)


def added(problems: Problems) -> Tensor:
    """The floor of noise that is simply added."""
    return torch.full_like(problems.weights[:, :1], FLOORS[0])


def unshrunk(residual: Tensor, leverage: Tensor) -> Tensor:
    """A fit shrinks each residual by `sqrt(1 - leverage)`."""
    return residual / (1 - leverage).clamp(min=(1 - SILENT) ** 2).sqrt()


def fitted(
    problems: Problems, residual: Tensor, leverage: Tensor, shapes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For each of several shapes (shapes, n, L) that the noise may have: the level and the
    deviations that suit the residual, and minus the log of their likelihood."""
    misfit = unshrunk(residual.abs(), leverage).nan_to_num(1e100, 1e100)
    says = problems.informative & (leverage < SILENT)
    ratio = torch.where(says, misfit / shapes, torch.inf)
    place = (BULK * (says.sum(-1, keepdim=True) - 1)).round().long().clamp(min=0)
    rough = ratio.sort().values.take_along_dim(place[None], -1) / BULK_DEVIATIONS
    inside = ratio < TRIMMED * rough
    level = (torch.where(inside, ratio, 0).square().sum(-1, True) / inside.sum(-1, True)).sqrt()
    level = level.nan_to_num()
    deviations = (level * shapes).maximum(ROUNDING * problems.eps * (problems.y.abs() + 1))
    most = OUTLIER_COST + misfit.log().clamp(min=0)
    costs = (deviations.log() + (misfit / deviations).square() / 2).minimum(most)
    return level, deviations, (costs * says).sum(-1)
