"""From a caller's B and C to snapshots. Any problem is at least one."""

from typing import NamedTuple

from torch import Tensor

from torchbh.exact import maps
from torchbh.exact.blocks import Blocks
from torchbh.operators import BlockDiagonal, Linear, Repeated, SparseMatrix
from torchbh.plumbing.devices import require_memory

COPIES = 6  # of a dictionary that are held at once: scaled, squared, transposed and factorised


class Layout(NamedTuple):
    """`blocks` says where the caller's rows and C's columns lie among the padded snapshots."""

    B: Tensor  # (n or 1, S or 1, l, K)
    C: Tensor
    snapshots: int
    blocks: Blocks | None = None

    @classmethod
    def of(cls, B: Linear, C: Linear, y: Tensor) -> "Layout":
        """In the dtype of y, which has the whole batch's shape. Gradients reach the caller's."""

        def dense(name: str, A: Linear) -> Tensor:
            """(n or 1, L, columns)"""
            if not isinstance(A, Tensor):
                needed = COPIES * y.itemsize * A.shape[0] * A.shape[1]
                require_memory(needed, y.device, f"recover, which writes {name} out,", "use solve")
                return maps.written_out(name, A, y)[None]
            A = A.to(y.device).to(y.dtype)
            return A[None] if A.ndim == 2 else A.expand(*y.shape[:-1], -1, -1).flatten(0, -3)

        blocks: Blocks | None
        if type(C) is BlockDiagonal:
            blocks = Blocks(dense("C", C.A)[0], C.count)
        elif (blocks := _blocks_in(C, y)) is None:
            return cls(dense("B", B)[:, None], dense("C", C)[:, None], 1)
        if type(B) is Repeated and B.count == blocks.count and blocks.slots[0] is None:
            of_B = dense("B", B.A)[:, None]
        else:
            of_B = blocks.split(dense("B", B).mT, 0).movedim(1, -1)
            if not of_B.requires_grad and (of_B == of_B[:, :1]).all():
                of_B = of_B[:, :1].contiguous()
        of_C = blocks.matrices.to(y.dtype)
        if of_C.ndim == 3 and not of_C.requires_grad and (of_C == of_C[:1]).all():
            of_C = of_C[:1]
        return cls(of_B, of_C.reshape(1, -1, *of_C.shape[-2:]), blocks.count, blocks)

    def arranged(self, v: Tensor, axis: int) -> Tensor:
        """Values for each row (axis 0) or each column of C (1), in order and padded with zeros."""
        return v if self.blocks is None else self.blocks.split(v, axis).flatten(-2)

    def restored(self, v: Tensor, axis: int) -> Tensor:
        """The reverse."""
        if self.blocks is None:
            return v
        return self.blocks.joined(v.unflatten(-1, (self.snapshots, -1)), axis)


def _blocks_in(C: Linear, like: Tensor) -> Blocks | None:
    if not isinstance(C, SparseMatrix):
        return None
    rows, columns, values = (v.to(like.device) for v in (C.rows, C.columns, C.values))
    return Blocks.found_in(SparseMatrix(rows, columns, values, C.shape))
