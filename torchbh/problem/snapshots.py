"""B and C written out, and cut into snapshots. Any problem is at least one."""

import functools
import math

from torch import Tensor

from torchbh.algebra.vectors import squares
from torchbh.operators import BlockDiagonal, Linear, Repeated, SparseMatrix, adjoint, apply
from torchbh.plumbing.devices import require_memory
from torchbh.problem.blocks import Blocks
from torchbh.problem.factors import IDENTITY, Eigenbasis, factorise
from torchbh.problem.maps import written_out

COPIES = 6  # of a dictionary that are held at once: scaled, squared, transposed and factorised
SMALLER = (
    "cut the problem into snapshots with operators.BlockDiagonal, or use the layers of "
    "BranchHull.tuned, which need only products with B and C"
)


class Dictionary:
    """`matrices` is (n, S, l, width), where the first two sizes are 1 if they are shared.

    Its coefficients are (n, S, width), or (n, 1, width) if all snapshots have them `in_common`.
    `blocks` says where the caller's rows and columns lie among the padded snapshots.
    """

    def __init__(self, matrices: Tensor, blocks: Blocks | None, *, in_common: bool) -> None:
        self.matrices, self.blocks, self.in_common = matrices, blocks, in_common
        self.snapshots = 1 if blocks is None else blocks.count
        self.width = matrices.shape[-1]
        self.size = self.width * (1 if in_common else self.snapshots)

    def holding(self, matrices: Tensor) -> "Dictionary":
        return Dictionary(matrices, self.blocks, in_common=self.in_common)

    def arranged(self, v: Tensor, axis: int) -> Tensor:
        """Values for each row (axis 0) or each column of C (1), in order and padded with zeros."""
        return v if self.blocks is None else self.blocks.split(v, axis).flatten(-2)

    def restored(self, v: Tensor, axis: int) -> Tensor:
        """The reverse."""
        if self.blocks is None:
            return v
        return self.blocks.joined(v.unflatten(-1, (self.snapshots, -1)), axis)

    def select(self, rows: Tensor) -> "Dictionary":
        if len(self.matrices) == 1:
            return self
        chosen = self.holding(self.matrices[rows])
        if "factor" in vars(self):
            vars(chosen)["factor"] = Eigenbasis(*(v[rows] for v in self.factor))
        return chosen

    def times(self, z: Tensor) -> Tensor:
        """(n, ..., S or 1, width) -> (n, ..., S, l)"""
        image = apply(beside(self.matrices, z), z)
        return image.expand(*image.shape[:-2], self.snapshots, -1)

    def adjoint(self, u: Tensor) -> Tensor:
        """The reverse."""
        if self.in_common and self.matrices.shape[1] == 1:
            u = u.sum(-2, keepdim=True)
        found = adjoint(beside(self.matrices, u), u)
        return found.sum(-2, keepdim=True) if self.in_common else found

    def energies(self, weights: Tensor) -> Tensor:
        """Each column's squared length, with these weights (n, S, l) on its rows."""
        return self._squares.adjoint(weights)

    def columns(self, index: Tensor) -> Tensor:
        """(n, S or 1, k) -> (n, S or 1, k, l)"""
        if self.matrices.shape[:2] == (1, 1):
            return self._transposed[index]
        return self.matrices.mT.take_along_dim(index[..., None], -2)

    def products(self, rows: Tensor) -> Tensor:
        """`rows @ A` in each snapshot: (n, S, k, l) -> (n, S, k, width)"""
        return rows @ (self.matrices[0, 0] if self.matrices.shape[:2] == (1, 1) else self.matrices)

    @functools.cached_property
    def factor(self) -> Eigenbasis:
        """Of its Gram matrix, made once for all the starts."""
        A = self.matrices.detach()
        if self.in_common:
            A = A.flatten(1, 2)[:, None] * (self.snapshots / A.shape[1]) ** 0.5
        found = factorise(A, IDENTITY)
        assert found is not None
        return found

    @functools.cached_property
    def is_diagonal(self) -> bool:
        """As for one gain in each sensor."""
        A = self.matrices.detach()
        diagonal = A.diagonal(dim1=-2, dim2=-1)
        return A.shape[-2] == self.width and bool(A.count_nonzero() == diagonal.count_nonzero())

    @functools.cached_property
    def _squares(self) -> "Dictionary":
        return self.holding(squares(self.matrices))

    @functools.cached_property
    def _transposed(self) -> Tensor:
        return self.matrices[0, 0].T.contiguous()


def cut(B: Linear, C: Linear, y: Tensor) -> tuple[Dictionary, Dictionary]:
    """In the dtype of y, which has the whole batch's shape. Gradients reach the caller's."""
    blocks = None
    if isinstance(C, SparseMatrix):
        rows, columns, values = (v.to(y.device) for v in (C.rows, C.columns, C.values))
        blocks = Blocks.found_in(SparseMatrix(rows, columns, values, C.shape))
    count = C.count if type(C) is BlockDiagonal else None
    if blocks is not None and blocks.slots[0] is None:
        count = blocks.count
    B, repeated = (B.A, True) if type(B) is Repeated and B.count == count else (B, False)
    one = C.A if type(C) is BlockDiagonal else C if blocks is None else blocks.matrices
    for name, A in zip("BC", (B, one), strict=True):
        needed = COPIES * y.itemsize * math.prod(A.shape)
        require_memory(needed, y.device, f"recover, which writes {name} out,", SMALLER)

    of_B, of_C = _dense("B", B, y), _dense("C", one, y) if blocks is None else blocks.matrices.to(y)
    if type(C) is BlockDiagonal:
        blocks = Blocks(of_C[0], C.count)
    of_B = of_B[:, None] if blocks is None or repeated else blocks.split(of_B.mT, 0).movedim(1, -1)
    of_C = of_C[:, None] if blocks is None else of_C[None]
    return (
        Dictionary(_once(of_B), blocks, in_common=True),
        Dictionary(_once(of_C), blocks, in_common=False),
    )


def _dense(name: str, A: Linear, y: Tensor) -> Tensor:
    """(n or 1, L, columns)"""
    if not isinstance(A, Tensor):
        return written_out(name, A, y)[None]
    A = A.to(y.device).to(y.dtype)
    return A[None] if A.ndim == 2 else A.expand(*y.shape[:-1], -1, -1).flatten(0, -3)


def _once(A: Tensor) -> Tensor:
    """One snapshot's matrix, if all have the same."""
    same = A.shape[1] > 1 and not A.requires_grad and bool((A[:, :1] == A).all())
    return A[:, :1].contiguous() if same else A


def beside(matrices: Tensor, vectors: Tensor) -> Tensor:
    """In the shape that broadcasts with these vectors."""
    if matrices.shape[:2] == (1, 1):
        return matrices[0, 0]
    return matrices if vectors.ndim == 3 else matrices[:, None]
