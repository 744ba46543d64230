"""A caller's priors as the terms of a rescaled objective, and as a weights file holds them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbh.denoiser import Denoiser
from torchbh.operators import Linear
from torchbh.plumbing import checks
from torchbh.priors import Dense, Learned, Prior, Scalar, Separable, Sparse, like

Priors = tuple[Prior, Prior]
L1, L2 = Sparse(), Dense()
NORMS: dict[str, Priors] = {"l1": (L1, L1), "l2": (L2, L2)}


class Term(NamedTuple):
    """`prior.cost(unit v) / worth`. Both are (..., 1), or None where they cancel."""

    prior: Prior
    unit: Tensor | None = None
    worth: Tensor | None = None

    def cost(self, v: Tensor) -> Tensor:
        if self.unit is None or self.worth is None:
            return self.prior.cost(v)
        return self.prior.cost(v * self.unit) / self.worth[..., 0]

    def centred(self, v: Tensor) -> Tensor:
        """v plus the centre, if there is one."""
        base: Any = base_of(self.prior)
        return v + like(base.centre, v) / self.unit if is_centred(base) else v

    def step(self, v: Tensor, threshold: Scalar, mix: Scalar = 1.0) -> Tensor:
        """A learned correction is in the rescaled units, and has the share `mix`."""
        prior, unit, worth = self
        if isinstance(prior, Learned):
            return Term(prior.base, unit, worth).step(v, threshold) + mix * prior.correction(v)
        if unit is None or worth is None:
            return prior.step(v, threshold)
        return prior.step(v * unit, threshold * (unit / worth * unit)) / unit


class Scales(NamedTuple):
    """What a unit of the rescaled `P h`, m and objective is to the caller, each (..., 1)."""

    h: Tensor
    m: Tensor
    worth: Tensor

    @classmethod
    def of(cls, priors: Priors, product: Tensor, L: int) -> "Scales":
        """With `h m = product`. A centre sets its factor's unit, so that the L entries of its
        signal are about 1. Without one, a unit of either factor costs as much as the other."""
        of_h, of_m = map(base_of, priors)
        (a, i), (b, j) = ((_typical_weight(v, product), v.degree) for v in (of_h, of_m))
        if is_centred(of_h):
            h = _centre_unit(of_h, product, L)
            return cls(h, product / h, b * (product / h) ** j)
        if is_centred(of_m):
            h = product / (m := _centre_unit(of_m, product, L))
            return cls(h, m, a * h**i)
        h = (b / a) ** (1 / (i + j)) * (product.sqrt() if i == j else product ** (j / (i + j)))
        return cls(h, h if is_standard(priors) and i == j else product / h, a * h**i)

    def terms(self, priors: Priors) -> tuple[Term, Term]:
        if is_standard(priors):
            return Term(priors[0]), Term(priors[1])
        return Term(priors[0], self.h, self.worth), Term(priors[1], self.m, self.worth)


def base_of(prior: Prior) -> Prior:
    return prior.base if isinstance(prior, Learned) else prior


def is_centred(prior: Prior) -> bool:
    return isinstance(base := base_of(prior), Separable) and base.centred


def is_standard(priors: Priors) -> bool:
    """Whether both costs are plain norms."""
    return all(isinstance(base := base_of(v), Separable) and base.standard for v in priors)


def _typical_weight(prior: Prior, other: Tensor) -> Scalar:
    """The geometric mean of those above zero."""
    weight = prior.weight if isinstance(prior, Separable) else 1.0
    if not isinstance(weight, Tensor):
        return weight or 1.0
    weight = like(weight, other)
    logs = torch.where(weight > 0, weight, 1).log()
    return (logs.sum() / (weight > 0).sum().clamp(min=1)).exp()


def _centre_unit(prior: Any, other: Tensor, L: int) -> Tensor:
    """A number as the centre stands for L entries."""
    if not isinstance(prior.centre, Tensor):
        return torch.full_like(other, abs(prior.centre))
    energy = like(prior.centre.abs(), other).square().sum() / (L if prior.centre.ndim else 1)
    return torch.where(energy > 0, energy, 1).sqrt().expand_as(other)


def checked(priors: Any, norm: str, maps: tuple[Linear, Linear, Linear]) -> Priors:
    """The pair that `priors`, or else the shorthand `norm`, stands for."""
    checks.choice("norm", norm, NORMS)
    if priors is None:
        return NORMS[norm]
    if norm != "l1":
        raise ValueError("norm is a shorthand for priors; give one or the other")
    pair: Any = tuple(priors) if isinstance(priors, tuple | list | torch.nn.ModuleList) else ()
    if len(pair) != 2 or not all(isinstance(prior, Prior) for prior in pair):
        raise TypeError(
            "priors must be a pair from torchbh.priors, one for h and one for m, such as "
            f"(Dense(), Sparse()), got {priors!r}"
        )
    for name, prior, size in zip("hm", pair, (maps[2].shape[-2], maps[1].shape[-1]), strict=True):
        base = base_of(prior)
        lengths = dict(base.arguments()) if isinstance(base, Separable) else {}
        if isinstance(prior, Learned) and prior.basis is not None:
            lengths["basis"] = prior.basis[0]
        for what, value in lengths.items():
            if isinstance(value, Tensor) and value.ndim and len(value) != size:
                raise ValueError(
                    f"the {what} of {name}'s prior has length {len(value)}, but there are "
                    f"{size} coefficients that it applies to"
                )
    return pair[0], pair[1]


def separable(priors: Priors, user: str) -> tuple[Separable, Separable]:
    """The same pair, if its costs are all that there is to it."""
    for name, prior in zip("hm", priors, strict=True):
        if type(prior) not in (Sparse, Dense):
            raise TypeError(
                f"{user} takes only Sparse and Dense priors, but that of {name} is "
                f"{type(prior).__name__}; run it in the layers of a BranchHull"
            )
    return priors  # type: ignore[return-value]


def described(prior: Prior) -> dict[str, Any]:
    """In plain values. Its tensors are left to the `state_dict`."""
    if type(prior) is Learned and type(prior.module) is Denoiser:
        return {"kind": "Learned", "base": described(prior.base), "width": prior.module.width}
    if type(prior) is not Sparse and type(prior) is not Dense:
        own = type(prior.module if type(prior) is Learned else prior).__name__
        raise TypeError(
            f"a weights file holds no code, so it cannot hold your {own}; save state_dict() "
            "instead, and load it into a network that is built the same way"
        )
    numbers = {k: v for k, v in prior.arguments().items() if not isinstance(v, Tensor)}
    trained = [name for name, _ in prior.named_parameters()]
    return {"kind": type(prior).__name__, "trained": trained, **numbers}


def rebuilt(description: dict[str, Any], state: dict[str, Tensor], prefix: str) -> Prior:
    """The reverse of `described`."""
    arguments = dict(description)
    if (kind := arguments.pop("kind")) == "Learned":
        base = rebuilt(arguments["base"], state, f"{prefix}base.")
        module = Denoiser(arguments["width"]).to(state[f"{prefix}module.head.weight"].dtype)
        return Learned(module, base, basis=state.get(f"{prefix}basis"))
    trained = arguments.pop("trained")
    for name in ("weight", "spread", "centre"):
        if (value := state.get(prefix + name)) is not None:
            arguments[name] = torch.nn.Parameter(value) if name in trained else value
    return {"Sparse": Sparse, "Dense": Dense}[kind](**arguments)
