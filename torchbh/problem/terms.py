"""A caller's priors as the terms of a rescaled objective."""

from typing import Any, NamedTuple

from torch import Tensor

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


def base_of(prior: Prior) -> Prior:
    return prior.base if isinstance(prior, Learned) else prior


def is_centred(prior: Prior) -> bool:
    return isinstance(base := base_of(prior), Separable) and base.centred


def is_standard(priors: Priors) -> bool:
    """Whether both costs are plain norms."""
    return all(isinstance(base := base_of(v), Separable) and base.standard for v in priors)
