"""A network's stored factor, which serves only while the dictionaries' values bear it out.

Each pass applies both maps to a fixed vector, and compares the images with those of the maps
that were factorised. On a CPU a difference sends the pass the slow way, through `Grams`. A GPU or
a compiled graph cannot branch on values, so there the factor turns to NaN.
"""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchbh.algebra.vectors import probe
from torchbh.operators import Linear, is_identity
from torchbh.plumbing.devices import has_float64, keep_buffer
from torchbh.problem.factors import Eigenbasis, factorise, held_tensors

ROUNDING = 100  # in units of the last place of an image's largest entry
STALE = (
    "B, C or P changed after this BranchHull was built, and a compiled or exported network cannot "
    "follow that; make a new one with net.with_dictionaries(B, C, P)"
)


class StoredFactor(nn.Module):
    """Of a pair of maps A and Q. Its buffers are derived, and stay out of the `state_dict`."""

    basis: Tensor | None
    a: Tensor
    q: Tensor
    vector: Tensor
    images: Tensor  # of the vector, under A and then Q
    allowed: Tensor  # how far each entry of them may move

    @torch.inference_mode(False)  # or the buffers could never be used in training
    @torch.no_grad()
    def make(self, A: Linear, Q: Linear) -> None:
        factor = None if _trains(A, Q) else factorise(A, Q)
        self._sources, self._shapes = _sources(A, Q), (A.shape, Q.shape)
        for index, name in enumerate(Eigenbasis._fields):
            keep_buffer(self, name, factor[index] if factor else None)
        if factor is not None:
            # Operators get float64, so that TF32 does not look like a change.
            like = factor.a.double() if has_float64(factor.a.device) else factor.a
            noise = probe(A.shape[-1], 1, like)[0]
            keep_buffer(self, "vector", noise + noise.sign())
            images, share = self._images(A, Q), ROUNDING * torch.finfo(factor.a.dtype).eps
            allowed = [share * v.abs().amax(-1, keepdim=True).expand_as(v) for v in images]
            for name, parts in (("images", images), ("allowed", allowed)):
                keep_buffer(self, name, torch.cat([v.flatten() for v in parts]))
            self._edits = self._count_edits()

    def of(self, A: Linear, Q: Linear, *, may_wait: bool = False) -> Eigenbasis | None:
        """The factor if it is that of these maps, None if it is known not to be, or else NaN."""
        if self.basis is None or _trains(A, Q) or self._replaced(A, Q):
            return None
        now = torch.cat([v.flatten() for v in self._images(A, Q)])
        same = ((now - self.images).abs() <= self.allowed).all()
        factor = Eigenbasis(self.basis, self.a, self.q)
        on_cpu, in_graph = same.device.type == "cpu", torch.compiler.is_compiling()
        if in_graph:
            if on_cpu:
                torch._assert_async(same, STALE)
        elif may_wait or (on_cpu and not (is_in_torch_dispatch_mode() or torch.jit.is_tracing())):
            return factor if same else None
        elif self._count_edits() != self._edits:
            return None
        return factor._replace(a=torch.where(same, self.a, torch.nan))

    def _images(self, A: Linear, Q: Linear) -> list[Tensor]:
        images = [
            (M.detach() * self.vector.to(self.a.dtype)).sum(-1)
            if isinstance(M, Tensor)
            else M(self.vector)
            for M in (A, Q)
            if not is_identity(M)
        ]
        # A problem whose own matrix is not finite must not fail the others.
        parts = (torch.cat([v.real, v.imag], -1) if v.is_complex() else v for v in images)
        return [v.to(self.a.dtype).nan_to_num(0, 0, 0) for v in parts]

    def _replaced(self, A: Linear, Q: Linear) -> bool:
        """Other objects may hold the same values, and yet carry a tangent or a batch of `vmap`."""
        now = _sources(A, Q)
        if len(now) != len(self._sources) or (A.shape, Q.shape) != self._shapes:
            return True
        # Outside Dynamo, an export puts a stand-in in the place of every tensor.
        stand_ins = torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling()
        return not all(
            new is old or (stand_ins and isinstance(new, Tensor))
            for new, old in zip(now, self._sources, strict=True)
        )

    def _count_edits(self) -> list[int]:
        """Those that torch saw, which spare a GPU the NaN. DDP and `AveragedModel` write every
        buffer alike, ours too, which is no edit."""
        tensors = (v for v in self._sources if isinstance(v, Tensor) and not v.is_inference())
        return [v._version - self.images._version for v in tensors]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return self  # a factor cast up from float32 would keep its rounding: it is made anew


def _sources(A: Linear, Q: Linear) -> list[object]:
    operators = [M for M in (A, Q) if not (isinstance(M, Tensor) or is_identity(M))]
    return [*operators, *held_tensors(A, Q)]


def _trains(A: Linear, Q: Linear) -> bool:
    return any(isinstance(v, nn.Parameter) or v.requires_grad for v in held_tensors(A, Q))
