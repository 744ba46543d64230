"""`(c h, m / c)` gives the same y for every c. These choose c, and a shift where that is free."""

import torch
from torch import Tensor

from torchbh.admm.projection import phase
from torchbh.algebra.vectors import squares
from torchbh.problem.pairs import Problems

CIRCULAR = 1e-4  # how closely C must equal the DFT for a shift to be free


def scaled(problems: Problems, z: Tensor, c: Tensor) -> Tensor:
    h, m = problems.split(z)
    c = torch.where(c.isfinite() & (c != 0), c, 1)
    return torch.cat([h * c, m / c], -1)


def to_centre(problems: Problems, z: Tensor, *, rough: bool = False) -> Tensor:
    """As near a `Dense` prior's centre as c can bring it; h's goes before m's.

    A `Sparse` prior's centre holds the scale through the entries that equal it, so only a `rough`
    z is moved, by the median ratio.
    """
    sides = [(v, side) for side, v in enumerate(problems.beliefs) if v.centre is not None]
    if not sides:
        return z
    belief, side = min(sides, key=lambda pair: pair[0].dense)
    part, centre = problems.split(z)[side], belief.centre
    assert centre is not None
    if belief.dense:
        held = belief.precision
        held = problems.split(problems.units)[side].square() if held is None else held
        c = (held * centre.conj() * centre).sum(-1, True) / (held * centre.conj() * part).sum(
            -1, True
        )
    elif rough:
        ratios = torch.where(centre != 0, centre / part, torch.nan)
        c = ratios.real.nanmedian(-1, keepdim=True).values
        if ratios.is_complex():
            c = torch.complex(c, ratios.imag.nanmedian(-1, keepdim=True).values)
    else:
        return z
    return scaled(problems, z, 1 / c if side else c)


def normalised(problems: Problems, z: Tensor) -> Tensor:
    """Without a centre: `|h|_1 = |m|_1` in the caller's units. w agrees with t as well as it can,
    and without t the largest entry of h is real and positive."""
    if any(belief.centre is not None for belief in problems.beliefs):
        return z
    z = _unshifted(problems, z)
    h, m = problems.split(z * problems.units)
    sizes = [v.abs().sum(-1, keepdim=True) for v in (h, m)]
    c = (torch.where(sizes[1] > 0, sizes[1], 1) / torch.where(sizes[0] > 0, sizes[0], 1)).sqrt()
    if problems.t is None:
        turn = h.gather(-1, _first_largest(h))
    else:
        turn = (phase(problems.signals(z)[0], 0.0) * problems.t.conj()).sum(-1, keepdim=True)
    return scaled(problems, z, c * phase(turn, 1.0).conj())


def _first_largest(values: Tensor) -> Tensor:
    """Ties to rounding go to the first, so that the choice is stable."""
    sizes = values.detach().abs()
    return (sizes >= (1 - 1e-4) * sizes.amax(-1, keepdim=True)).int().argmax(-1, keepdim=True)


def _unshifted(problems: Problems, z: Tensor) -> Tensor:
    """Where y is a circular convolution, the filter may lead as far as the signals lag. Its
    largest tap is put first."""
    B, C = problems.B.matrices.detach(), problems.C.matrices.detach()
    size = C.shape[-1]
    if not z.is_complex() or problems.t is not None or {*B.shape[-2:], C.shape[-2]} != {size}:
        return z
    dft = torch.fft.fft(torch.eye(size, dtype=C.dtype, device=C.device), norm="ortho")
    spectral = problems.B.is_diagonal
    circular = [C] if spectral else [C, B * problems.snapshots**0.5]
    if any(squares(A - dft).sum((-2, -1)).amax() > CIRCULAR for A in circular):
        return z
    (h, m), (of_h, of_m) = problems.split(z * problems.units), problems.split(problems.units)
    places = torch.arange(size, device=z.device)
    lag = _first_largest(torch.fft.ifft(problems.signals(z)[0][:, :size]))
    h = h * dft[lag[:, 0]].conj() * size**0.5 if spectral else h.gather(-1, (places + lag) % size)
    m = problems.by_snapshot(m).take_along_dim(((places - lag) % size)[:, None], -1)
    return torch.cat([h / of_h, m.flatten(1) / of_m], -1)
