"""Build H: as dense blocks, or as the entries of a sparse pattern."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.exact.columns import Columns
from torchbh.exact.constants import TINY
from torchbh.exact.newton.gram import Gram
from torchbh.operators import Linear, is_identity

Grams = Callable[[Linear, Linear], Gram]
_PRODUCT_FLOATS = 2**22  # a sparse map meets this many values at a time


class Side(NamedTuple):
    """An unknown's maps into the constraint and into the objective. Q = None is the identity."""

    A: Columns
    Q: Columns | None = None

    @property
    def sparse(self) -> bool:
        return not (self.A.dense or (self.Q is not None and self.Q.dense))

    def select(self, rows: Tensor | slice) -> "Side":
        return Side(self.A.select(rows), None if self.Q is None else self.Q.select(rows))


class Matrix(NamedTuple):
    """H, with its diagonal multiplied by `1 + damping`. Weights are (n, rows)."""

    sides: Sequence[Side]
    W: Sequence[Sequence[Tensor]]
    d: Sequence[Tensor]
    damping: Tensor  # (n, 1)
    grams: Grams

    def block(self, i: int, j: int) -> Tensor:
        """H[i, j], dense."""
        (A, Q), other = self.sides[i], self.sides[j].A
        block = self._product(A, self.W[i][j], other)
        if i == j:
            diagonal = block.diagonal(dim1=-2, dim2=-1)
            if Q is None:
                diagonal += self.d[i]
            else:
                block += self._product(Q, self.d[i], Q)
            diagonal.mul_(1 + self.damping).add_(TINY)
        return block

    def values(self, among: Sequence[int], on_diagonal: Tensor) -> Tensor:
        """The entries of H for these sparse sides, in the order of `pattern`."""
        parts = [self.d[i] for i in among if self.sides[i].Q is None]
        for i, j, left, right in _sparse_terms(self.sides, among):
            weight = self.W[i][j] if left is self.sides[i].A else self.d[i]
            parts.append(self.grams(left.A, right.A).values(weight))
        size = sum(self.sides[i].A.width for i in among)
        parts.append(self.damping.new_full((len(self.damping), size), TINY))
        values = torch.cat(parts, -1)
        return values.addcmul_(values, self.damping * on_diagonal)

    def _product(self, left: Columns, weight: Tensor, right: Columns) -> Tensor:
        """`left^T diag(weight) right`"""
        if not (left.dense or right.dense):
            return self.grams(left.A, right.A).dense(weight)
        if not left.dense:
            return self._product(right, weight, left).mT
        columns = left.transposed(weight.dtype)
        weighted = columns * weight[:, None]
        if right.dense:
            return weighted @ (columns if right is left else right.transposed(weight.dtype)).mT
        if is_identity(right.A):
            return weighted
        some = weighted.flatten(0, 1).split(max(1, _PRODUCT_FLOATS // weight.shape[-1] // 16))
        return torch.cat([right.adjoint(v) for v in some]).unflatten(0, weighted.shape[:2])


def pattern(
    sides: Sequence[Side], among: Sequence[int], grams: Grams, device: torch.device
) -> tuple[Tensor, Tensor, int]:
    """The rows and columns of the entries of H for these sparse sides, and its size."""
    *starts, size = itertools.accumulate((sides[i].A.width for i in among), initial=0)
    start, diagonal = dict(zip(among, starts, strict=True)), torch.arange(size, device=device)
    places = [(diagonal[start[i] :][: sides[i].A.width],) * 2 for i in among if sides[i].Q is None]
    for i, j, left, right in _sparse_terms(sides, among):
        gram = grams(left.A, right.A)
        places.append((gram.rows + start[i], gram.columns + start[j]))
    rows, columns = (torch.cat([*part, diagonal]) for part in zip(*places, strict=True))
    return rows, columns, size


def _sparse_terms(
    sides: Sequence[Side], among: Sequence[int]
) -> Iterator[tuple[int, int, Columns, Columns]]:
    for i, j in itertools.product(among, repeat=2):
        yield i, j, sides[i].A, sides[j].A
        if i == j and (Q := sides[i].Q) is not None:
            yield i, j, Q, Q
