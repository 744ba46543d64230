"""The linear algebra of the exact solver. All of it is one kind of semidefinite matrix:

    H[i, j] = A_i^T diag(W[i][j]) A_j  +  (i = j) Q_i^T diag(d[i]) Q_i

with one side (A, Q) for h, one for m, or both. `Algebra.factorise` picks a structure for it.
"""

from torchbh.exact.newton.choice import Algebra
from torchbh.exact.newton.factor import Factor
from torchbh.exact.newton.matrix import Side

__all__ = ["Algebra", "Factor", "Side"]
