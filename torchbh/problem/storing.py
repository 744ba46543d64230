"""Priors as a weights file holds them."""

from typing import Any

import torch
from torch import Tensor

from torchbh.denoiser import Denoiser
from torchbh.priors import Dense, Learned, Prior, Sparse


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
