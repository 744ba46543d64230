"""Matrix-free linear maps, usable wherever B, C or P is expected.

Operators act on the last axis. Images are flattened row by row.
"""

# Pickles and programs know all of these by this path.
from torchbh.operators.base import (  # noqa: F401
    CG_STEPS,
    Identity,
    Linear,
    Operator,
    Sparse,
    adjoint,
    apply,
    as_matrix,
    conjugate_gradients,
    is_identity,
)
from torchbh.operators.images import DCT2, Differences, cosines  # noqa: F401
from torchbh.operators.snapshots import BlockDiagonal, Repeated

__all__ = ["DCT2", "BlockDiagonal", "Differences", "Identity", "Operator", "Repeated"]
