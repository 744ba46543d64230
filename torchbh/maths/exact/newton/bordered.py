"""A sparse core with a few dense columns beside it, such as pixels and the atoms of a field.

[core  F^T] [u]   [f]        (G - F core^-1 F^T) v = g - F core^-1 f
[F     G  ] [v] = [g]        u = core^-1 f - core^-1 F^T v
"""

import torch
from torch import Tensor

from torchbh.maths.exact.newton.dense import Cholesky
from torchbh.maths.exact.newton.factor import Factor


class Bordered:
    def __init__(self, core: Factor, F: Tensor, G: Tensor, *, core_first: bool) -> None:
        self.core, self.F, self.core_first = core, F, core_first
        self.through_core = core.solve(F)
        self.schur = Cholesky(G - self.through_core @ F.mT)
        self.failed = core.failed | self.schur.failed

    def solve(self, rhs: Tensor) -> Tensor:
        order = 1 if self.core_first else -1
        f, g = rhs.split([self.F.shape[2], self.F.shape[1]][::order], -1)[::order]
        u = self.core.solve(f)
        v = self.schur.solve(g - u @ self.F.mT)
        return torch.cat([u - v @ self.through_core, v][::order], -1)
