"""The units in which a network's layers work, so that their settings suit any scale."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbh.admm.schedule import for_lengths, paper_settings
from torchbh.admm.step import Setting
from torchbh.algebra.vectors import squares
from torchbh.operators import Linear, apply, following, is_identity
from torchbh.operators.matrices import Array
from torchbh.priors import Dense, Learned, PlugAndPlay, Scalar
from torchbh.problem.factors import column_length
from torchbh.problem.inputs import magnitude
from torchbh.problem.readings import Readings
from torchbh.problem.scales import Scales, typical_weight
from torchbh.problem.terms import Priors, Term, degrees, has_denoiser, is_centred, is_standard

ANCHOR = 4.0  # times rho, for a factor with a centre: the other then takes most of a misfit
FIRMEST = 100.0  # likewise, for one whose spread is 1% of its centre or less


class Units(NamedTuple):
    size: Tensor  # of the product, (..., 1)
    scales: Scales
    base: tuple[Setting, ...]  # the settings of a fixed layer
    terms: tuple[Term, Term]
    worth: Tensor  # of the objective, beside the misfit to y
    centred: int | None  # the factor that starts at its centre, if the product is unknown

    @classmethod
    def of(
        cls, net: Any, y: Tensor, mask: Array | None, readings: Readings | None = None
    ) -> "Units":
        """For a `BranchHull`, and a product like y."""
        B, C, P = (column_length(A, y) if net.rescale else 1.0 for A in (net.B, net.C, net.P))
        priors, lengths, L = net._priors(), [B / P, C], y.shape[-1]
        if net._normalise:
            size = magnitude(y, mask) / (lengths[0] * C)
        else:
            size = torch.ones_like(y.real[..., :1])
        centred = _centred_factor(priors, net.P) if net.measures else None
        sizes: list[Any] = list(lengths)
        stiffer: Any = 1.0
        if centred is not None and net.rescale:
            sizes[centred] = _size_at_centre((net.B, net.C)[centred], priors, centred, y)
            stiffer = lengths[centred] / sizes[centred]
            size = size * stiffer
        scales, terms, worth = _objective(net, priors, size, L, centred, readings)

        lam: Any = net.lam
        if lam is not None and not (is_standard(priors) and degrees(priors) == (1, 1)):
            lam = lam * scales.m / scales.worth
        base = paper_settings(net.rho, None if lam is None else lam * sizes[1])
        settings = list(for_lengths(base, *sizes) if net.rescale else base)
        if centred is not None:
            rho_u, rho_v, *_ = settings[centred]
            anchor = _anchor(priors, centred, scales[centred])
            settings[centred] = Setting(anchor * rho_u, anchor * rho_v * stiffer**2)
        if net.measures:
            settings.append(Setting(net.rho / (sizes[0] * sizes[1]) ** 2, 1.0))
        return cls(size, scales, tuple(settings), terms, worth, centred)


def _centred_factor(priors: Priors, P: Linear) -> int | None:
    return 0 if is_centred(priors[0]) and is_identity(P) else 1 if is_centred(priors[1]) else None


def _anchor(priors: Priors, which: int, unit: Tensor) -> Scalar:
    """Beside a denoiser the penalties do not grow, so a factor that can hardly move starts firm."""
    prior = priors[which]
    if not (has_denoiser(priors) and isinstance(prior, Dense)):
        return ANCHOR
    least = prior.weight.min() if isinstance(prior.weight, Tensor) else prior.weight
    return (unit.flatten()[:1] * least**0.5).clamp(ANCHOR, FIRMEST)


def _size_at_centre(A: Linear, priors: Priors, which: int, y: Tensor) -> Tensor:
    """The root mean square of that factor, (..., 1)."""
    unit = Scales.of(priors, y.real.new_ones(1), y.shape[-1])[which]
    centre = Term(priors[which], unit).centred(y.new_zeros(A.shape[-1]))
    square = squares(apply(*following(A, centre))).mean(-1, keepdim=True)
    return torch.where(square > 0, square, 1).sqrt()


def _objective(
    net: Any, priors: Priors, size: Tensor, L: int, centred: int | None, readings: Readings | None
) -> tuple[Scales, tuple[Term, Term], Tensor]:
    """The scales, the priors' terms, and the worth that the misfit to y is divided by."""
    scales, noise = Scales.of(priors, size, L), net.noise
    if isinstance(noise, Tensor):
        noise = torch.atleast_1d(noise).to(size).square().mean(-1, keepdim=True).sqrt()
    denoisers = [(scales[i], v) for i, v in enumerate(priors) if isinstance(v, PlugAndPlay)]
    tightened = getattr(net.schedule, "tightening", None) is not None
    terms, worth = scales.terms(priors), scales.worth
    if denoisers:  # each is a proximal map, whose threshold is its level squared
        unit, prior = denoisers[0]
        worth = (unit / (prior.level or noise)) ** 2 / net.rho
    elif tightened or any(isinstance(v, Learned) for v in priors):
        # Beside a centre or noise, the balance of the costs hangs on the scale of y. Layers that
        # learn to leave the program anyway keep the balance that they have at a magnitude of 1.
        if net.measures or any(is_centred(v) for v in priors):
            worth = Scales.of(priors, torch.ones_like(size), L).worth
        of_h, of_m = (v._replace(worth=worth) if is_centred(v.prior) else v for v in terms)
        return scales, (of_h, of_m), worth
    elif readings and noise is not None and degrees(priors) == (2, 2):
        # Between two quadratics, ADMM is quickest at the geometric mean of their curvatures.
        worth = worth.sqrt() * (worth + (size * readings.usual_gain() / noise) ** 2).sqrt()
    elif centred is not None and priors[centred].degree == 1:
        # A threshold far above the centre would leave all the work to the duals, which leak.
        worth = worth.maximum(typical_weight(priors[centred], size) * scales[centred])
    else:
        return scales, terms, worth
    terms = Term(priors[0], scales.h, worth), Term(priors[1], scales.m, worth)
    return scales._replace(worth=worth), terms, worth
