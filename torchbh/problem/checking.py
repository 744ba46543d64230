"""Whether a caller's priors suit the dictionaries and the solver."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbh.operators import Linear
from torchbh.plumbing import checks
from torchbh.priors import Dense, Learned, PlugAndPlay, Prior, Separable, Sparse
from torchbh.problem.terms import NORMS, Priors, base_of, is_centred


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
        given = base.arguments() if isinstance(base, Separable) else {}
        lengths = {k: len(v) for k, v in given.items() if isinstance(v, Tensor) and v.ndim}
        samples = size
        if isinstance(prior, Learned) and prior.basis is not None:
            samples, lengths["basis"] = prior.basis.shape
        for what, length in lengths.items():
            if length != size:
                raise ValueError(
                    f"the {what} of {name}'s prior has length {length}, but there are "
                    f"{size} coefficients that it applies to"
                )
        shape = prior.shape if isinstance(prior, Learned | PlugAndPlay) else None
        if shape is not None and math.prod(shape) != samples:
            raise ValueError(
                f"the shape of {name}'s prior, {shape}, has {math.prod(shape)} entries, but there "
                f"are {samples} that it applies to"
            )
    return pair[0], pair[1]


def denoisers(priors: Priors, *, has_noise: bool) -> None:
    """What a `PlugAndPlay` prior needs of the rest of a network."""
    for prior, other in (priors, priors[::-1]):
        if isinstance(prior, PlugAndPlay) and not has_noise:
            raise ValueError(
                "a PlugAndPlay prior needs noise=, the standard deviation of that in y"
            )
        if isinstance(prior, PlugAndPlay) and not is_centred(other):
            raise ValueError(
                "a PlugAndPlay prior works in your units, which only a centre in the other prior "
                "can fix: give one such as Dense(0.1, centre=1.0)"
            )


def separable(priors: Priors, user: str) -> tuple[Separable, Separable]:
    """The same pair, if its costs are all that there is to it."""
    for name, prior in zip("hm", priors, strict=True):
        if type(prior) not in (Sparse, Dense):
            raise TypeError(
                f"{user} takes only Sparse and Dense priors, but that of {name} is "
                f"{type(prior).__name__}; run it in the layers of a BranchHull"
            )
    return priors  # type: ignore[return-value]
