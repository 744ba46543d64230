"""What an instrument reads: `y = A q + noise`, where q is the product `w x`."""

import copy
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from torchbh.algebra.systems import conjugate_gradients
from torchbh.algebra.vectors import inner, squares
from torchbh.kernels import Run
from torchbh.kernels.operators import is_transformed
from torchbh.operators import (
    Linear,
    Operator,
    Selection,
    adjoint,
    apply,
    following,
    has_orthonormal_rows,
    is_identity,
)
from torchbh.operators.matrices import Array, tensor
from torchbh.priors import Scalar

STEPS = 5  # of conjugate gradients in a layer: few suffice, as each layer goes on from the last
LEAST_GAIN = 1e-3  # of A on a constant, beside its usual one, if y is to tell the mean of q


class Readings(NamedTuple):
    """The term `sum(weight |A q - y|^2) / (2 noise^2)`. With no noise, it is `A q = y`."""

    y: Tensor
    A: Linear
    weight: Tensor  # zero where y is masked out, and otherwise 1 where the noise is least
    noise: Tensor  # the least, (..., 1)
    real: bool  # whether q is, even if A and y are complex

    @classmethod
    def of(
        cls, y: Tensor, A: Linear, noise: Scalar | None, mask: Array | None, *, real: bool
    ) -> "Readings":
        weight = y.real.new_ones(1) if mask is None else tensor("mask", mask, y.device).to(y.real)
        if isinstance(noise, Tensor):
            each = torch.atleast_1d(noise).to(weight.dtype)
            least = each.amin(-1, keepdim=True)
            weight = weight * (least / each).square()
        else:
            least = weight.new_full((1,), noise or 0.0)
        return cls(y, following(A, y)[0], weight, least, real)

    def rescaled(self, size: Tensor, worth: Tensor) -> "Readings":
        """In units of `size` for q, and of `worth` for the objective."""
        return self._replace(y=self.y / size, noise=self.noise / size * worth.sqrt())

    def cost(self, q: Tensor) -> Tensor:
        """Zero if there is no noise."""
        misfit = (self._image(q) - self.y) * (self.noise > 0) / _positive(self.noise)
        return (self.weight * squares(misfit)).sum(-1) / 2

    def nearest(self, u: Tensor, last_move: Tensor, rho: Tensor, run: Run) -> Tensor:
        """The q that minimises the term plus `rho |q - u|^2 / 2`."""
        shift = rho * self.noise.square()
        if has_orthonormal_rows(self.A) and self.y.is_complex() != self.real:
            (move,) = run(_share_of_misfit, self.y, self._image(u), self.weight, shift)
            return u + self._back(move)
        # From here the search stays in the span of A's rows, so what y cannot see is left as in u.
        q = u + last_move
        rhs = self._back(self.weight * (self.y - self._image(q))) - shift * last_move
        if not _can_repeat(self.A, rhs):
            return q + self._solved(rhs, shift)
        # The steps would save dozens of copies of q, so the backward pass takes them again. It must
        # meet the same A: a copy keeps tensors that are replaced, and autograd sees those edited.
        held = {id(v): v for v in self.A.state_dict(keep_vars=True).values()}
        solve = self._replace(A=copy.deepcopy(self.A, dict(held)))._solved
        return q + checkpoint(solve, rhs, shift, *held.values(), use_reentrant=False)

    def first_product(self, L: int) -> Tensor:
        """The constant that fits y best, and one step of steepest descent from there."""
        peak = _peak(self.y)
        y, flat = self.y / peak, self._image(self.y.real.new_ones(L))
        energy = inner(flat, self.weight * flat) + LEAST_GAIN**2 * L * self._gain(self._back(y))
        mean = (flat.conj() * self.weight * y).sum(-1, keepdim=True) / _positive(energy)
        mean = mean.real if self.real else mean
        slope = self._back(self.weight * (y - mean * flat))
        return (mean + slope / _positive(self._gain(slope))) * peak

    def filled(self, q: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Lost pixels get their neighbours' mean, or a denoiser would keep them as specks."""
        if not (is_identity(self.A) or isinstance(self.A, Selection)) or self.y.is_complex():
            return q
        seen = self._back((self.weight > 0).to(q.dtype).expand_as(self.y))
        total, share = (
            F.avg_pool2d(v.reshape(-1, *shape), 3, 1, 1).view_as(q) for v in (seen * q, seen)
        )
        return torch.where((seen == 0) & (share > 0), total / _positive(share), q)

    def usual_gain(self) -> Tensor:
        """Of A, on a product like the one that gave y."""
        seen = self._replace(weight=(self.weight > 0).to(self.weight))
        return _positive(seen._gain(self._back(self.weight * self.y))).sqrt()

    def _solved(self, rhs: Tensor, shift: Tensor, *_: Tensor) -> Tensor:
        return conjugate_gradients(lambda v: self._normal(v) + shift * v, rhs, STEPS)

    def _gain(self, q: Tensor) -> Tensor:
        q = q / _peak(q)
        image = self._image(q)
        return inner(image, self.weight * image) / _positive(inner(q, q))

    def _normal(self, q: Tensor) -> Tensor:
        return self._back(self.weight * self._image(q))

    def _image(self, q: Tensor) -> Tensor:
        return apply(self.A, q.to(self.y.dtype))

    def _back(self, u: Tensor) -> Tensor:
        q = adjoint(self.A, u)
        return q.real if self.real else q


def _can_repeat(A: Linear, rhs: Tensor) -> TypeGuard[Operator]:
    """Not with a caller's own operator, which may hold anything."""
    if isinstance(A, Tensor) or not (rhs.requires_grad and (rhs.is_cpu or rhs.is_cuda)):
        return False
    if torch.compiler.is_compiling() or is_transformed():
        return False
    return all(type(part).__module__.startswith("torchbh.") for part in A.modules())


def _share_of_misfit(y: Tensor, image: Tensor, weight: Tensor, shift: Tensor) -> tuple[Any]:
    return ((y - image) * (weight / _positive(weight + shift)),)


def _peak(v: Tensor) -> Tensor:
    """A divisor that keeps squares within range."""
    return _positive(v.detach().abs().amax(-1, keepdim=True))


def _positive(divisor: Tensor) -> Tensor:
    """For a quotient that is zero wherever this is."""
    return torch.where(divisor > 0, divisor, 1)
