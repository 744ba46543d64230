"""Cosines and differences on an image, which is flattened row by row."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torchbh.operators.base import Operator, coo, fractional
from torchbh.plumbing import checks
from torchbh.plumbing.devices import has_float64, keep_buffer, real_device

_LARGEST_TABLE = 2**22  # of cosines; beyond it, the FFT applies them


class DCT2(Operator):
    """The lowest orthonormal DCT-II atoms of an image, from coefficients to pixels.

    Args:
        height, width: The size of the image.
        atoms: How many frequencies to keep down and across. None keeps all.
    """

    down: Tensor
    across: Tensor

    def __init__(
        self, height: int, width: int, *, atoms: int | tuple[int, int] | None = None
    ) -> None:
        size = checks.count("height", height), checks.count("width", width)
        kept = (atoms, atoms) if isinstance(atoms, int) else atoms or size
        if not (1 <= kept[0] <= height and 1 <= kept[1] <= width):
            raise ValueError(f"atoms must lie between 1 and the image size {size}, got {atoms}")
        super().__init__(height * width, kept[0] * kept[1])
        self.size, self.atoms = size, kept
        device = torch.get_default_device()
        self._tabulate(
            torch.empty(0, dtype=torch.float64 if has_float64(device) else torch.float32)
        )

    def forward(self, z: Tensor) -> Tensor:
        z = fractional(z).unflatten(-1, self.atoms)
        if self.down.numel():
            return (self.down.to(z) @ z @ self.across.to(z).T).flatten(-2)
        return _sum_cosines(_sum_cosines(z.mT, self.size[0]).mT, self.size[1]).flatten(-2)

    def adjoint(self, u: Tensor) -> Tensor:
        u = fractional(u).unflatten(-1, self.size)
        if self.down.numel():
            return (self.down.to(u).T @ u @ self.across.to(u)).flatten(-2)
        return _find_cosines(_find_cosines(u.mT, self.atoms[0]).mT, self.atoms[1]).flatten(-2)

    def _column_energy(self) -> float:
        return 1.0

    def _orthonormal_rows(self) -> bool:
        return self.shape[0] == self.shape[1]

    @torch.inference_mode(False)  # or the buffers could never be used in training
    def _tabulate(self, like: Tensor) -> None:
        dtype = torch.promote_types(like.dtype, torch.float32)
        like = torch.empty(0, dtype=dtype, device=real_device(like.device))
        small = max(map(math.prod, zip(self.size, self.atoms, strict=True))) <= _LARGEST_TABLE
        for name, size, atoms in zip(("down", "across"), self.size, self.atoms, strict=True):
            keep_buffer(self, name, cosines(size, atoms * small, like))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "DCT2":
        # Afresh, or .float().double() would lose digits. A device without float64 gets float32.
        like = fn(self.down.new_empty(0, dtype=torch.float32))
        self._tabulate(fn(self.down.new_empty(0)) if has_float64(like.device) else like)
        return self


class Differences(Operator):
    """Differences of neighbouring pixels, down and then across: `|D w|_1` is total variation.

    Args:
        height, width: The size of the image.
        mass: If positive, the rows `mass * I` follow, so that the program has a minimiser.
    """

    def __init__(self, height: int, width: int, *, mass: float = 0.0) -> None:
        basis = DCT2(height, width)
        edges = (height - 1) * width, height * (width - 1)
        super().__init__(sum(edges) + (height * width if mass else 0), height * width)
        self.basis, self.edges = basis, edges
        self.mass = checks.positive("mass", mass) if mass else 0.0

    def forward(self, z: Tensor) -> Tensor:
        image = fractional(z).unflatten(-1, self.basis.size)
        parts = [image.diff(dim=-2).flatten(-2), image.diff(dim=-1).flatten(-2)]
        return torch.cat([*parts, self.mass * z] if self.mass else parts, -1)

    def adjoint(self, u: Tensor) -> Tensor:
        height, width = self.basis.size
        down, across, rest = fractional(u).split([*self.edges, self.shape[0] - sum(self.edges)], -1)
        down = F.pad(down.unflatten(-1, (height - 1, width)), (0, 0, 1, 1))
        across = F.pad(across.unflatten(-1, (height, width - 1)), (1, 1))
        divergence = (down.diff(dim=-2) + across.diff(dim=-1)).flatten(-2)
        return self.mass * rest - divergence if self.mass else -divergence

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        # The DCT-II diagonalises D^T D for differences that do not wrap.
        sides = {}
        for n in self.basis.size:
            if n not in sides:  # a square picture needs one
                frequency = torch.arange(n, dtype=rhs.real.dtype, device=rhs.device)
                sides[n] = (frequency * (math.pi / 2 / n)).sin().square()
        down, across = (sides[n] for n in self.basis.size)
        spectrum = 4 * (down[:, None] + across).flatten() + self.mass**2
        return self.basis(self.basis.adjoint(rhs) / (spectrum + shift))

    def as_sparse(self) -> Tensor:
        pixel = torch.arange(self.shape[1], device="cpu").view(self.basis.size)
        ahead = torch.cat([pixel[1:].flatten(), pixel[:, 1:].flatten()])
        behind = torch.cat([pixel[:-1].flatten(), pixel[:, :-1].flatten()])
        rows, edges = torch.arange(self.shape[0], device=pixel.device), len(ahead)
        columns = torch.cat([behind, ahead, pixel.flatten()[: len(rows) - edges]])
        values = torch.full_like(columns, self.mass, dtype=torch.float64)
        values[:edges], values[edges : 2 * edges] = -1, 1
        return coo(torch.cat([rows[:edges], rows]), columns, values, self.shape)


def cosines(size: int, count: int | Tensor, like: Tensor) -> Tensor:
    """Orthonormal DCT-II atoms on `size` samples, as columns: the first `count`, or those."""
    sample = torch.arange(size, device=like.device)
    frequency = count if isinstance(count, Tensor) else torch.arange(count, device=like.device)
    phase = (2 * sample[:, None] + 1) * frequency % (4 * size)  # exact, in integers
    norm = ((1 + (frequency > 0).to(like.dtype)) / size).sqrt()
    return (phase.to(like.dtype) * (math.pi / 2 / size)).cos() * norm


def _sum_cosines(z: Tensor, size: int) -> Tensor:
    """`z @ cosines(size, count).T`"""
    if z.is_complex():
        return torch.complex(_sum_cosines(z.real, size), _sum_cosines(z.imag, size))
    spectrum = z * _turns(size, z.shape[-1], z)
    return torch.fft.ifft(spectrum, 2 * size, norm="forward").real[..., :size]


def _find_cosines(u: Tensor, count: int) -> Tensor:
    """`u @ cosines(size, count)`"""
    if u.is_complex():
        return torch.complex(_find_cosines(u.real, count), _find_cosines(u.imag, count))
    size = u.shape[-1]
    return (torch.fft.rfft(u, 2 * size)[..., :count] * _turns(size, count, u).conj()).real


def _turns(size: int, count: int, like: Tensor) -> Tensor:
    """Each atom's norm, and its phase at the first sample."""
    frequency = torch.arange(count, dtype=like.dtype, device=like.device)
    return torch.polar(((1 + frequency.sign()) / size).sqrt(), frequency * (math.pi / 2 / size))
