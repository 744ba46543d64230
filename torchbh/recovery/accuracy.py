"""How far off a fit may be: the relative error of `h m^T`, which its scale does not touch."""

import torch
from torch import Tensor

from torchbh.algebra.vectors import squares
from torchbh.recovery.fit import Fit

HIDDEN = 2.5  # standard errors: an entry this large may have been missed


def expected_error(fit: Fit) -> Tensor:
    """In the caller's proportions. On a short column a huge entry could hide, but none is
    expected above those found."""
    problems = fit.problems
    units = torch.cat([v / v.amax(-1, True) for v in problems.split(problems.units)], -1)
    peaks = [v.amax(-1, True).expand_as(v) for v in problems.split(fit.z.abs() * units)]
    return _error(fit, _hidden(fit).minimum(torch.cat(peaks, -1) / units), units)


def frailty(fit: Fit) -> Tensor:
    """The same on columns of one length, and with no such hope."""
    return _error(fit, _hidden(fit), torch.ones_like(fit.problems.units))


def _hidden(fit: Fit) -> Tensor:
    """A column that only masked rows touch is beyond anyone's reach, and its entry is at rest."""
    counted = (fit.problems.counted | fit.problems.clipped).to(fit.root.dtype)
    return (
        HIDDEN
        * fit.standard_errors
        * (~fit.support & (fit.problems.energies(counted, counted) > 0))
    )


def _error(fit: Fit, hidden: Tensor, units: Tensor) -> Tensor:
    """From the covariance, and one missed entry in each signal.

    Its square is about `|dh|^2 / |h|^2 + |dm|^2 / |m|^2 + 2 Re (h.dh / |h|^2)* (m.dm / |m|^2)`.
    """
    problems, parts = fit.problems, fit.problems.split(fit.z * units)
    sizes = torch.cat([v.norm(dim=-1, keepdim=True).expand_as(v) for v in parts], -1)
    relative = units / sizes
    variance = (squares(fit.standard_errors * relative) * fit.support).sum(-1)
    of_h, of_m = (v[..., None] for v in fit.picked(fit.z * relative.square()))
    along_h, along_m = fit.spread_h @ of_h, (fit.through_h @ of_m).sum(1, keepdim=True)
    variance = variance + 2 * (along_h.conj() * along_m).real.sum((1, 2, 3))
    h, m = problems.split(hidden * relative)
    return (variance.clamp(min=0) + h.amax(-1).square() + m.amax(-1).square()).sqrt()
