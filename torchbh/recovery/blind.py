"""Starts that need no signs. Several attempts run side by side, and only the best is refined."""

import torch
from torch import Tensor

from torchbh.admm import guess
from torchbh.admm.projection import phase
from torchbh.algebra.vectors import squares
from torchbh.problem.pairs import Problems
from torchbh.problem.snapshots import Dictionary
from torchbh.recovery.layers import through_layers

ATTEMPTS = (1, 3, 8, 16, 20)  # in each group
FEWER_ATTEMPTS = (1, 1, 2, 4)  # where each costs more, and the first mostly succeeds
PASSES = 4  # through the short schedule for two dense factors; the others are long enough
GUESSED_AMONG = 300  # columns of each dictionary, at the most
PROMISING = 0.25  # the share of y that an attempt may leave unexplained, if there is a fit already
SPARSEST = 0.25  # entries for each measurement, to which an attempt is cut before it is scored


def groups(problems: Problems) -> list[range]:
    sparse_pair = problems.snapshots == 1 and not (problems.of_h.dense and problems.of_m.dense)
    counts, first, found = ATTEMPTS if sparse_pair else FEWER_ATTEMPTS, 0, []
    for count in counts:
        found.append(range(first, first := first + count))
    return found


def from_guess(problems: Problems, z: Tensor) -> Tensor:
    assert problems.t is not None
    return _best(problems, phase(problems.t, 1.0)[:, None], z)


def best_of(attempts: range, problems: Problems, z: Tensor) -> Tensor:
    even, gains = _evened(problems)
    B, C = (_likeliest(even, A) for A in (even.B, even.C))
    if problems.snapshots > 1:
        signs = [guess.from_snapshots(even.y, C, attempt) for attempt in attempts]
    else:
        dense = problems.of_h.dense, problems.of_m.dense
        signs = [guess.from_peak(even.y, B, C, attempt, dense) for attempt in attempts]
    h, m = problems.split(_best(even, torch.stack(signs, 1), z))
    return torch.cat([h * gains, m], -1)


def _likeliest(problems: Problems, A: Dictionary) -> Tensor:
    """A guess weighs every pair of columns. Of many, it gets those that are large where y is."""
    dense = (problems.of_h if A.in_common else problems.of_m).dense
    if dense or problems.snapshots > 1 or A.width <= GUESSED_AMONG:
        return A.matrices[:, 0].squeeze(0)
    size = problems.y.abs().sqrt()[:, None]
    hints = A.holding(A.matrices.abs()).adjoint(size - size.mean(-1, keepdim=True))
    return A.columns(hints.topk(GUESSED_AMONG).indices)[:, 0].mT


def _best(problems: Problems, t: Tensor, so_far: Tensor) -> Tensor:
    """The attempt whose few largest entries explain y best; NaN if it is not worth refining."""
    passes = PASSES if problems.of_h.dense and problems.of_m.dense else 1
    z = through_layers(problems, t * problems.counted[:, None], None, known=False, passes=passes)
    least, best = unexplained(problems, z).min(1, True)
    worth = (least < PROMISING) | (so_far == problems.rest).all(-1, True)
    return torch.where(worth, z.take_along_dim(best[..., None], 1)[:, 0], torch.nan)


def unexplained(problems: Problems, z: Tensor) -> Tensor:
    """The share of y that the few largest entries of each attempt leave, (n, attempts)."""
    size = z.abs() * ~problems.always[:, None]
    kept = min(z.shape[-1], max(2, round(SPARSEST * problems.y.shape[-1])))
    largest = size >= size.topk(kept).values[..., -1:]
    w, x = problems.signals(z * (largest | problems.always[:, None]))
    misfit = ((problems.y[:, None] - w * x).abs() * problems.counted[:, None]).sum(-1)
    return (misfit / problems.y.abs().sum(-1, True)).nan_to_num(torch.inf)


def _evened(problems: Problems) -> tuple[Problems, Tensor | float]:
    """With one gain for each sensor: y with the sensors' powers made alike, as far as they differ
    by more than chance, and the gains that were taken out."""
    if problems.snapshots == 1 or not problems.B.is_diagonal:
        return problems, 1.0
    Y = problems.by_snapshot(problems.y)
    power = squares(Y).mean(1)
    alive = power > 0
    logs = torch.where(alive, power, 1).log()
    logs = (logs - logs.sum(-1, True) / alive.sum(-1, True)) * alive
    by_chance = (1 if Y.is_complex() else 2) / problems.snapshots
    share = (1 - by_chance / logs.square().mean(-1, True)).clamp(min=0).nan_to_num()
    gains = (share * logs / 2).exp()
    gains = gains * (Y.abs() / gains[:, None]).mean((1, 2))[:, None].clamp(min=1e-300)
    return problems._replace(y=(Y / gains[:, None]).flatten(1)), gains
