"""What is known of each factor beforehand. `priors=(of_h, of_m)` takes one for `P h` and one for m.

Weights, spreads and centres are numbers, or have an entry for each coefficient. Tensors that
require gradients get them, and an `nn.Parameter` trains with a network.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchbh.denoiser import Denoiser, PictureDenoiser
from torchbh.operators import Linear, Operator, adjoint, apply, following
from torchbh.operators.matrices import Array, tensor
from torchbh.plumbing import checks
from torchbh.plumbing.devices import keeping_complex

__all__ = ["Dense", "Learned", "PlugAndPlay", "Prior", "Sparse"]

FAINT = 1e-10  # what a network is shown in place of zeros; its square is still a float32

Scalar = Tensor | float
Values = float | Sequence[float] | Array


class Prior(nn.Module):
    """A cost on a vector of coefficients. For the layers, subclass it and define both methods."""

    degree: ClassVar[int] = 1  # `cost(c z) = c^degree cost(z)`, if only roughly

    def cost(self, z: Tensor) -> Tensor:
        """(..., n) -> (...)"""
        raise NotImplementedError(f"{type(self).__name__} must define cost")

    def step(self, v: Tensor, threshold: Scalar) -> Tensor:
        """The proximal map: the z that minimises `threshold cost(z) + |z - v|^2 / 2`."""
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(keeping_complex(fn), recurse)


class Separable(Prior):
    """The sum of `weight |z - centre|^degree`: what `solve` and `recover` can work with."""

    weight: Scalar
    centre: Tensor | complex
    centred: bool  # whether the centre may be other than zero, which fixes the scale of the pair

    def __init__(self, centre: Values) -> None:
        super().__init__()
        held = self._hold("centre", centre)
        self.centred = bool(held.requires_grad or held.any() if isinstance(held, Tensor) else held)

    @property
    def standard(self) -> bool:
        """Whether it is the plain norm."""
        return not (self.centred or isinstance(self.weight, Tensor)) and self.weight == 1

    def cost(self, z: Tensor) -> Tensor:
        sizes = self._less_centre(z).abs()
        return (like(self.weight, z.real) * (sizes if self.degree == 1 else sizes.square())).sum(-1)

    def step(self, v: Tensor, threshold: Scalar) -> Tensor:
        if self.standard:
            return self._shrunk(v, threshold)
        shrunk = self._shrunk(self._less_centre(v), threshold * like(self.weight, v.real))
        return shrunk + like(self.centre, v) if self.centred else shrunk

    def extra_repr(self) -> str:
        shown = {k: f"{len(v)} values" for k, v in self.state_dict().items() if v.ndim}
        return ", ".join(f"{k}={shown.get(k, v)}" for k, v in self.arguments().items())

    def arguments(self) -> dict[str, Any]:
        """Those of its constructor."""
        raise NotImplementedError

    def _shrunk(self, v: Tensor, threshold: Scalar) -> Tensor:
        raise NotImplementedError

    def _less_centre(self, z: Tensor) -> Tensor:
        return z - like(self.centre, z) if self.centred else z

    def _hold(self, name: str, given: Any) -> Any:
        """A number as it is, and values as a parameter or as a buffer of its own."""
        value = np.asarray(given) if isinstance(given, list | tuple | range) else given
        if isinstance(value, numbers.Complex) and not isinstance(value, bool):
            value = float(value) if isinstance(value, numbers.Real) else complex(value)
            if not math.isfinite(abs(value)):
                raise ValueError(f"{name} must be finite, got {given}")
            setattr(self, name, value)
            return value
        if not isinstance(value := tensor(name, value, None), Tensor):
            raise TypeError(f"{name} must be a number or a vector, got {type(given).__name__}")
        if checks.dense_tensor(name, value).ndim > 1:
            raise ValueError(
                f"{name} must be a number, or have one entry for each coefficient, got shape "
                f"{tuple(value.shape)}"
            )
        checks.finite(name, value)
        if isinstance(value, nn.Parameter):
            setattr(self, name, value)
        else:
            inexact = value.is_floating_point() or value.is_complex()
            self.register_buffer(name, value.clone() if inexact else value.float())
        return getattr(self, name)


class Sparse(Separable):
    """Few entries differ from the centre: the cost is the sum of `weight |z - centre|`.

    Args:
        weight: Not negative. A weight of 0 leaves that entry free.
        centre: What most entries equal. Other than zero, it fixes the scale of the pair.

    Example:
        >>> Sparse([1.0, 1.0, 0.0]).step(torch.tensor([3.0, 0.5, 0.5]), 1.0)
        tensor([2.0000, 0.0000, 0.5000])
    """

    def __init__(self, weight: Values = 1.0, *, centre: Values = 0.0) -> None:
        super().__init__(centre)
        if (least := _least("weight", self._hold("weight", weight))) < 0:
            raise ValueError(f"weight must not be negative, got {least:g}")

    def arguments(self) -> dict[str, Any]:
        return {"weight": self.weight, "centre": self.centre}

    def _shrunk(self, v: Tensor, threshold: Scalar) -> Tensor:
        """The soft threshold. It keeps the phase of a complex value."""
        if not v.is_complex():
            return v - v.clamp(-threshold, threshold)  # type: ignore[arg-type]
        floor = threshold + torch.finfo(v.dtype).tiny ** 0.25
        return v - v * (threshold / v.abs().clamp(min=floor))


class Dense(Separable):
    """Every entry may count: the cost is the sum of `((z - centre) / spread)^2`.

    Args:
        spread: How far entries typically lie from the centre. With None, `recover` estimates it,
            and `solve` and the layers take 1.
        centre: Other than zero, it fixes the scale of the pair.

    Example:
        >>> Dense(0.1, centre=1.0).cost(torch.tensor([1.1, 0.8])).round()
        tensor(5.)
    """

    degree = 2
    spread: Scalar | None

    def __init__(self, spread: Values | None = None, *, centre: Values = 0.0) -> None:
        super().__init__(centre)
        if spread is None:
            self.spread = None
        elif (least := _least("spread", self._hold("spread", spread))) <= 0:
            raise ValueError(f"spread must be above zero, got {least:g}")

    @property
    def weight(self) -> Scalar:  # type: ignore[override]
        if isinstance(self.spread, Tensor):  # half precision could not hold the inverse square
            return self.spread.to(torch.promote_types(self.spread.dtype, torch.float32)) ** -2
        return 1.0 if self.spread is None else self.spread**-2

    def arguments(self) -> dict[str, Any]:
        return {"spread": self.spread, "centre": self.centre}

    def _shrunk(self, v: Tensor, threshold: Scalar) -> Tensor:
        return v / (1 + 2 * threshold)


class Learned(Prior):
    """A prior that trains with the layers: the step of `base`, plus `module(v)`.

    v is in the layers' own units, in which y has a mean magnitude of about 1.

    Args:
        module: Maps (batch, n) to (batch, n). It trains with the layers unless it is frozen.
            None gives a small U-Net, which weights files can hold.
        base: Its cost is also that of this prior.
        basis: A matrix or an operator, (samples, n), with orthonormal columns. If given, the module
            works on the signal `basis @ v`, and not on its coefficients.
        shape: (H, W) or (C, H, W). If given, the module sees pictures, (batch, C, H, W).

    Example:
        >>> from torchbh import BranchHull
        >>> net = BranchHull(torch.ones(16, 1), torch.eye(16), priors=(Dense(), Learned()))
        >>> net(torch.rand(4, 16)).x.sum().backward()
    """

    basis: Linear | None
    shape: tuple[int, ...] | None = None  # which earlier pickles lack

    def __init__(
        self,
        module: nn.Module | None = None,
        base: Prior | None = None,
        *,
        basis: Array | Operator | None = None,
        shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(module, nn.Module | None) or isinstance(module, Prior):
            raise TypeError(f"module must be a network, got {type(module).__name__}")
        if not isinstance(base, Prior | None) or isinstance(base, Learned | PlugAndPlay):
            raise TypeError(f"base must be a prior such as Sparse(), got {type(base).__name__}")
        self.shape = _picture_shape(shape)
        if module is None:
            module = Denoiser() if self.shape is None else PictureDenoiser(self.shape[0])
        self.module, self.base = module, Sparse() if base is None else base
        if isinstance(basis, Operator):
            self.basis = basis
            return
        if basis is not None:
            basis = checks.float_tensor("basis", tensor("basis", basis, None)).detach().clone()
            if basis.ndim != 2:
                raise ValueError(f"basis must be one matrix, got shape {tuple(basis.shape)}")
        self.register_buffer("basis", basis)

    def cost(self, z: Tensor) -> Tensor:
        return self.base.cost(z)

    def step(self, v: Tensor, threshold: Scalar) -> Tensor:
        return self.base.step(v, threshold) + self.correction(v)

    def correction(self, v: Tensor) -> Tensor:
        """`module(v)`, for any batch shape and dtype."""
        signal = v if self.basis is None else apply(*following(self.basis, v))
        found = _through(self, self.module, signal)
        return found if self.basis is None else adjoint(*following(self.basis, found))


class PlugAndPlay(Prior):
    """A pretrained denoiser as it is: the step is `denoiser(v)`, in the caller's units.

    The network's `noise` says how far y is trusted beside it. Give the other factor a centre, or
    nothing fixes those units. Real and imaginary parts are denoised apart. Its cost counts as 0.

    Args:
        denoiser: A module or a function, from noisy values to clean ones of the same shape. A
            module is kept in eval mode. Its weights train with the layers unless they are frozen.
        shape: (H, W) or (C, H, W). If given, it sees (batch, C, H, W), and otherwise (batch, n).
        level: The noise that the denoiser was made for, if that is not the network's `noise`.
    """

    degree = 2

    def __init__(
        self,
        denoiser: Callable[[Tensor], Tensor],
        *,
        shape: Sequence[int] | None = None,
        level: float | None = None,
    ) -> None:
        super().__init__()
        if not callable(denoiser) or isinstance(denoiser, Prior):
            raise TypeError(
                f"denoiser must be a network or function, got {type(denoiser).__name__}"
            )
        self.denoiser, self.shape = denoiser, _picture_shape(shape)
        self.level = None if level is None else checks.positive("level", level)
        self.eval()

    def train(self, mode: bool = True) -> "PlugAndPlay":
        """It stays in eval mode, or each layer would overwrite its batch norms' statistics."""
        return super().train(False)

    def cost(self, z: Tensor) -> Tensor:
        return z.real.new_zeros(z.shape[:-1])

    def step(self, v: Tensor, threshold: Scalar) -> Tensor:
        if v.is_complex():
            return torch.complex(*_through(self, self.denoiser, torch.stack([v.real, v.imag])))
        return _through(self, self.denoiser, v)


