"""The step, layer after layer."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbh import kernels
from torchbh.admm.step import Factors, Iterate, Layer, Program, Setting, State, step
from torchbh.operators import is_identity
from torchbh.problem.terms import Shrinkage

GROWTH, LEAK = 0.2, 0.1  # for each layer; chosen on noisy and on undersampled sparse pairs


class Layers(NamedTuple):
    """Each layer's parameters are multiples of the same `base`."""

    base: tuple[Setting, ...]
    factors: Tensor  # (layers, blocks, 8): `Factors`, without those of the layer before
    tightened: bool = False

    @classmethod
    def fixed(cls, base: tuple[Setting, ...], like: Tensor, depth: int) -> "Layers":
        ones = like.real.new_ones(1, len(base), len(Factors._fields) - 2)
        return cls(base, ones.expand(depth, -1, -1))

    def steadied(self, *, sealing: bool) -> "Layers":
        """Where the product is unknown, duals that outgrow the pair make it swing. So the penalties
        grow, and the duals leak unless their memory is learned. `sealing` lets that leak close."""
        rho_u, rho_v, *middle, memory, snap, mix = self.factors.unbind(-1)
        growth = 1 + GROWTH * torch.arange(len(rho_u), device=rho_u.device).to(rho_u)[:, None]
        rho_v = torch.cat([(rho_v * growth)[:, :-1], rho_v[:, -1:]], 1)  # q's is no penalty
        leak = 0.0 if self.tightened else LEAK / growth if sealing else LEAK
        factors = torch.stack([rho_u * growth, rho_v, *middle, memory * (1 - leak), snap, mix], -1)
        return self._replace(factors=factors)

    def duals(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """The alpha of w and of x, and minus the beta of h, after the last layer."""
        (h, m, *_), (of_h, of_m, *_), last = state, self.base, self.factors[-1]
        return (
            of_h.rho_u * last[0, :1] * (h.u - h.Az),
            of_m.rho_u * last[1, :1] * (m.u - m.Az),
            of_h.rho_v * last[0, 1:2] * (h.Qz - h.v),
        )


def unroll(
    program: Program,
    state: State,
    layers: Layers,
    *,
    checkpointed: bool = False,
    option: str = "auto",
) -> State:
    """Run every layer. The duals in `state` count as scaled by the first one's penalties."""
    y = program.branches.y
    run, settings = kernels.choose(option, y), _settings(layers.base, y)
    tables = _tables(layers, [0, 1] if program.readings is None else [0, 1, -1])
    formulas = all(isinstance(term, Shrinkage) for term in program.terms)
    dense = (
        formulas and not program.readings and all(block.is_dense() for block in program.blocks[:2])
    )

    def layer(run: kernels.Run, flat: Sequence[Any], rows: Sequence[Any]) -> list[Any]:
        own = Layer(settings, rows[0], rows[1:3], rows[3:], layers.tightened)
        return _flat(program, step(run, program, _grouped(program, flat), own))

    def stretch(rows: Sequence[Tensor], *flat: Tensor) -> Sequence[Tensor]:
        return kernels.repeated(run, layer, flat, rows, dense=dense)

    flat: Sequence[Tensor] = _flat(program, state)
    if not (checkpointed and torch.is_grad_enabled()):
        return _grouped(program, stretch(tables, *flat))
    # A kernel saves only its state, so there the least memory comes from a few long stretches.
    length = math.isqrt(len(layers.factors)) if formulas and run is not kernels.reference else 1
    for rows in zip(*(v.split(length) for v in tables), strict=True):
        flat = checkpoint(stretch, rows, *flat, use_reentrant=False)
    return _grouped(program, flat)


def _settings(base: tuple[Setting, ...], y: Tensor) -> tuple[kernels.Table, ...]:
    """Numbers are filled in on the device: an upload could not be captured in a CUDA graph."""
    numbers: dict[float, Tensor] = {}
    tables = []
    for setting in base:
        for value in setting:
            if not isinstance(value, Tensor) and value not in numbers:
                numbers[value] = y.real.new_full((1,), value)
        columns = [v if isinstance(v, Tensor) else numbers[v] for v in setting]
        tables.append(kernels.Table(torch.cat(torch.broadcast_tensors(*columns), -1)))
    return tuple(tables)


def _tables(layers: Layers, solved: list[int]) -> list[Tensor]:
    """With a row for each layer: the `factors`, `own` and `ratios` of `Layer`."""
    penalties = layers.factors[..., :2]
    factors = torch.cat([layers.factors, torch.cat([penalties[:1], penalties[:-1]])], -1)
    rho_u, rho_v = penalties.unbind(-1)
    ratios = []
    quotients = (rho_u / rho_v).unbind(1)
    for block in solved:
        ratio, factor = layers.base[block].rho_u / layers.base[block].rho_v, quotients[block]
        ratios.append(ratio * factor.view(-1, *[1] * (ratio.ndim if torch.is_tensor(ratio) else 1)))
    return [factors.flatten(1), *factors.unbind(1)[:2], *ratios]


def _flat(program: Program, state: State) -> list[Any]:
    """Without the images under an identity, which are z itself."""
    flat = []
    for (A, Q, _), (z, Az, Qz, u, v) in zip(program.blocks, state, strict=True):
        flat += [z, u, v, *[Az] * (not is_identity(A)), *[Qz] * (not is_identity(Q))]
    return flat


def _grouped(program: Program, flat: Sequence[Any]) -> State:
    parts, state = iter(flat), []
    for A, Q, _ in program.blocks:
        z, u, v = next(parts), next(parts), next(parts)
        Az, Qz = [z if is_identity(M) else next(parts) for M in (A, Q)]
        state.append(Iterate(z, Az, Qz, u, v))
    return tuple(state)
