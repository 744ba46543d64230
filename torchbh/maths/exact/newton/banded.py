"""Banded matrices, as of total variation on a signal or a picture: block cyclic reduction.

Cut into blocks as wide as its band, the matrix is block tridiagonal, with blocks D on the diagonal
and S below it. The even blocks do not touch one another, so all are eliminated at once. With
`R_j = chol(D_2j)^-1`, `U_j = S_2j R_j^T` and `V_j = S_2j+1^T R_j+1^T`, the odd blocks are left with

    D'_j = D_2j+1 - U_j U_j^T - V_j V_j^T        S'_j = -U_j+1 V_j^T

which is the same form at half the length. This is a Cholesky factorisation in another order, and
each of its log2(blocks) levels is a few batched products, on any device.
"""

import torch
from torch import Tensor

from torchbh.maths.exact.newton.dense import Cholesky

_NEGLIGIBLE = 1e-100  # couplings die away exponentially, and denormal numbers are slow


class Banded:
    """`place` gives each unknown's position, in an order that keeps entries `width` apart."""

    def __init__(self, rows: Tensor, columns: Tensor, place: Tensor, width: int) -> None:
        self.place, self.width, self.blocks = place, width, -(-len(place) // width)
        rows, columns = place[rows], place[columns]
        block, below = columns // width, rows // width - columns // width
        across, down = columns % width, rows % width
        # On a picture each pixel meets just one in the next row, so S is diagonal: one column.
        self.links = 1 if bool((across == down)[below > 0].all()) else width
        self.sizes = [self.blocks * width**2, self.blocks * width * self.links, 1]
        in_D = (block * width + down) * width + across
        in_S = self.sizes[0] + (block * width + down) * self.links + across % self.links
        # The entries above the diagonal blocks go to one spare slot at the end.
        self.slots = torch.where(
            below == 0, in_D, torch.where(below > 0, in_S, sum(self.sizes) - 1)
        )
        self.floats = 7 * self.blocks * width**2

    def factorise(self, values: Tensor) -> "CyclicReduction":
        flat = values.new_zeros(len(values), sum(self.sizes)).index_add_(1, self.slots, values)
        D, S = (
            v.unflatten(1, (self.blocks, self.width, -1)) for v in flat.split(self.sizes, 1)[:2]
        )
        last = (len(self.place) - 1) % self.width
        D[:, -1].diagonal(dim1=-2, dim2=-1)[:, last + 1 :] = 1  # padding
        return CyclicReduction(D, S[:, :-1], self.place)


class CyclicReduction:
    def __init__(self, D: Tensor, S: Tensor, place: Tensor) -> None:
        self.place, self.shape = place, D.shape[1:3]
        self.levels: list[tuple[Tensor, Tensor, Tensor]] = []
        self.failed = torch.zeros(len(D), dtype=torch.bool, device=D.device)
        while D.shape[1]:
            R, failed = _inverse_cholesky(D[:, 0::2])
            odd, inner = D.shape[1] // 2, R.shape[1] - 1
            times, turned = (torch.mul, S) if S.shape[-1] == 1 else (torch.matmul, S.mT)
            U = _flushed(times(S[:, 0::2], R[:, :odd].mT))
            V = _flushed(times(turned[:, 1::2], R[:, 1:].mT))
            D = _times(U, U.mT).neg_().add_(D[:, 1::2])
            D[:, :inner] -= _times(V, V.mT)
            S = _times(U[:, 1:], V[:, : max(0, odd - 1)].mT).neg_()
            self.levels.append((R, U, V))
            self.failed |= failed.any(-1)

    def solve(self, rhs: Tensor) -> Tensor:
        padded = rhs.new_zeros(*rhs.shape[:2], self.shape.numel()).index_copy_(-1, self.place, rhs)
        x = padded.unflatten(-1, self.shape).transpose(1, 2)  # (n, blocks, k, width)
        halves = []
        for R, U, V in self.levels:
            half = _times(x[:, 0::2], R.mT)
            x = x[:, 1::2] - _times(half[:, : U.shape[1]], U.mT)
            x[:, : V.shape[1]] -= _times(half[:, 1:], V.mT)
            halves.append(half)
        for (R, U, V), half in zip(self.levels[::-1], halves[::-1], strict=True):
            half[:, : U.shape[1]] -= _times(x, U)
            half[:, 1:] -= _times(x[:, : V.shape[1]], V)
            odd, x = x, x.new_empty(len(x), half.shape[1] + x.shape[1], *x.shape[2:])
            x[:, 0::2], x[:, 1::2] = _times(half, R), odd
        return x.transpose(1, 2).flatten(2).gather(-1, self.place.expand_as(rhs))


def _inverse_cholesky(D: Tensor) -> tuple[Tensor, Tensor]:
    """Products with the inverse are far quicker than many small triangular solves."""
    if D.shape[-1] == 1:
        return D.rsqrt(), ~(D[..., 0, 0] > 0)
    factor = Cholesky(D)
    identity = torch.eye(D.shape[-1], dtype=D.dtype, device=D.device)
    return _flushed(factor.down(identity)), factor.failed


def _flushed(values: Tensor) -> Tensor:
    return torch.hardshrink(values, _NEGLIGIBLE, out=values)


def _times(left: Tensor, right: Tensor) -> Tensor:
    return left * right if right.shape[-1] == 1 else left @ right