def _picture_shape(shape: Sequence[int] | None) -> tuple[int, ...] | None:
    return None if shape is None else (1, *checks.sides("shape", shape, (2, 3)))[-3:]


def _through(prior: Learned | PlugAndPlay, network: Callable[[Tensor], Any], v: Tensor) -> Tensor:
    """`network(v)`, in the shape and dtype that the network takes."""
    # A first layer has only zeros to give, and networks divide by the size of their input.
    faint = torch.linspace(FAINT, 2 * FAINT, v.shape[-1], dtype=v.real.dtype, device=v.device)
    given = torch.where((v != 0).any(-1, keepdim=True), v, faint)
    given = given.reshape(-1, *(prior.shape or v.shape[-1:]))
    weights = network.parameters() if isinstance(network, nn.Module) else ()
    dtype = next((p.real.dtype for p in weights), v.real.dtype)
    found = network(
        given.to(torch.promote_types(dtype, torch.complex64) if v.is_complex() else dtype)
    )
    if not isinstance(found, Tensor) or found.shape != given.shape:
        gave = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
        raise ValueError(
            f"the module of a {type(prior).__name__} prior must return the shape that it is given, "
            f"{tuple(given.shape)}, but {type(network).__name__} returned {gave}"
        )
    return found.to(v.dtype).reshape(v.shape)


def like(value: Tensor | complex, other: Tensor) -> Any:
    """A prior's number, or its values in the dtype and on the device of `other`."""
    if not other.is_complex() and (
        value.is_complex() if isinstance(value, Tensor) else isinstance(value, complex)
    ):
        raise TypeError("a prior has a complex centre, so y must be complex too")
    if not isinstance(value, Tensor):
        return value
    return (value.cpu() if other.is_cpu else value).to(other.dtype).to(other.device)  # as MPS needs


def _least(name: str, value: Any) -> float:
    if isinstance(value, complex) or (isinstance(value, Tensor) and value.is_complex()):
        raise TypeError(f"{name} must be real")
    if isinstance(value, Tensor):
        return 1.0 if value.is_meta or not value.numel() else float(value.detach().min())
    return value
