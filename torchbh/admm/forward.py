"""A `BranchHull`'s pass: into the layers' units, through the layers, and back."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbh.admm.guess import first_signs
from torchbh.admm.layers import Layers, unroll
from torchbh.admm.projection import phase
from torchbh.admm.start import first_state
from torchbh.admm.step import Program, objective
from torchbh.admm.units import Units
from torchbh.operators import is_identity
from torchbh.operators.matrices import Array
from torchbh.plumbing import checks
from torchbh.priors import PlugAndPlay
from torchbh.problem.factors import IDENTITY
from torchbh.problem.readings import Readings
from torchbh.problem.terms import Term, degrees, has_denoiser
from torchbh.solution import Solution, Status


def through_layers(
    net: Any, y: Tensor, t: Tensor, mask: Array | None, start: Any, *, guess: bool, real: bool
) -> Solution:
    """On checked measurements. With `guess`, unknown signs start from y and not from t. The pair
    may be `real` although y is not."""
    priors, readings = net._priors(), None
    if net.measures:  # from here on, y is the first guess at the product
        A = IDENTITY if net.operator is None else net.operator
        readings = Readings.of(y, A, net.noise, mask, real=real)
        y, t, mask = readings.first_product(t.shape[-1]), t.real if real else t, None
        for prior in priors:
            if isinstance(prior, PlugAndPlay) and math.prod(prior.shape or ()) == y.shape[-1] > 1:
                y = readings.filled(y, prior.shape or ())
    units = Units.of(net, y, mask, readings)
    scales, y, layers = units.scales, y / units.size, _layers(net, units, y)
    if net.signs == "unknown":
        of_h, of_m = degrees(priors)
        t = first_signs(y, net.B, net.C, (of_h == 2, of_m == 2)) if guess else phase(t, 1.0)
    program = Program.of(
        *(y, t, (net.B, net.C, net.P), net._usable_factors(y)),
        slack=net.lam is not None,
        terms=units.terms,
        known=net.signs == "known",
        projection=net.projection,
        readings=readings and readings.rescaled(units.size, units.worth),
    )
    state = first_state(program, units, start)
    state = unroll(program, state, layers, checkpointed=net.checkpoint, option=net.kernels)

    with torch.no_grad():
        alpha_w, alpha_x, g = layers.duals(state)
        duals = t * alpha_w, program.branches.st() * alpha_x, g
    h, w = state[0].z * scales.h, state[0].Az * scales.h
    m, x = state[1].z * scales.m, state[1].Az * scales.m
    xi = torch.zeros_like(y) if net.lam is None else state[2].z * scales.m
    Ph = h if is_identity(net.P) else state[0].Qz * scales.h
    value = objective([Term(v) for v in priors], Ph, m, xi, net.lam)
    value = value + readings.cost(w * (x + xi)) if readings else value
    return Solution(
        h=h,
        m=m,
        w=w,
        x=x,
        xi=xi,
        objective=value,
        gap=torch.full_like(value, torch.inf),
        iterations=torch.full_like(value, net.num_layers, dtype=torch.long),
        status=torch.where(value.isfinite(), Status.MAX_ITER.value, Status.NOT_FINITE.value),
        duals=tuple(v.detach() for v in duals),
    )


def _layers(net: Any, units: Units, like: Tensor) -> Layers:
    depth, priors = checks.count("num_layers", net.num_layers), net._priors()
    layers = (Layers.fixed if net.schedule is None else net.schedule)(units.base, like, depth)
    if not net.measures or has_denoiser(priors):
        return layers
    # Beside two quadratics the penalties are derived from the noise, and in the end suffice.
    return layers.steadied(sealing=net.noise is not None and degrees(priors) == (2, 2))
