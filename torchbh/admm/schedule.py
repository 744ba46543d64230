"""The parameters of a fixed number of ADMM steps, which each layer may learn."""

import math

import torch
from torch import Tensor, nn

from torchbh.admm.layers import Layers
from torchbh.admm.step import Setting
from torchbh.plumbing.legacy import Unpickled
from torchbh.priors import Scalar

_LOG_LIMIT = 15.0  # keeps products and ratios of the factors finite and non-zero in float32
_STABLE_RELAXATION = 1.7  # ADMM converges below 2


class Schedule(Unpickled, nn.Module):
    """Per-layer multiples of rho and lam, stored as logarithms so that they stay positive.

    With `per_split`, each block of each layer also learns its own two penalties, weight and
    relaxation. All start at zero, so an untrained network equals the fixed one. With `tighten`,
    each layer also learns its focus, memory and snap, which start gentle and grow from layer to
    layer. With a `learned` prior, each layer learns its share of that prior's correction.
    """

    def __init__(
        self,
        num_layers: int,
        *,
        slack: bool,
        per_split: bool,
        tighten: bool = False,
        learned: bool = False,
        product: bool = False,
    ) -> None:
        super().__init__()
        blocks = 2 + slack + product
        self.log_rho = nn.Parameter(torch.zeros(num_layers))
        self.log_lam = nn.Parameter(torch.zeros(num_layers)) if slack else None
        self.splits = nn.Parameter(torch.zeros(num_layers, blocks, 4)) if per_split else None
        self.tightening = nn.Parameter(_first_tightening(num_layers, blocks)) if tighten else None
        self.mix = nn.Parameter(torch.ones(num_layers)) if learned else None

    def forward(self, base: tuple[Setting, ...], like: Tensor, depth: int) -> Layers:
        """The first `depth` layers, given the fixed network's settings."""
        dtype = like.real.dtype
        rho = self.log_rho.to(dtype)
        zero = torch.zeros_like(rho)
        logs = [rho, rho, zero, zero] * 2
        if self.log_lam is not None:
            # As in the paper, the split that thresholds xi has the penalty rho lam^2. This also
            # gives lam a gradient while the threshold zeroes all of xi.
            # The factor is a float because torch 2.9 cannot export an integer one to ONNX.
            lam = self.log_lam.to(dtype)
            logs += [rho, rho + 2.0 * lam, lam, zero]
        if len(logs) < 4 * len(base):  # the product's rho_v weighs its misfit, and is no penalty
            logs += [rho, zero, zero, zero]
        table = torch.stack(logs, -1).view(len(rho), -1, 4)
        if self.splits is not None:
            table = table + self.splits.to(dtype)
        table = table.clamp(-_LOG_LIMIT, _LOG_LIMIT)
        table = _to_depth(table, depth, steadied=True).exp()

        one = torch.ones_like(table[..., 0])
        focus = memory = snap = mix = one
        if self.tightening is not None:
            blocks, extra = table.shape[1], _to_depth(self.tightening.to(dtype), depth)
            snap, focus, memory = extra.split([1, blocks, blocks], -1)
            snap, memory = snap.sigmoid().expand_as(one), memory.sigmoid()
            focus = focus.clamp(max=_LOG_LIMIT).exp()
        if self.mix is not None:
            mix = _to_depth(self.mix.to(dtype), depth)[:, None].expand_as(one)
        factors = torch.cat([table, torch.stack([focus, memory, snap, mix], -1)], -1)
        return Layers(base, factors, tightened=self.tightening is not None)


def _to_depth(table: Tensor, depth: int, *, steadied: bool = False) -> Tensor:
    """Any one learned layer may diverge if it is repeated. The mean of the late ones is a plain
    ADMM step, once it is `steadied` by one relaxation for all its blocks."""
    if depth <= len(table):
        return table if depth == len(table) else table[:depth]
    mean = table[2 * len(table) // 3 :].mean(0, keepdim=True)
    if steadied:
        relaxation = mean[..., 3:].mean(1, keepdim=True).clamp(max=math.log(_STABLE_RELAXATION))
        mean = torch.cat([mean[..., :3], relaxation.expand(1, table.shape[1], 1)], -1)
    return torch.cat([table, mean.expand(depth - len(table), *table.shape[1:])])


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
    of_x = x**-2
    settings = [h._replace(rho_u=h.rho_u * w**-2), m._replace(rho_u=m.rho_u * of_x)]
    for xi in slack:
        settings.append(Setting(xi.rho_u * of_x, xi.rho_v * of_x, xi.weight / x, focus=x**-1))
    return tuple(settings)
