"""The field on which many pictures agree: y_i = w_i x, with x shared.

The image layer solves each picture's own program. The mean of its answers is then refined by

    minimise  sum_i vote_i sum_step weight_step rho(D_step log w_i) + roughness(log x)

where D_step takes differences across that many pixels. rho grows more slowly than the absolute
value of total variation, so the edges of a scene, a bubble or a speck have almost no say. A gain on
one picture, as from bleaching, drops out of the differences.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchbh.vision import splines
from torchbh.vision.field import series
from torchbh.vision.resampling import pooled, quantile

SIDE = 64  # of the grid on which differences are taken
KNOTS = 18
STEPS = {2: 5.0, 5: 6.0, 12: 8.0, 28: 3.0}  # and their weights
SCATTER = 0.03  # differences of log w well below this count as squares
POWER = 4 / 3  # a difference e has the weight (e^2 + SCATTER^2) ** -POWER
BOLDNESS = 1.05  # on one picture the layer holds back, which the mean of many need not
SCALE = 100  # on those squares, and on their weight: it sets the data against the prices below
ROUNDS = 6
WIDER, NARROWING = (
    20,
    0.3,
)  # the first round's further share of SCATTER^2, and what each keeps of it
BRIGHT = 0.9  # the quantile of the pictures' levels that buys a whole vote
FAINTEST = 1e-3  # of a level: below this share of it there is no signal
CONFIDENCE = 1.4  # the data's weight grows as this power of the number of scenes
STIFFNESS, RESTRAINT = 0.6, 3.0  # the prices of the refinement's third differences, and of its size
DIM = 0.05  # of a picture's mean: below it, a pixel's logarithm is mostly noise
_PIXELS = (-2, -1)


def log_field(lit: Tensor, coverage: Tensor, grids: Tensor) -> Tensor:
    """Views (count, h, w) and the layer's log fields (count, n, n) -> log x, (SIDE, SIDE)."""
    lit, coverage = (pooled(v, SIDE) for v in (lit, coverage))
    # Empty tiles hold stray light with a pattern of its own, so brightness buys the vote. A few
    # pictures that are far brighter than the rest gain nothing by it.
    area = coverage.mean(_PIXELS)
    level = lit.mean(_PIXELS) / area.clamp(min=1e-9)
    level = (level / quantile(level, BRIGHT).clamp(min=FAINTEST * level.max() + 1e-30)).clamp(max=1)
    stretch = series(SIDE, grids.shape[-1], grids)
    start = BOLDNESS * stretch @ torch.tensordot(_shares(area * level**2), grids, 1) @ stretch.T

    scenes = lit / start.exp()
    scenes = scenes / (scenes.mean(_PIXELS) / area.clamp(min=1e-9)).clamp(min=1e-30)[:, None, None]
    scenes = scenes / coverage.clamp(min=1e-6)
    logs, trust = scenes.clamp(min=FAINTEST).log(), coverage * scenes**2 / (scenes**2 + DIM**2)
    votes = _shares(level)
    votes = votes * _independent(logs, trust, votes) ** CONFIDENCE
    dtype = splines.fitting_dtype(logs.device)
    return start + _refinement(*(v.to(dtype) for v in (logs, trust, votes))).to(start.dtype)


def _refinement(logs: Tensor, trust: Tensor, votes: Tensor) -> Tensor:
    """By reweighted least squares, with a scatter that narrows from round to round."""
    basis = splines.basis(SIDE, KNOTS, logs)
    price = STIFFNESS * splines.roughness(KNOTS, 2, 3, logs)
    price = price + RESTRAINT * splines.gram(torch.full_like(logs[0], SIDE**-2), [basis, basis])
    terms = []
    for step, weight in STEPS.items():
        for dim in _PIXELS:
            ends, trusts = (_ends(v, step, dim) for v in (logs, trust))
            apart = torch.sub(*_ends(basis, step, 0))
            weights = weight / SIDE**2 * votes[:, None, None] * torch.mul(*trusts)
            terms.append((torch.sub(*ends), weights, [apart, basis][:: 1 if dim == -2 else -1]))

    coefficients = logs.new_zeros(KNOTS, KNOTS)
    for done in range(ROUNDS):
        matrix, target = price, torch.zeros_like(coefficients)
        for differences, weights, bases in terms:
            errors = differences - splines.along_axes(coefficients, bases)
            spread = (errors**2 + SCATTER**2 * (1 + WIDER * NARROWING**done)) * SCALE
            weighed = SCALE * weights * spread**-POWER
            matrix = matrix + splines.gram(weighed.sum(0), bases)
            target += splines.along_axes((weighed * differences).sum(0), [v.T for v in bases])
        coefficients = splines.fitted(matrix, target.view(-1, 1)).view(KNOTS, KNOTS)
    return splines.along_axes(coefficients, [basis, basis])


def _independent(logs: Tensor, trust: Tensor, votes: Tensor) -> Tensor:
    """How many scenes the pictures are worth. The frames of a still time lapse are worth one."""
    detail = (logs.diff(dim=-2).diff(dim=-1) * (trust[:, 1:, 1:] * trust[:, :-1, :-1])).flatten(1)
    detail = F.normalize(detail, dim=1)
    alike = (detail @ detail.T).square().maximum(torch.ones_like(votes).diag())
    return 1 / (votes[:, None] * alike * votes).sum().clamp(min=1 / len(votes))


def _ends(values: Tensor, step: int, dim: int) -> tuple[Tensor, Tensor]:
    return values.narrow(dim, step, SIDE - step), values.narrow(dim, 0, SIDE - step)


def _shares(weights: Tensor) -> Tensor:
    return weights / weights.sum().clamp(min=1e-30)
