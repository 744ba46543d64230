"""A caller's priors as the terms of a rescaled objective."""

from typing import Any, NamedTuple

from torch import Tensor

from torchbh.priors import Dense, Learned, PlugAndPlay, Prior, Scalar, Separable, Sparse, like

Priors = tuple[Prior, Prior]
L1, L2 = Sparse(), Dense()
NORMS: dict[str, Priors] = {"l1": (L1, L1), "l2": (L2, L2)}


class Shrinkage(NamedTuple):
    """The sum of `weight |v - centre|^degree`, in the form that a kernel takes."""

    degree: int
    weight: Tensor | None = None
    centre: Tensor | None = None

    def step(self, v: Tensor, threshold: Tensor) -> Tensor:
        norm = L1 if self.degree == 1 else L2
        threshold = threshold if self.weight is None else threshold * self.weight
        if self.centre is None:
            return norm.step(v, threshold)
        return self.centre + norm.step(v - self.centre, threshold)

    def centred(self, v: Tensor) -> Tensor:
        return v if self.centre is None else v + self.centre


class Term(NamedTuple):
    """`prior.cost(unit v) / worth`. Both are (..., 1), or None where they cancel."""

    prior: Prior
    unit: Tensor | None = None
    worth: Tensor | None = None

    def shrinkage(self, y: Tensor) -> "Shrinkage | Term":
        """The same term for a kernel, unless its prior is more than a `Sparse` or a `Dense`."""
        prior: Any = self.prior
        if type(prior) is not Sparse and type(prior) is not Dense:
            return self
        if prior.standard and self.unit is None:
            return Shrinkage(prior.degree)
        unit, worth = (y.real.new_ones(1) if v is None else v for v in self[1:])
        weight = like(prior.weight, y.real) * (unit / worth) * unit ** (prior.degree - 1)
        return Shrinkage(
            prior.degree, weight, like(prior.centre, y) / unit if prior.centred else None
        )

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
            base: Any = Term(prior.base, unit, worth).shrinkage(v)
            return base.step(v, threshold) + mix * prior.correction(v)
        if unit is None or worth is None:
            return prior.step(v, threshold)
        return prior.step(v * unit, threshold * (unit / worth * unit)) / unit


def base_of(prior: Prior) -> Prior:
    return prior.base if isinstance(prior, Learned) else prior


def degrees(priors: Priors) -> tuple[int, int]:
    return base_of(priors[0]).degree, base_of(priors[1]).degree


def has_denoiser(priors: Priors) -> bool:
    """Its strength is tied to the penalties, which must then stay as they are."""
    return any(isinstance(prior, PlugAndPlay) for prior in priors)


def is_centred(prior: Prior) -> bool:
    return isinstance(base := base_of(prior), Separable) and base.centred


def is_standard(priors: Priors) -> bool:
    """Whether both costs are plain norms."""
    return all(isinstance(base := base_of(v), Separable) and base.standard for v in priors)
