"""The units in which a problem is solved."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbh.priors import Prior, Scalar, Separable, like
from torchbh.problem.terms import Priors, Term, base_of, is_centred, is_standard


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
        (a, i), (b, j) = ((typical_weight(v, product), v.degree) for v in (of_h, of_m))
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


def typical_weight(prior: Prior, other: Tensor) -> Scalar:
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
