"""Other pairs that give about the same y, and that the covariance cannot see."""

import torch
from torch import Tensor

from torchbh.algebra.vectors import probe, squares
from torchbh.recovery.fit import Fit
from torchbh.recovery.problem import ZERO, Problems

POWER_STEPS = 12
SPARE = 2  # dimensions beyond the pair's own that single out one factorisation
DEPENDENT = 1e-12  # of a product's length: what may be left beside the others if it is their sum
SAME_COLUMN = 1 - 1e-6  # the product of two unit columns that are one
TOLD, CLEARLY = 0.7, 0.1  # shares of t: with which w agrees, and by which x agrees less


def distinctness(fit: Fit) -> Tensor:
    """Near 1 if every change of the gain shows in y, and near 0 if one is only another signal.

    Take the directions in which y moves when h does, less y itself. Project out the atoms in
    use, and as many more as fit best. This is the least share of energy that is left, over the
    share of dimensions that is left. A smooth gain on local or smooth atoms leaves next to none.
    """
    problems = fit.problems
    left, _ = _least_distinct(fit)
    pull = fit.root * left
    score = problems.adjoint(pull * fit.x.conj(), pull * fit.w.conj()).abs() * fit.standard_errors
    score = torch.where(fit.support | problems.always, -1, score.nan_to_num())
    rows, entries = problems.informative.sum(-1, keepdim=True), fit.support.sum(-1, keepdim=True)
    more = (fit.support & ~problems.always).sum(-1, keepdim=True).minimum((rows - entries) // 2)
    least = score.sort(-1, descending=True).values.gather(-1, more.clamp(0, score.shape[-1] - 1))
    wider = Fit(problems, fit.z, fit.support | (score > least.clamp(min=0)), fit.root)
    share = _least_distinct(wider)[1]
    return (share / (1 - wider.support.sum(-1) / rows[:, 0]).clamp(min=1e-3)).nan_to_num()


def _least_distinct(fit: Fit) -> tuple[Tensor, Tensor]:
    """What m cannot imitate of the move of h that it imitates best, and its share of the energy."""
    rows = (
        fit.problems.B.columns(fit.index_h) * fit.problems.by_snapshot(fit.root * fit.x)[:, :, None]
    )
    moves = fit.spread_h @ rows.conj()  # for moves of h whose remainders are orthonormal
    y = fit.problems.by_snapshot(fit.root * fit.w * fit.x)[..., None]
    along = (moves @ y).sum(1, keepdim=True) / squares(y).sum((1, 2), keepdim=True).sqrt()
    gram = ((moves @ moves.mH).sum(1, keepdim=True) - along @ along.mH).nan_to_num()
    v = probe(gram.shape[-1], 1, fit.root).T.to(gram.dtype)
    for _ in range(POWER_STEPS):
        v = gram @ v
        v = v / (growth := torch.linalg.vector_norm(v, dim=-2, keepdim=True).clamp(min=1e-300))
    return (fit.basis_h.mH @ v).flatten(1), (1 / growth.flatten()).clamp(max=1)


def has_other_factorisations(problems: Problems, support: Tensor) -> Tensor:
    """Whether y could be split in another way, as a product of polynomials or of cosines can.

    The products of the columns in use then span no more dimensions than the pair has itself, and
    not one for each two columns. A second snapshot settles which factor is the common one.
    """
    pinned = any(v.centre is not None and not v.dense for v in problems.beliefs)
    if problems.snapshots > 1 or pinned:
        return torch.zeros_like(support[:, 0])
    of_h, of_m = (part.sum(-1) for part in problems.split(support))
    wanted = (of_h + of_m - 1 + SPARE).minimum(of_h * of_m)
    mixtures = probe(support.shape[-1], max(1, int(wanted.max())), problems.weights)
    w, x = problems.signals((mixtures * support[:, None]).to(problems.y.dtype))
    products = w * x * problems.counted[:, None]
    products = products / torch.linalg.vector_norm(products, dim=-1, keepdim=True).clamp(min=1e-300)
    left = torch.linalg.qr(products.mT, mode="r").R.diagonal(dim1=-2, dim2=-1).abs()
    rank = (left > max(DEPENDENT, ZERO * problems.eps, problems.grain)).sum(-1)
    return (rank < wanted) & (wanted < problems.counted.sum(-1))  # or else there are too few rows


def could_swap(fit: Fit) -> Tensor:
    """Whether B and C both hold every column in use, and t does not tell w from x."""
    problems = fit.problems
    if problems.snapshots > 1 or any(belief.centre is not None for belief in problems.beliefs):
        return torch.zeros_like(fit.singular)
    in_both = torch.ones_like(fit.singular)
    for own, other, index, used in zip(
        problems[:2], problems[1::-1], (fit.index_h, fit.index_m), fit.used, strict=True
    ):
        alike = other.products(own.columns(index).conj()).abs().amax(-1) > SAME_COLUMN
        in_both &= (alike | (used == 0)).all(-1)[:, 0]
    if problems.t is None:
        return in_both
    of_w, of_x = ((v.sgn() * problems.t.conj()).sum(-1).abs() for v in (fit.w, fit.x))
    count = problems.t.abs().sum(-1)
    return in_both & ~(of_w > (of_x + CLEARLY * count).maximum(TOLD * count))


def likeness(problems: Problems) -> Tensor:
    """The mean squared correlation between two snapshots."""
    Y = problems.by_snapshot(problems.y)
    unit = Y / (squares(Y).sum(-1, keepdim=True) + 1e-300).sqrt()
    gram = unit.mH @ unit if Y.shape[1] > Y.shape[2] else unit @ unit.mH
    return (squares(gram).sum((1, 2)) / Y.shape[1] - 1) / (Y.shape[1] - 1)
