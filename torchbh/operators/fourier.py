"""The discrete Fourier transform, under which a convolution is a product."""

import torch
from torch import Tensor

from torchbh.operators.base import Operator, Unitary
from torchbh.plumbing import checks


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

    def _column_energy(self) -> float:
        return 1.0

    def _orthonormal_rows(self) -> bool:
        return self.shape[0] == self.shape[1]

    def _gives_complex(self) -> bool:
        return True


class Fourier2(Unitary):
    """The unitary DFT of an image. Frequency zero comes first, as in `torch.fft.fft2`.

    Example:
        >>> Fourier2(2, 2)(torch.ones(4)).abs()
        tensor([2., 0., 0., 0.])
    """

    def __init__(self, height: int, width: int) -> None:
        size = checks.count("height", height), checks.count("width", width)
        super().__init__(height * width, height * width)
        self.size = size

    def forward(self, z: Tensor) -> Tensor:
        image = self._operand(z, 1).unflatten(-1, self.size)
        return torch.fft.fft2(image, norm="ortho").flatten(-2)

    def adjoint(self, u: Tensor) -> Tensor:
        spectrum = self._operand(u, 0).unflatten(-1, self.size)
        return torch.fft.ifft2(spectrum, norm="ortho").flatten(-2)

    def _gives_complex(self) -> bool:
        return True
