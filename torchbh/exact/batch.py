"""One call of `solve`, checked: what every engine is given."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchbh.exact.problem import Point, Problem, Units, prepare
from torchbh.operators import Linear, is_identity
from torchbh.plumbing import host
from torchbh.problem.factors import Eigenbasis
from torchbh.problem.terms import Priors

TOL = 1e-9


@dataclasses.dataclass
class Batch:
    """In the caller's units. y and t have the shape of the whole batch; the rest broadcasts."""

    y: Tensor
    t: Tensor
    B: Linear
    C: Linear
    P: Linear
    lam: Tensor | float | None
    priors: Priors
    tol: float | None
    max_iter: int
    start: Point | None
    # For the tensor engine's ADMM:
    factors: tuple[Eigenbasis | None, Eigenbasis | None]
    projection: str
    kernels: str
    penalties: Sequence[tuple[Tensor, Tensor]]  # of each block, if one fixed layer is to repeat

    @property
    def shape(self) -> torch.Size:
        return self.y.shape[:-1]

    @property
    def eps(self) -> float:
        """The precision of the caller's data."""
        return torch.finfo(self.y.dtype).eps

    @property
    def dense(self) -> bool:
        """Whether every map is given as a dense matrix, but for P = I."""
        plain_P = isinstance(self.P, Tensor) or is_identity(self.P)
        return isinstance(self.B, Tensor) and isinstance(self.C, Tensor) and plain_P

    def on_host(self) -> "Batch":
        """Still joined to its gradients."""
        names = ("y", "t", "B", "C", "P", "lam")
        moved = {name: host.fetched(getattr(self, name)) for name in names}
        start = self.start and Point._make(map(host.fetched, self.start))
        return dataclasses.replace(self, **moved, start=start, factors=(None, None))

    @functools.cached_property
    def scaled(self) -> tuple[Problem, Units, Tensor]:
        """As tensors that autograd follows: see `prepare`."""
        lam = self.lam
        if isinstance(lam, float):
            lam = self.y.new_tensor(lam, dtype=torch.float64)
        maps = self.B, self.C, self.P
        problem, units, finite = prepare(self.y, self.t, maps, self.factors, lam, self.priors)
        return problem._replace(kernels=self.kernels), units, finite

    @functools.cached_property
    def followed(self) -> bool:
        """Whether autograd follows any of the data, in either mode."""
        data = [self.y, self.lam, self.B, self.C, self.P]
        if not self.dense:  # only its result tells what an operator depends on
            problem = self.scaled[0]
            data[2:] = (
                A if isinstance(A, Tensor) else A(problem.y.new_zeros(1, A.shape[1]))
                for A in problem[:3]
            )
        for prior in self.priors:
            data += (*prior.parameters(), *prior.buffers())
        backward = torch.is_grad_enabled()
        return any(
            (backward and v.requires_grad) or has_tangent(v) for v in data if isinstance(v, Tensor)
        )

    @property
    def tolerances(self) -> tuple[float, float]:
        """The gap that counts as converged, and the gap to aim at.

        Gradients need the active set sharply, and float32 deserves all of its digits.
        """
        tol = self.tol or self._default_tol()
        return tol, min(tol, TOL if self.tol is None or self.followed else math.inf)

    def _default_tol(self) -> float:
        matrix_free = not self.dense and self.scaled[0].matrix_free
        if matrix_free and not is_identity(self.P):
            return 1e-3  # ADMM alone closes the gap of total variation only slowly
        if self.y.dtype != torch.float64:
            return 1e-5
        return 1e-11 if matrix_free else TOL  # there, no polish supplies the last digits


def has_tangent(value: Tensor) -> bool:
    return unpack_dual(value).tangent is not None
