"""A fixed number of ADMM steps, with parameters that each layer may learn."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchbh.admm.step import Program, Setting, State, Tightening, step
from torchbh.plumbing.legacy import Unpickled
from torchbh.priors import Scalar

_LOG_LIMIT = 15.0  # keeps products and ratios of the factors finite and non-zero in float32
_STABLE_RELAXATION = 1.7  # ADMM converges below 2


class Layer(NamedTuple):
    settings: tuple[Setting, ...]
    tightening: Tightening | None = None


class Schedule(Unpickled, nn.Module):
    """Per-layer multiples of rho and lam, stored as logarithms so that they stay positive.

    With `per_split`, each block of each layer also learns its own two penalties, weight and
    relaxation. All start at zero, so an untrained network equals the fixed one. With `tighten`,
    each layer also learns a `Tightening`, which starts gentle and grows from layer to layer. With
    a `learned` prior, each layer learns its share of that prior's correction.
    """

    def __init__(
        self,
        num_layers: int,
        *,
        slack: bool,
        per_split: bool,
        tighten: bool = False,
        learned: bool = False,
    ) -> None:
        super().__init__()
        self.log_rho = nn.Parameter(torch.zeros(num_layers))
        self.log_lam = nn.Parameter(torch.zeros(num_layers)) if slack else None
        self.splits = nn.Parameter(torch.zeros(num_layers, 2 + slack, 4)) if per_split else None
        self.tightening = (
            nn.Parameter(_first_tightening(num_layers, 2 + slack)) if tighten else None
        )
        self.mix = nn.Parameter(torch.ones(num_layers)) if learned else None

    def forward(
        self, base: tuple[Setting, ...], like: Tensor, depth: int, length: Scalar = 1.0
    ) -> list[Layer]:
        """The first `depth` layers, given the fixed network's settings, and the length of C's
        columns that they were made for."""
        like = like.real
        rho = self.log_rho.to(like.dtype)
        zero = torch.zeros_like(rho)
        logs = [torch.stack([rho, rho, zero, zero], -1)] * 2
        if self.log_lam is not None:
            # As in the paper, the split that thresholds xi has the penalty rho lam^2. This also
            # gives lam a gradient while the threshold zeroes all of xi.
            # The factor is a float because torch 2.9 cannot export an integer one to ONNX.
            lam = self.log_lam.to(like.dtype)
            logs.append(torch.stack([rho, rho + 2.0 * lam, lam, zero], -1))
        table = torch.stack(logs, 1)
        if self.splits is not None:
            table = table + self.splits.to(like.dtype)
        table = table.clamp(-_LOG_LIMIT, _LOG_LIMIT)
        extra = None if self.tightening is None else self.tightening.to(like.dtype)
        mix = zero + 1 if self.mix is None else self.mix.to(like.dtype)
        layers = _layers(
            base, table[:depth], mix[:depth], None if extra is None else extra[:depth], length
        )
        if depth <= len(table):
            return layers

        # Any one learned layer may diverge if it is repeated. Their mean is a plain ADMM step.
        late = slice(2 * len(table) // 3, None)
        mean = table[late].mean(0, keepdim=True)
        relaxation = mean[..., 3:].mean(1, keepdim=True).clamp(max=math.log(_STABLE_RELAXATION))
        mean = torch.cat([mean[..., :3], relaxation.expand(1, len(base), 1)], -1)
        extra = None if extra is None else extra[late].mean(0, keepdim=True)
        tail = _layers(base, mean, mix[late].mean(0, keepdim=True), extra, length)
        return layers + tail * (depth - len(table))


def _layers(
    base: tuple[Setting, ...], logs: Tensor, mix: Tensor, tightening: Tensor | None, length: Scalar
) -> list[Layer]:
    """Each of a block's values is multiplied out for all layers at once."""

    def column(value: Scalar, factors: Tensor) -> tuple[Tensor, ...]:
        dims = value.ndim if isinstance(value, Tensor) else 0
        return (value * factors.view(-1, *[1] * dims)).unbind()

    factors, shares = logs.exp().permute(1, 2, 0), mix.unbind()
    columns = [
        [column(one[k], own[k]) for k in range(4)] for one, own in zip(base, factors, strict=True)
    ]
    settings = [
        tuple(Setting(a[i], b[i], c[i], d[i], shares[i]) for a, b, c, d in columns)
        for i in range(len(logs))
    ]
    if tightening is None:
        return [Layer(one) for one in settings]
    snap, focus, memory = tightening.split([1, len(base), len(base)], -1)
    focus, snaps = focus.clamp(max=_LOG_LIMIT).exp().T, snap[:, 0].sigmoid().unbind()
    foci = [column(1 / length if block == 2 else 1.0, own) for block, own in enumerate(focus)]
    memories = [own.unbind() for own in memory.sigmoid().T]
    return [
        Layer(one, Tightening(snaps[i], tuple(v[i] for v in foci), tuple(v[i] for v in memories)))
        for i, one in enumerate(settings)
    ]


def _first_tightening(num_layers: int, blocks: int) -> Tensor:
    """The logit of the snap, the logarithms of the focus, and the logits of the memory."""
    ramp = torch.linspace(0, 1, num_layers)[:, None]
    focus = (2 * ramp - 1).expand(-1, blocks)
    return torch.cat([3 * ramp - 2, focus, torch.full_like(focus, 3)], -1)


def paper_settings(rho: float, lam: Scalar | None) -> tuple[Setting, ...]:
    """Every penalty is rho, but the paper thresholds `lam xi`, which makes that one rho lam^2."""
    plain = Setting(rho, rho)
    return (plain, plain) if lam is None else (plain, plain, Setting(rho, rho * lam**2, lam))


def for_lengths(base: tuple[Setting, ...], w: Scalar, x: Scalar) -> tuple[Setting, ...]:
    """The same settings, where units of `P h` and m give w and x of these sizes, not of 1."""
    h, m, *slack = base
    settings = [h._replace(rho_u=h.rho_u / w**2), m._replace(rho_u=m.rho_u / x**2)]
    return (*settings, *(Setting(xi.rho_u / x**2, xi.rho_v / x**2, xi.weight / x) for xi in slack))


def unroll(
    program: Program,
    state: State,
    layers: Sequence[Layer],
    *,
    checkpointed: bool = False,
    advance: Callable[..., State] = step,
) -> State:
    """Run one step for each entry of `layers`. `advance` is `step`, perhaps compiled."""
    for layer in layers:
        if checkpointed and torch.is_grad_enabled():
            state = checkpoint(advance, program, state, *layer, use_reentrant=False)
        else:
            state = advance(program, state, *layer)
    return state
