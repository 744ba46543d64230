"""Rough answers to refine, cheapest first. Each may use the best z so far."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.vectors import squares
from torchbh.exact.constants import ROUNDS
from torchbh.exact.solver import solve
from torchbh.operators import Linear
from torchbh.priors import Dense, Sparse
from torchbh.problem.blocks import Blocks
from torchbh.problem.pairs import Problems
from torchbh.recovery import blind
from torchbh.recovery.layers import LAM, favoured, through_layers, with_lengths
from torchbh.recovery.support import BRIEF, CHECK, THOROUGH, Plan
from torchbh.solution import ConvergenceWarning

PINNED = 0.03  # of the mean of |w|
SHAKE = 0.15  # the most that the log of a column's length moves
UNRELIABLE = 0.01  # of the largest weights: the starts, which know no weights, skip such rows
QUICK = sum(steps for steps, _, _ in ROUNDS[:3])  # of the solver: ADMM and its polish, and no more
FITS = 1e-9  # a relative misfit that only an exact answer has
SUSPECT_ATTEMPTS = 2  # groups of blind starts, where signs were given and nothing else fits


class Start(NamedTuple):
    """`find` gives NaN for a problem that it has nothing to offer."""

    find: Callable[[Problems, Tensor], Tensor]
    plan: Plan = THOROUGH
    last_resort: bool = False  # only for problems that nothing has explained


def in_order(problems: Problems) -> list[Start]:
    first = [Start(at_centre)] * (problems.of_h.centre is not None)
    guessed = [Start(blind.from_guess)] * (problems.t is not None)
    groups = [functools.partial(blind.best_of, group) for group in blind.groups(problems)]
    if problems.t is None or problems.y.is_complex():
        return [*first, *guessed, *(Start(find) for find in groups), Start(best_so_far)]
    known = [Start(with_slack, BRIEF), Start(plain), Start(with_slack), Start(without_pinned_rows)]
    known += [Start(convex), Start(shaken), Start(best_so_far)]
    if problems.snapshots > 1 or problems.of_h.dense or problems.of_m.dense:
        known.insert(2, known.pop(4))  # the layers are tuned for one sparse pair
    quick = [Start(exact, CHECK)] * (problems.snapshots == 1)
    suspect = [start.find for start in guessed] + groups[:SUSPECT_ATTEMPTS]
    return [*quick, *first, *known, *(Start(find, last_resort=True) for find in suspect)]


def exact(problems: Problems, _: Tensor) -> Tensor:
    """A clean problem's convex optimum is mostly the pair itself, and the solver soon has it."""
    if problems.y.is_cpu:
        return _if_exact(problems, QUICK)
    # On a GPU, two rounds settle most, and `solve` takes a few that are left to the host.
    z = _if_exact(problems, ROUNDS[0][0] + ROUNDS[1][0])
    if 0 < len(left := z[:, 0].isnan().nonzero()[:, 0]) < len(z):
        z[left] = _if_exact(problems.select(left), QUICK)
    return z


def _if_exact(problems: Problems, steps: int) -> Tensor:
    z = _optimum(problems, (Sparse(), Sparse()), max_iter=steps)
    w, x = problems.signals(z)
    misfit = (squares(problems.y - w * x) * problems.counted).mean(-1, keepdim=True).sqrt()
    return torch.where(misfit < max(FITS, problems.eps), z, torch.nan)


def plain(problems: Problems, _: Tensor) -> Tensor:
    return _tuned(problems, None, _signs(problems))


def with_slack(problems: Problems, _: Tensor) -> Tensor:
    return _tuned(problems, LAM, _signs(problems))


def without_pinned_rows(problems: Problems, _: Tensor) -> Tensor:
    """A wrong sign in t pins w at zero, so such rows are easy to find, and to leave out."""
    t = _signs(problems)
    for _round in range(2):
        size = problems.signals(_tuned(problems, LAM, t))[0].abs()
        t = t * (size > PINNED * size.mean(-1, keepdim=True))
    return _tuned(problems, LAM, t)


def convex(problems: Problems, _: Tensor) -> Tensor:
    """The optimum does not mind columns that are alike, which slow the layers."""
    dense = [
        v.dense and not A.is_diagonal for v, A in zip(problems.beliefs, problems[:2], strict=True)
    ]
    of_h, of_m = (Dense() if one else Sparse() for one in dense)
    return _optimum(problems, (of_h, of_m), lam=4 * LAM, tol=1e-3, max_iter=200)


def shaken(problems: Problems, z: Tensor) -> Tensor:
    """With barely enough measurements, slightly other lengths lead the layers to another pair."""
    of_B, of_C = (
        (SHAKE * torch.arange(A.width, device=z.device).square().double().sin()).exp()
        for A in (problems.B, problems.C)
    )
    lengths = torch.cat([of_B, of_C.tile(problems.snapshots)])
    return plain(with_lengths(problems, lengths[None]), z) * lengths


def at_centre(problems: Problems, _: Tensor) -> Tensor:
    """With w as the prior expects it, only m is left to find."""
    h = problems.split(problems.rest)[0]
    w = problems.by_snapshot(problems.signals(problems.rest)[0])
    length = torch.linalg.vector_norm(w, dim=(1, 2), keepdim=True).clamp(min=1e-300)
    column = problems.B.holding((w / length)[..., None])
    belief = problems.of_h._replace(
        dense=False, centre=None, precision=None, free=None, favour=None
    )
    known = problems._replace(B=column, of_h=belief, units=problems.units[:, problems.K - 1 :])
    gain, m = known.split(
        through_layers(known, w.sgn().flatten(1)[:, None], LAM, known=not w.is_complex())[:, 0]
    )
    return torch.cat([h, m * gain / length[:, 0]], -1)


def best_so_far(_: Problems, z: Tensor) -> Tensor:
    """A search for many faint entries may only have needed longer."""
    return z


FEW = [Start(best_so_far, BRIEF), Start(with_slack, BRIEF)]  # where each takes long


def _signs(problems: Problems) -> Tensor:
    assert problems.t is not None
    weights = problems.weights
    typical = weights.square().sum(-1, True) / weights.sum(-1, True)
    count = problems.counted.sum(-1, keepdim=True)
    reliable = weights > UNRELIABLE * typical
    return problems.t * torch.where(2 * reliable.sum(-1, True) > count, reliable, problems.counted)


def _tuned(problems: Problems, lam: float | None, t: Tensor) -> Tensor:
    return through_layers(problems, t[:, None], lam, known=True)[:, 0]


def _optimum(
    problems: Problems, priors: tuple[Sparse | Dense, Sparse | Dense], **options: Any
) -> Tensor:
    scaled, lengths = favoured(problems)
    (B, C), S = (A.matrices for A in scaled[:2]), problems.snapshots
    maps: list[Linear] = [B.expand(-1, S, -1, -1).flatten(1, 2).squeeze(0), C[:, 0].squeeze(0)]
    if S > 1:
        maps[1] = Blocks(C[0].squeeze(0), S)
    t = _signs(problems)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = solve(problems.y, maps[0], maps[1], t, priors=priors, mask=t != 0, **options)
    return torch.cat([found.h, found.m], -1).nan_to_num(0, 0, 0) * lengths
