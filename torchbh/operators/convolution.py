"""Blur."""

import math
from collections.abc import Sequence

import scipy.fft
import torch
from torch import Tensor

from torchbh.operators.base import Operator, following
from torchbh.operators.matrices import Array, floating, tensor
from torchbh.plumbing import checks


class Convolution(Operator):
    """A linear convolution with zeros beyond the edges, as SciPy's with `mode="same"`.

    The output has the input's shape, and the kernel's origin is its entry `(size - 1) // 2`. For
    a causal response, put `size - 1` zeros in front of it.

    Args:
        kernel: With as many axes as `shape`, real or complex. An `nn.Parameter` trains.
        shape: The length of a signal, or the height and width of an image.

    Example:
        >>> Convolution(torch.tensor([1.0, 2.0, 3.0]), 4)(torch.ones(4)).round()
        tensor([3., 6., 6., 5.])
    """

    kernel: Tensor

    def __init__(self, kernel: Array, shape: int | Sequence[int]) -> None:
        size = checks.sides("shape", shape, (1, 2))
        kernel = floating(checks.dense_tensor("kernel", tensor("kernel", kernel, None)))
        if kernel.ndim != len(size) or not kernel.numel():
            raise ValueError(
                f"kernel must have entries along each of the {len(size)} axes of shape {size}, "
                f"got {tuple(kernel.shape)}"
            )
        checks.finite("kernel", kernel)
        super().__init__(math.prod(size), math.prod(size))
        self.size = size
        self._hold("kernel", kernel)
        # With this much room, what wraps around falls outside the part that is kept.
        room = (max(n + k // 2, k) for n, k in zip(size, kernel.shape, strict=True))
        self._padded = [scipy.fft.next_fast_len(n, real=True) for n in room]

    def forward(self, z: Tensor) -> Tensor:
        return self._convolved(z, self.kernel, [(k - 1) // 2 for k in self.kernel.shape])

    def adjoint(self, u: Tensor) -> Tensor:
        flipped = self.kernel.flip(list(range(self.kernel.ndim))).conj()
        return self._convolved(u, flipped, [k // 2 for k in self.kernel.shape])

    def _convolved(self, z: Tensor, taps: Tensor, origin: list[int]) -> Tensor:
        kernel, z = following(taps, self._operand(z, 1))
        fft, axes = torch.fft, len(self.size)
        there, back = (fft.fftn, fft.ifftn) if z.is_complex() else (fft.rfftn, fft.irfftn)
        spectrum = there(z.unflatten(-1, self.size), self._padded) * there(kernel, self._padded)
        full = back(spectrum, self._padded)
        for axis in range(-axes, 0):
            full = full.narrow(axis, origin[axis], self.size[axis])
        return full.flatten(-axes)

    def _gives_complex(self) -> bool:
        return self.kernel.is_complex()
