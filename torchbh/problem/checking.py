"""Whether a caller's priors suit the dictionaries and the solver."""

from typing import Any

import torch
from torch import Tensor

from torchbh.operators import Linear
from torchbh.plumbing import checks
from torchbh.priors import Dense, Learned, Prior, Separable, Sparse
from torchbh.problem.terms import NORMS, Priors, base_of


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
