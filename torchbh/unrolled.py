"""A fixed number of ADMM steps, with parameters that each layer may learn."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchbh.step import Program, Scalar, Setting, State, step


class Schedule(nn.Module):
    """Per-layer multiples of rho and lam, stored as logarithms so that they stay positive.

    All start at zero, so an untrained network equals the fixed one. With `per_split`, each block
    of each layer also learns its own two penalties, weight and relaxation.
    """

    def __init__(self, num_layers: int, *, slack: bool, per_split: bool) -> None:
        super().__init__()
        self.log_rho = nn.Parameter(torch.zeros(num_layers))
        self.log_lam = nn.Parameter(torch.zeros(num_layers)) if slack else None
        self.splits = nn.Parameter(torch.zeros(num_layers, 2 + slack, 4)) if per_split else None

    def forward(self, base: tuple[Setting, ...], like: Tensor) -> list[tuple[Setting, ...]]:
        """The settings of every layer, given the fixed network's."""
        rho = self.log_rho.to(like.dtype)
        zero = torch.zeros_like(rho)
        logs = [torch.stack([rho, rho, zero, zero], -1)] * 2
        if self.log_lam is not None:
            # As in the paper, the split that thresholds xi has the penalty rho lam^2. This also
            # gives lam a gradient while the threshold zeroes all of xi.
            lam = self.log_lam.to(like.dtype)
            logs.append(torch.stack([rho, rho + 2 * lam, lam, zero], -1))
        table = torch.stack(logs, 1)
        if self.splits is not None:
            table = table + self.splits.to(like.dtype)
        factors = iter(table.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp().flatten().unbind())
        return [
            tuple(Setting(*[value * next(factors) for value in setting]) for setting in base)
            for _ in range(len(table))
        ]


_LOG_LIMIT = 15.0  # keeps products and ratios of the factors finite and non-zero in float32


def paper_settings(rho: float, lam: Scalar | None) -> tuple[Setting, ...]:
    """Every penalty is rho, but the paper thresholds `lam xi`, which makes that one rho lam^2."""
    plain = Setting(rho, rho)
    return (plain, plain) if lam is None else (plain, plain, Setting(rho, rho * lam**2, lam))


def unroll(
    program: Program, state: State, layers: Sequence[tuple[Setting, ...]], *, checkpointed: bool
) -> State:
    """Run one step for each entry of `layers`."""
    for settings in layers:
        if checkpointed and torch.is_grad_enabled():
            state = checkpoint(step, program, state, settings, use_reentrant=False)
        else:
            state = step(program, state, settings)
    return state
