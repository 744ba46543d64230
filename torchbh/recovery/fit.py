"""Robust Gauss-Newton on `(B h) (C m) = y`, which needs no signs, with a search for the support.

With `J dz = x (B dh) + w (C dm)` on the support, a step solves `J^T W J dz = J^T W (y - w x)`.
The same factor gives each entry's standard error, and that of each entry that was left out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.operators import adjoint
from torchbh.recovery.problem import Problems
from torchbh.vision.resampling import quantile

# The noise of a measurement is taken to go as `sqrt(y^2 + floor^2)`, for the likeliest of these
# floors. The first is added noise, and the last noise in proportion.
FLOORS = (1e3, 1.5, 0.4, 0.1, 0.02, 4e-3, 5e-4)
OUTLYING = 4.5  # standard deviations
BULK, BULK_DEVIATIONS = 0.7, 1.036  # a quantile of |residual| that outliers do not reach
FULLEST = 0.5  # the most entries, as a share of the measurements
RIDGE = 1e-13  # on a diagonal of ones
# Each round of the search: the least significance that stays, and how many entries then join
# whatever theirs. None stands for the level that chance does not reach.
SEARCH = (
    (1.0, 2),
    (1.5, 3),
    (2.0, 3),
    (2.0, 3),
    (2.5, 2),
    (3.0, 0),
    (None, 0),
    (None, 0),
    (None, 0),
)


class Noise(NamedTuple):
    deviation: Tensor  # (n, L): that of each measurement
    weight: Tensor  # (n, L): near 1, and near 0 for an outlier


class Fit:
    """The least squares at z, on the entries of `support`."""

    def __init__(self, problems: Problems, z: Tensor, support: Tensor, noise: Noise) -> None:
        self.problems, self.z, self.support = problems, z, support
        self.w, self.x = problems.signals(z)
        self.root = noise.weight.sqrt() / noise.deviation
        self.residual = problems.y - self.w * self.x

        widths = torch.stack([part.sum(-1).amax() for part in problems.split(support)]).tolist()
        of_h, of_m = (
            part.to(z.dtype).topk(max(1, width)).indices
            for part, width in zip(problems.split(support), widths, strict=True)
        )
        self.index = torch.cat([of_h, of_m + problems.K], -1)
        used = support.gather(-1, self.index)
        parts = (problems.B, of_h, self.x), (problems.C, of_m, self.w)
        J = torch.cat([A.columns(i) * (self.root * v)[:, None] for A, i, v in parts], 1)
        scale = used / torch.linalg.vector_norm(J, dim=-1).clamp(min=1e-150)
        J = J * scale[..., None]

        # y is the same along (h, -m), so a term is added that holds that direction.
        free = torch.where(self.index < problems.K, 1, -1) * z.gather(-1, self.index)
        free = torch.nn.functional.normalize(torch.where(used, free / scale, 0), eps=1e-300)
        H = (J @ J.mT).addcmul_(free[..., None], free[:, None])
        H.diagonal(dim1=-2, dim2=-1).add_(torch.where(used, RIDGE, 1))
        lower, info = torch.linalg.cholesky_ex(H)
        identity = torch.eye(H.shape[-1], dtype=H.dtype, device=H.device)
        inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
        inverse = torch.where(info[:, None, None] == 0, inverse, torch.nan)
        self.basis = inverse @ J  # orthonormal rows that span those of J
        self.spread = inverse * scale[:, None]  # the covariance is `spread^T spread`
        self._inverse = inverse
        self.leverage = self.basis.square().sum(1).clamp(max=1)

    def is_singular(self) -> Tensor:
        """Whether only the ridge holds some direction."""
        return self._inverse.square().sum((1, 2)) > 0.01 / RIDGE

    def stepped(self) -> Tensor:
        explained = self.basis @ (self.root * self.residual)[..., None]
        return self.z.scatter_add(-1, self.index, (self.spread.mT @ explained)[..., 0])

    def standard_errors(self) -> Tensor:
        """Of every entry: on the support, and elsewhere if that one entry were to join it."""
        problems, root = self.problems, self.root
        whole = problems.energies((root * self.x).square(), (root * self.w).square())
        sides = (problems.B, self.x), (problems.C, self.w)
        shared = [A.products(self.basis * (root * v)[:, None]).square().sum(1) for A, v in sides]
        own = (whole - torch.cat(shared, -1)).maximum(1e-15 * whole).clamp(min=1e-200)
        inside = torch.zeros_like(own).scatter(-1, self.index, self.spread.square().sum(1).sqrt())
        return torch.where(self.support, inside, own.rsqrt())

    def significance(self, errors: Tensor) -> Tensor:
        """Each entry, or what it would be, over its standard error."""
        pull = self.root.square() * self.residual
        pulls = [
            adjoint(self.problems.B.A, pull * self.x),
            adjoint(self.problems.C.A, pull * self.w),
        ]
        return torch.where(self.support, self.z / errors, torch.cat(pulls, -1) * errors).abs()


def refined(problems: Problems, z: Tensor) -> tuple[Fit, Noise]:
    """The fit that a rough z leads to."""
    most = (FULLEST * problems.informative.sum(-1, keepdim=True)).clamp(min=2)
    size = torch.cat([v.abs() / v.abs().amax(-1, True) for v in problems.split(z)], -1).nan_to_num()
    support = (size > 0.02) & (_rank(size) < (0.7 * most).clamp(min=2))
    z = z * support
    w, x = problems.signals(z)
    noise = _noise(problems, problems.y - w * x, torch.zeros_like(w), FLOORS[:1])
    chance = math.sqrt(2 * math.log(z.shape[-1])) + 0.6
    for number, (least, joining) in enumerate(SEARCH):
        fit, noise = _steps(problems, z, support, noise, 2, FLOORS if number else FLOORS[:1])
        support = _revised(fit, noise, least or chance, joining, chance, most)
        z = fit.z * support
    return _steps(problems, z, support, noise, 4, FLOORS)


def _steps(
    problems: Problems,
    z: Tensor,
    support: Tensor,
    noise: Noise,
    count: int,
    floors: tuple[float, ...],
) -> tuple[Fit, Noise]:
    for _ in range(count):
        fit = Fit(problems, z, support, noise)
        z = fit.stepped()
        z = torch.where(z.isfinite().all(-1, True), z, fit.z)
        w, x = problems.signals(z)
        noise = _noise(problems, problems.y - w * x, fit.leverage.nan_to_num(), floors)
    return Fit(problems, z, support, noise), noise


def _noise(
    problems: Problems, residual: Tensor, leverage: Tensor, floors: tuple[float, ...]
) -> Noise:
    """A fit shrinks each residual by `sqrt(1 - leverage)`, which is undone first."""
    shapes = torch.stack(
        [(problems.y.square() + floor**2).sqrt() / (1 + floor) for floor in floors]
    )
    misfit = (residual.abs() / (1 - leverage).clamp(min=1e-4).sqrt()).nan_to_num(1e100, 1e100)
    deviations, costs = spreads(problems, misfit, leverage, shapes)
    best = costs.argmin(0)[None, :, None].expand(1, *residual.shape)
    deviation = deviations.gather(0, best)[0]
    weight = 1 / (1 + (residual / (OUTLYING * deviation)).square().square())
    return Noise(deviation, problems.counted * weight.nan_to_num().clamp(min=1e-40))


def spreads(
    problems: Problems, misfit: Tensor, leverage: Tensor, shapes: Tensor
) -> tuple[Tensor, Tensor]:
    """For each of several shapes (shapes, n, L) that the noise may have: the deviations that suit
    the misfit, and minus the log of their likelihood. A row that decides its own fit has no say."""
    says = problems.informative & (leverage < 0.99)
    ratio = torch.where(says, misfit / shapes, torch.nan)
    rough = quantile(ratio.movedim(-1, 0), BULK)[..., None] / BULK_DEVIATIONS
    inside = ratio < 3.5 * rough
    level = (torch.where(inside, ratio, 0).square().sum(-1, True) / inside.sum(-1, True)).sqrt()
    rounding = 4 * problems.eps * (problems.y.abs() + 1)
    deviations = (level.nan_to_num() * shapes).maximum(rounding)
    costs = (deviations.log() + (misfit / deviations).square() / 2).clamp(
        max=3 + misfit.log().clamp(min=0)
    )
    return deviations, (costs * says).sum(-1)


def _revised(
    fit: Fit, noise: Noise, least: float, joining: int, chance: float, most: Tensor
) -> Tensor:
    """Alike columns take one another's significance, so at first only half of the weak go."""
    problems, support = fit.problems, fit.support
    significance = fit.significance(fit.standard_errors()).nan_to_num()
    weak = support & (significance < least)
    if joining:
        weak &= _rank(torch.where(weak, -significance, -torch.inf)) < 0.6 * weak.sum(-1, True)
    # Each signal keeps its largest entry.
    largest = torch.cat([v == v.amax(-1, True) for v in problems.split(fit.z.abs())], -1)
    kept = support & (largest | ~weak)

    # A column that only outliers touch may be what they lack, as a reversed sensor's gain is.
    seen, there = (
        problems.energies(weight * fit.x.square(), weight * fit.w.square())
        for weight in (noise.weight, problems.counted.to(fit.z.dtype))
    )
    hidden = (seen < 0.02 * there) & bool(joining)
    promise = torch.where(support | (there <= 0), -1, significance + 1e3 * hidden)
    rank, many = _rank(promise), 1 + support.sum(-1, True) // 8
    wanted = (rank < joining) | hidden | ((promise > chance) & (rank < many))
    return kept | (wanted & (promise > 0) & (rank < most - kept.sum(-1, True)))


def _rank(values: Tensor) -> Tensor:
    """0 for the largest."""
    return values.argsort(-1, descending=True).argsort(-1)
