"""The discrete Fourier transform, under which a convolution is a product."""

import torch
from torch import Tensor

from torchbh.operators.base import Operator


class Fourier(Operator):
    """The first columns of the unitary DFT: from the taps of a short filter to its spectrum.

    Args:
        L: The length of the spectrum.
        columns: How many taps there are. None means L.

    Example:
        >>> Fourier(4, 2)(torch.tensor([2.0, 0.0]))
        tensor([1.+0.j, 1.+0.j, 1.+0.j, 1.-0.j])
    """

    def __init__(self, L: int, columns: int | None = None) -> None:
        super().__init__(L, L if columns is None else columns)
        if self.shape[1] > L:
            raise ValueError(f"columns must be at most L, {L}, got {columns}")

    def forward(self, z: Tensor) -> Tensor:
        return torch.fft.fft(z, self.shape[0], norm="ortho")

    def adjoint(self, u: Tensor) -> Tensor:
        return torch.fft.ifft(u, norm="ortho")[..., : self.shape[1]]

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        return rhs / (1 + shift)
