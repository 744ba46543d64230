"""A rescaled `Term` entry by entry, as the interior point and the certificate need it."""

from typing import Any

import torch
from torch import Tensor

from torchbh.priors import like
from torchbh.problem.terms import L1, L2, Term


def is_squared(term: Term) -> bool:
    return term.prior.degree == 2


def is_even(term: Term) -> bool:
    """Whether rescaling has made it the plain norm, as it does for one weight and no centre."""
    prior: Any = term.prior
    return not (prior.centred or isinstance(prior.weight, Tensor)) and prior.weight > 0


def plainest(term: Term) -> Term:
    """The same cost, without units where they cancel."""
    return Term(L2 if is_squared(term) else L1) if is_even(term) else term


def is_l1(term: Term) -> bool:
    return is_even(term) and not is_squared(term)


def weights(term: Term, size: int, y: Tensor) -> Tensor:
    """(n, size)"""
    prior: Any = term.prior
    if term.unit is None or is_even(term):
        return y.new_ones(len(y), size)
    return (like(prior.weight, y) * term.unit**prior.degree / term.worth).expand(-1, size)


def centres(term: Term, size: int, y: Tensor) -> Tensor:
    """(n, size)"""
    prior: Any = term.prior
    if not prior.centred:
        return y.new_zeros(len(y), size)
    return (like(prior.centre, y) / term.unit).expand(-1, size)


def free(term: Term, size: int, y: Tensor) -> Tensor | None:
    """The entries with a weight of zero, (size,), if there are any."""
    weight: Any = term.prior.weight
    if not (bool((weight == 0).any()) if isinstance(weight, Tensor) else weight == 0):
        return None
    return like(weight, y) + torch.zeros_like(y[0, :1]).expand(size) == 0
