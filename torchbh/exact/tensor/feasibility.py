"""Decide whether any point has the required signs.

The program is feasible exactly when some `B h` has the signs t and, without slack, some `C m`
has the signs s t. For each, minimise `|a|^2` subject to `A z + a >= e`, where A is the signed
dictionary and e marks the rows with y != 0. The optimum is zero, or else its a is a proof of
infeasibility: `a >= 0`, `A^T a = 0` and `e^T a > 0` (Farkas).
"""

import torch
from torch import Tensor

from torchbh.algebra.systems import conjugate_gradients
from torchbh.exact.columns import Columns
from torchbh.exact.constants import FARKAS_STEPS, MARGIN
from torchbh.exact.newton import Algebra, Side
from torchbh.exact.newton.factor import Cholesky
from torchbh.exact.problem import Point, Problem
from torchbh.operators import Linear, SparseMatrix, adjoint, apply, is_identity
from torchbh.problem import maps
from torchbh.problem.blocks import Blocks
from torchbh.problem.factors import Eigenbasis


def infeasible(problem: Problem, point: Point) -> Tensor:
    """Which problems are provably infeasible. `point`, or a guess, may show some to be feasible."""
    curved = problem.st.abs()
    proved = torch.zeros_like(curved[:, 0], dtype=torch.bool)
    sides = [(problem.B, problem.t), (problem.C, problem.st)][: 2 if problem.lam is None else 1]
    values = problem.sides(point.h, point.m)
    for (A, sign), factor, value in zip(sides, problem.factors, values, strict=False):
        if is_identity(A) or _spans_everything(A, factor):
            continue
        guesses = torch.stack([value, sign * apply(A, adjoint(A, sign))])
        rows = (((guesses <= 0) & (sign != 0)).any(-1).all(0) & ~proved).nonzero()[:, 0]
        if len(rows):
            if isinstance(A, Tensor):
                A = _orthonormal(A[rows] if A.ndim == 3 else A, problem.eps)
            elif isinstance(A, Blocks):
                A = Blocks(_orthonormal(A.matrices, problem.eps), A.count, (A.slots[0], None))
            elif isinstance(A, maps.Structured):
                A = _equilibrated(A.entries)
            proved[rows] = _has_proof(A, sign[rows], curved[rows])
    return proved


def _spans_everything(A: Linear, factor: Eigenbasis | None) -> bool:
    L = A.shape[-2]
    if isinstance(A, Blocks):
        gram = A.matrices @ A.matrices.mT
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 - 1e-8)
        return not Cholesky(gram).failed.any()
    if factor is None or factor.a.shape[-1] < L:
        return False
    return bool((factor.a[..., -L] > 1e-8 * factor.a[..., -1]).all())


def _orthonormal(A: Tensor, eps: float) -> Tensor:
    """A well-conditioned basis that reaches the same sign patterns as A."""
    for axis in (-2, -1):
        A = A / torch.linalg.vector_norm(A, dim=axis, keepdim=True).clamp(min=1e-300)
    U, S, _ = torch.linalg.svd(A, full_matrices=False)
    U = U * (max(eps, 1e-14) * S[..., :1] < S).unsqueeze(-2)
    return U * A.any(-1, keepdim=True)


def _equilibrated(A: SparseMatrix) -> maps.Structured:
    """Columns and then rows of unit length, which reach the same sign patterns as A."""
    values = A.values
    for index, size in ((A.columns, A.shape[1]), (A.rows, A.shape[0])):
        squares = values.new_zeros(size).index_add_(0, index, values.square())
        values = values / squares.sqrt().clamp(min=1e-300)[index]
    A = SparseMatrix(A.rows, A.columns, values, A.shape)
    return maps.Structured(A, A)


def _has_proof(A: Linear, sign: Tensor, e: Tensor) -> Tensor:
    """A primal-dual path-following method on `s = A z + a - e`, `A^T a = 0`, `a s = 0`."""
    proved = torch.zeros_like(e[:, 0], dtype=torch.bool)
    rows = torch.arange(len(e), device=e.device)
    a, s, centring = torch.full_like(e, 2), 2 - e, torch.full_like(e[:, :1], 0.3)
    algebra, image = Algebra(e), torch.zeros_like(e)  # A z
    for _ in range(FARKAS_STEPS):
        weight = a / (a + s)
        drift = (centring * (a * s).mean(-1, keepdim=True) - a * s) / (a + s)
        dz = _weighted_solve(algebra, A, weight * sign.abs(), adjoint(A, sign * (a + drift)))
        move = sign * apply(A, dz)
        da = drift - weight * move
        ds = move + da
        length = 0.99 / (-torch.minimum(da / a, ds / s)).amax(-1, keepdim=True).clamp(min=0.99)
        a, s, centring = a + length * da, s + length * ds, (1 - length).clamp(0.03, 0.5)
        image = image + length * move

        mass = (e * a).sum(-1)
        proof = (adjoint(A, sign * a).abs().amax(-1) <= MARGIN * mass) & (mass > 0.5)
        proved[rows] = proof
        # At the optimum of an infeasible problem, e^T a = |a|^2 is at least 1.
        attained = (image >= 1e-6 * e).all(-1)
        left = (~proof & ~attained & (mass > 0.5)).nonzero()[:, 0]
        if len(left) == 0:
            break
        rows, a, s, image = (v[left] for v in (rows, a, s, image))
        centring, sign, e = (v[left] for v in (centring, sign, e))
        A = A[left] if isinstance(A, Tensor) and A.ndim == 3 else A
    return proved


def _weighted_solve(algebra: Algebra, A: Linear, weight: Tensor, rhs: Tensor) -> Tensor:
    if maps.is_opaque(A):
        return conjugate_gradients(lambda z: adjoint(A, weight * apply(A, z)), rhs, 100)
    return algebra.solve(Side(Columns(A)), weight, torch.full_like(rhs, 1e-15), rhs)
