"""A caller's prior in the units of `Problems`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.vectors import squares
from torchbh.priors import Dense, Separable, like

MOST_FAVOUR = 10.0  # a start takes a free or a cheap column as at most this much longer


class Belief(NamedTuple):
    """Each tensor is (n, size)."""

    dense: bool
    centre: Tensor | None = None
    precision: Tensor | None = None  # `1 / spread^2`
    relative: bool = False  # nothing fixes the pair's scale, so only ratios of spreads count
    free: Tensor | None = None  # entries of a sparse vector that are always in use
    favour: Tensor | None = None  # for the starts: by how much each column is preferred

    @classmethod
    def of(
        cls, prior: Separable, units: Tensor, arrange: Callable[[Any], Tensor], *, scale_fixed: bool
    ) -> "Belief":
        """An entry z here is `z units` to the caller. `arrange` puts the caller's in our order."""

        def spread_out(value: Tensor | complex, other: Tensor) -> Tensor:
            return arrange(like(value, other))

        real, varies = units.real, isinstance(prior.weight, Tensor) and prior.weight.ndim > 0
        weight = spread_out(prior.weight, real).expand_as(real)
        belief = cls(isinstance(prior, Dense))
        if prior.centred:
            belief = belief._replace(centre=spread_out(prior.centre, units) / real)
        if varies:
            typical = weight.detach().nanmedian(-1, keepdim=True).values
            typical = torch.where(typical > 0, typical, weight.detach().amax(-1, keepdim=True))
            favour = ((typical / weight.detach()) ** (1 / prior.degree)).nan_to_num(1)
            belief = belief._replace(favour=favour.clamp(1 / MOST_FAVOUR, MOST_FAVOUR))
        if not isinstance(prior, Dense):
            return belief._replace(free=weight == 0) if (weight == 0).any() else belief
        if prior.spread is None or not (varies or scale_fixed):
            return belief
        return belief._replace(precision=weight * real.square(), relative=not scale_fixed)

    @property
    def unmeasured(self) -> bool:
        """Whether its spread about a centre is still to be estimated."""
        return self.dense and self.centre is not None and self.precision is None

    @property
    def holds(self) -> bool:
        """Whether it has a spread that is more than a ratio."""
        return self.precision is not None and not self.relative

    def select(self, rows: Tensor) -> "Belief":
        return Belief._make(v[rows] if isinstance(v, Tensor) else v for v in self)

    def away(self, z: Tensor) -> Tensor:
        return z if self.centre is None else z - self.centre

    def curvature(self, z: Tensor) -> Tensor | None:
        """The prior's curvature at z."""
        if self.precision is None or not self.relative:
            return self.precision
        return self.precision / (self.precision * squares(z)).mean(-1, True).clamp(min=1e-300)
