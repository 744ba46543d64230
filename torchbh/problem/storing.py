"""Priors and operators as a weights file holds them: plain values, beside the `state_dict`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchbh import operators
from torchbh.denoiser import Denoiser, PictureDenoiser
from torchbh.operators import Linear
from torchbh.operators.chain import Chain
from torchbh.priors import Dense, Learned, PlugAndPlay, Prior, Sparse

# For each kind of operator: the arguments that are maps or tensors, which it holds under the same
# names, and the plain ones.
OPERATORS: dict[type, tuple[tuple[str, ...], Callable[[Any], dict[str, Any]]]] = {
    operators.Identity: ((), lambda A: {"size": A.shape[0]}),
    operators.Fourier: ((), lambda A: {"L": A.shape[0], "columns": A.shape[1]}),
    operators.Fourier2: ((), lambda A: _sides(A.size)),
    operators.DCT2: ((), lambda A: _sides(A.size) | {"atoms": tuple(map(int, A.atoms))}),
    operators.Differences: ((), lambda A: _sides(A.basis.size) | {"mass": A.mass}),
    operators.Wavelet: ((), lambda A: {"shape": A.size, "name": A.name}),
    operators.Selection: (("index",), lambda A: {"size": A.shape[1]}),
    operators.Convolution: (("kernel",), lambda A: {"shape": A.size}),
    operators.Repeated: (("A",), lambda A: {"count": A.count}),
    operators.BlockDiagonal: (("A",), lambda A: {"count": A.count}),
    operators.SparseMatrix: (("rows", "columns", "values"), lambda A: {"shape": A.shape}),
    Chain: (("first", "second"), lambda A: {}),
}
MAPS = ("B", "C", "P", "operator")


def described_parts(net: Any) -> dict[str, Any]:
    """What the `state_dict` of a `BranchHull` does not say of its maps, noise and priors."""
    held = {name: getattr(net, name) for name in (*MAPS, "noise")}
    parts = {k: described_map(v) for k, v in held.items() if isinstance(v, Linear)}
    found = {"held": parts} | ({} if "noise" in parts else {"noise": net.noise})
    return found if net.priors is None else found | {"priors": list(map(described, net.priors))}


def rebuilt_arguments(config: dict[str, Any], state: dict[str, Tensor]) -> dict[str, Any]:
    """The config, with those parts themselves. Files before version 5 describe no maps."""
    arguments = dict(config)
    held = arguments.pop("held", {})
    for name in {*MAPS, *held}:
        arguments[name] = rebuilt_map(held.get(name), state, name)
    if priors := config.get("priors"):
        arguments["priors"] = [rebuilt(v, state, f"priors.{i}.") for i, v in enumerate(priors)]
    return arguments


def described(prior: Prior) -> dict[str, Any]:
    if type(prior) is Learned and type(prior.module) in (Denoiser, PictureDenoiser):
        found = {"kind": "Learned", "base": described(prior.base), "width": prior.module.width}
        if isinstance(prior.basis, operators.Operator):
            found["basis"] = described_map(prior.basis)
        return found if prior.shape is None else found | {"shape": prior.shape}
    if type(prior) is not Sparse and type(prior) is not Dense:
        own = prior.denoiser if type(prior) is PlugAndPlay else prior
        raise _holds_code(prior.module if type(prior) is Learned else own)
    numbers = {k: v for k, v in prior.arguments().items() if not isinstance(v, Tensor)}
    trained = [name for name, _ in prior.named_parameters()]
    return {"kind": type(prior).__name__, "trained": trained, **numbers}


def rebuilt(description: dict[str, Any], state: dict[str, Tensor], prefix: str) -> Prior:
    """The reverse of `described`."""
    arguments = dict(description)
    if (kind := arguments.pop("kind")) == "Learned":
        base = rebuilt(arguments["base"], state, f"{prefix}base.")
        width, shape = arguments["width"], arguments.get("shape")
        module = Denoiser(width) if shape is None else PictureDenoiser(shape[0], width)
        basis = rebuilt_map(arguments.get("basis"), state, f"{prefix}basis")
        dtype = state[f"{prefix}module.head.weight"].dtype
        return Learned(module.to(dtype), base, basis=basis, shape=shape)
    trained = arguments.pop("trained")
    for name in ("weight", "spread", "centre"):
        if (value := state.get(prefix + name)) is not None:
            arguments[name] = nn.Parameter(value) if name in trained else value
    return {"Sparse": Sparse, "Dense": Dense}[kind](**arguments)


def described_map(A: Linear) -> dict[str, Any]:
    if isinstance(A, Tensor):
        return {"kind": "Parameter" if isinstance(A, nn.Parameter) else "Tensor"}
    if type(A) not in OPERATORS:
        raise _holds_code(A)
    held, plain = OPERATORS[type(A)]
    parts = {name: described_map(getattr(A, name)) for name in held}
    return {"kind": type(A).__name__, "held": parts, **plain(A)}


def rebuilt_map(description: dict[str, Any] | None, state: dict[str, Tensor], key: str) -> Any:
    """The reverse of `described_map`. What has no description is a tensor, or absent."""
    if description is None:
        return state.get(key)
    arguments = dict(description)
    if (kind := arguments.pop("kind")) in ("Parameter", "Tensor"):
        return nn.Parameter(state[key]) if kind == "Parameter" else state[key]
    for name, part in arguments.pop("held").items():
        arguments[name] = rebuilt_map(part, state, f"{key}.{name}")
    if kind == "Selection":
        keep = torch.zeros(arguments["size"], dtype=torch.bool, device=arguments["index"].device)
        arguments = {"keep": keep.index_fill(0, arguments["index"], True)}
    return {cls.__name__: cls for cls in OPERATORS}[kind](**arguments)


def _sides(size: tuple[int, int]) -> dict[str, Any]:
    return {"height": size[0], "width": size[1]}


def _holds_code(own: object) -> TypeError:
    return TypeError(
        f"a weights file holds no code, so it cannot hold your {type(own).__name__}; save "
        "state_dict() instead, and load it into a network that is built the same way"
    )
