"""Matrix-free linear maps, usable wherever B, C or P is expected.

Operators act on the last axis. Images are flattened row by row.
"""

from typing import TYPE_CHECKING

# Pickles and programs know all of these by this path.
from torchbh.operators.base import (  # noqa: F401
    CG_STEPS,
    Identity,
    Linear,
    Operator,
    SparseMatrix,
    adjoint,
    apply,
    as_matrix,
    column_energy,
    following,
    has_orthonormal_rows,
    holds_complex,
    is_identity,
)
from torchbh.operators.convolution import Convolution
from torchbh.operators.fourier import Fourier, Fourier2
from torchbh.operators.images import DCT2, Differences, cosines  # noqa: F401
from torchbh.operators.selection import Selection
from torchbh.operators.snapshots import BlockDiagonal, Repeated
from torchbh.operators.wavelet import Wavelet
from torchbh.plumbing import legacy

__all__ = [
    "DCT2",
    "BlockDiagonal",
    "Convolution",
    "Differences",
    "Fourier",
    "Fourier2",
    "Identity",
    "Operator",
    "Repeated",
    "Selection",
    "Wavelet",
]


if not TYPE_CHECKING:
    __getattr__ = legacy.old_names(__name__)
