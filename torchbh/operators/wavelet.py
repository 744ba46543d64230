"""Orthonormal wavelets of any size, in time and memory that grow as the signal does."""

import itertools
import math
from collections.abc import Sequence

import pywt
import torch
from torch import Tensor

from torchbh.operators.base import Unitary
from torchbh.plumbing import checks

TAP_UNIT = 2.0**-60  # taps are held as whole numbers of it, which no cast of the module can round


class Wavelet(Unitary):
    """Periodic wavelets, from coefficients to samples. The coarsest come first.

    Each level halves every side, until one cannot be halved. Where a side is odd, its last sample
    joins the details as it is, so the map is orthonormal at every size.

    Args:
        shape: The length of a signal, or the height and width of an image.
        name: An orthogonal wavelet of PyWavelets, such as "haar", "db4" or "sym8".

    Example:
        >>> Wavelet(4, "haar").adjoint(torch.ones(4))
        tensor([2.0000, 0.0000, 0.0000, 0.0000])
    """

    taps: Tensor  # (length, 2): the low and the high filter

    def __init__(self, shape: int | Sequence[int], name: str = "db4") -> None:
        size = checks.sides("shape", shape, (1, 2))
        # PyWavelets calls its discrete Meyer wavelet orthogonal, but it is only nearly so.
        if name not in pywt.wavelist(kind="discrete") or name.startswith(("bior", "rbio", "dmey")):
            raise ValueError(f"name must be an orthogonal wavelet, such as 'db4', got {name!r}")
        super().__init__(math.prod(size), math.prod(size))
        self.size, self.name, family = size, name, pywt.Wavelet(name)
        pairs = zip(family.rec_lo, family.rec_hi, strict=True)
        self._hold("taps", torch.tensor([[round(v / TAP_UNIT) for v in pair] for pair in pairs]))
        self._levels = [tuple(n for n in size if n > 1) or (1,)]  # the sides, finest first
        while min(self._levels[-1]) > 1:
            self._levels.append(tuple(n // 2 for n in self._levels[-1]))

    def forward(self, z: Tensor) -> Tensor:
        z = self._operand(z, 1)
        taps, used = self._filters(z), math.prod(self._levels[-1])
        coarse = z[..., :used].unflatten(-1, self._levels[-1])
        for sides in reversed(self._levels[:-1]):
            shapes = list(itertools.product(*[(n // 2, n - n // 2) for n in sides]))
            bands = [coarse]
            for shape in shapes[1:]:
                bands.append(z.narrow(-1, used, math.prod(shape)).unflatten(-1, shape))
                used += math.prod(shape)
            for axis in range(-1, -len(sides) - 1, -1):
                pairs = zip(bands[::2], bands[1::2], strict=True)
                bands = [_merged(low, high, taps, axis) for low, high in pairs]
            coarse = bands[0]
        return coarse.flatten(-len(self._levels[0]))

    def adjoint(self, u: Tensor) -> Tensor:
        u = self._operand(u, 0)
        taps, axes = self._filters(u), len(self._levels[0])
        bands = [u.unflatten(-1, self._levels[0])]
        for _ in self._levels[1:]:
            level = bands[:1]
            for axis in range(-axes, 0):
                level = [half for band in level for half in _halves(band, taps, axis)]
            bands = level + bands[1:]
        return torch.cat([band.flatten(-axes) for band in bands], -1)

    def _filters(self, like: Tensor) -> Tensor:
        return self.taps.to(like) * TAP_UNIT


def _halves(signal: Tensor, taps: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The low and the high band along one axis."""
    signal = signal.transpose(axis, -1)
    even = signal.shape[-1] // 2 * 2
    pairs = signal[..., :even].roll(len(taps) // 2 - 1, -1).unflatten(-1, (-1, 2))
    low, high = (_neighbours(pairs, len(taps) // 2, 1) @ taps).unbind(-1)
    return low.transpose(axis, -1), torch.cat([high, signal[..., even:]], -1).transpose(axis, -1)


def _merged(low: Tensor, high: Tensor, taps: Tensor, axis: int) -> Tensor:
    """The reverse of `_halves`."""
    low, high = low.transpose(axis, -1), high.transpose(axis, -1)
    pairs = torch.stack([low, high[..., : low.shape[-1]]], -1)
    transposed = taps.unflatten(0, (-1, 2)).mT.flatten(0, 1)
    signal = (_neighbours(pairs, len(taps) // 2, -1) @ transposed).flatten(-2)
    signal = signal.roll(1 - len(taps) // 2, -1)
    return torch.cat([signal, high[..., low.shape[-1] :]], -1).transpose(axis, -1)


def _neighbours(pairs: Tensor, count: int, direction: int) -> Tensor:
    """(..., n, 2) -> (..., n, 2 count): each pair with the next ones, around the circle."""
    places, steps = (torch.arange(n, device=pairs.device) for n in (pairs.shape[-2], count))
    return pairs[..., (places[:, None] + direction * steps) % len(places), :].flatten(-2)
