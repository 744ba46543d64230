"""Matrix-free linear maps, usable wherever B, C or P is expected.

Operators act on the last axis. Images are flattened row by row.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchbh.plumbing import checks
from torchbh.plumbing.devices import has_float64

__all__ = ["DCT2", "Differences", "Identity", "Operator"]

CG_STEPS = 12
_LARGEST_TABLE = 2**22  # of cosines; beyond it, the FFT applies them


class Operator(nn.Module):
    """A linear map given by its action. Subclass it, and define `forward` and `adjoint`.

    Both take any leading batch shape, and follow their input's dtype and device.
    """

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.shape = (checks.count("rows", rows), checks.count("columns", columns))

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "forward" in vars(cls) and "as_sparse" not in vars(cls):  # another map than its parent
            cls.as_sparse = Operator.as_sparse  # type: ignore[method-assign]

    def forward(self, z: Tensor) -> Tensor:
        """`A z`: (..., columns) -> (..., rows)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def adjoint(self, u: Tensor) -> Tensor:
        """`A^T u`: (..., rows) -> (..., columns)."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint")

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        """`(A^T A + shift I)^-1 rhs`. Override the conjugate gradients if a closed form exists."""
        return conjugate_gradients(lambda z: self.adjoint(self(z)) + shift * z, rhs, CG_STEPS)

    def as_sparse(self) -> Any:
        """The same map as a SciPy or torch sparse matrix, if it is one, and otherwise None.

        With it, `torchbh.solve` takes Newton steps at any size.
        """
        return None

    def extra_repr(self) -> str:
        return f"shape={self.shape}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(value: Tensor) -> Tensor:
            if not value.is_complex():
                return fn(value)
            like = fn(value.real.new_empty(0))  # .to(torch.float64) would drop the imaginary part
            return value.to(like.device, torch.promote_types(like.dtype, torch.complex64))

        return super()._apply(convert, recurse)


class Identity(Operator):
    """The identity on vectors of `size` entries."""

    def __init__(self, size: int) -> None:
        super().__init__(size, size)

    def forward(self, z: Tensor) -> Tensor:
        return z

    def adjoint(self, u: Tensor) -> Tensor:
        return u

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        return rhs / (1 + shift)

    def as_sparse(self) -> Tensor:
        index = torch.arange(self.shape[0], device="cpu")
        return _coo(index, index, torch.ones_like(index), self.shape)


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
        z = z.unflatten(-1, self.atoms)
        if self.down.numel():
            return (self.down.to(z) @ z @ self.across.to(z).T).flatten(-2)
        return _sum_cosines(_sum_cosines(z.mT, self.size[0]).mT, self.size[1]).flatten(-2)

    def adjoint(self, u: Tensor) -> Tensor:
        u = u.unflatten(-1, self.size)
        if self.down.numel():
            return (self.down.to(u).T @ u @ self.across.to(u)).flatten(-2)
        return _find_cosines(_find_cosines(u.mT, self.atoms[0]).mT, self.atoms[1]).flatten(-2)

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        return rhs / (1 + shift)

    @torch.inference_mode(False)  # or the buffers could never be used in training
    def _tabulate(self, like: Tensor) -> None:
        like = like.to(torch.promote_types(like.dtype, torch.float32))
        small = max(map(math.prod, zip(self.size, self.atoms, strict=True))) <= _LARGEST_TABLE
        for name, size, atoms in zip(("down", "across"), self.size, self.atoms, strict=True):
            self.register_buffer(name, cosines(size, atoms * small, like), persistent=False)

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
        image = z.unflatten(-1, self.basis.size)
        parts = [image.diff(dim=-2).flatten(-2), image.diff(dim=-1).flatten(-2)]
        return torch.cat([*parts, self.mass * z] if self.mass else parts, -1)

    def adjoint(self, u: Tensor) -> Tensor:
        height, width = self.basis.size
        down, across, rest = u.split([*self.edges, self.shape[0] - sum(self.edges)], -1)
        down = F.pad(down.unflatten(-1, (height - 1, width)), (0, 0, 1, 1))
        across = F.pad(across.unflatten(-1, (height, width - 1)), (1, 1))
        divergence = (down.diff(dim=-2) + across.diff(dim=-1)).flatten(-2)
        return self.mass * rest - divergence if self.mass else -divergence

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        # The DCT-II diagonalises D^T D for differences that do not wrap.
        down, across = (
            (torch.arange(n, dtype=rhs.dtype, device=rhs.device) * (math.pi / 2 / n)).sin() ** 2
            for n in self.basis.size
        )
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
        return _coo(torch.cat([rows[:edges], rows]), columns, values, self.shape)


class Sparse(Operator):
    """A matrix given by its entries. This is how a caller's sparse matrix is held."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    def __init__(
        self, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
    ) -> None:
        super().__init__(*shape)
        self.register_buffer("rows", rows)
        self.register_buffer("columns", columns)
        self.register_buffer("values", values)

    def forward(self, z: Tensor) -> Tensor:
        return self._gather(z, self.columns, self.rows, self.shape[0])

    def adjoint(self, u: Tensor) -> Tensor:
        return self._gather(u, self.rows, self.columns, self.shape[1])

    def as_sparse(self) -> Tensor:
        return _coo(self.rows, self.columns, self.values, self.shape)

    def _gather(self, z: Tensor, source: Tensor, target: Tensor, size: int) -> Tensor:
        shape = (*z.shape[:-1], len(source))
        terms = z.gather(-1, source.expand(shape)) * self.values.to(z.dtype)
        return z.new_zeros(*z.shape[:-1], size).scatter_add(-1, target.expand(shape), terms)


def _coo(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    return torch.sparse_coo_tensor(
        torch.stack([rows, columns]), values, shape, device=rows.device, check_invariants=False
    )


Linear = Tensor | Operator


def is_identity(A: object) -> bool:
    """A subclass of `Identity` may be any map."""
    return type(A) is Identity


def apply(A: Linear, z: Tensor) -> Tensor:
    """`A z` for an operator, a shared matrix, or one matrix for each problem."""
    return _times(z, A.mT) if isinstance(A, Tensor) else A(z)


def adjoint(A: Linear, u: Tensor) -> Tensor:
    """`A^T u`, likewise."""
    return _times(u, A) if isinstance(A, Tensor) else A.adjoint(u)


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    return rows @ matrix if matrix.ndim == 2 else (rows.unsqueeze(-2) @ matrix).squeeze(-2)


def as_matrix(A: Linear, like: Tensor) -> Tensor:
    """A as a dense matrix with the dtype and device of `like`."""
    if isinstance(A, Tensor):
        return A.to(like)
    return A(torch.eye(A.shape[1], dtype=like.dtype, device=like.device)).T


def cosines(size: int, count: int, like: Tensor) -> Tensor:
    """The first `count` orthonormal DCT-II atoms on `size` samples, as columns."""
    sample, frequency = (torch.arange(n, device=like.device) for n in (size, count))
    phase = (2 * sample[:, None] + 1) * frequency % (4 * size)  # exact, in integers
    norm = ((1 + (frequency > 0).to(like.dtype)) / size).sqrt()
    return (phase.to(like.dtype) * (math.pi / 2 / size)).cos() * norm


def _sum_cosines(z: Tensor, size: int) -> Tensor:
    """`z @ cosines(size, count).T`"""
    spectrum = z * _turns(size, z.shape[-1], z)
    return torch.fft.ifft(spectrum, 2 * size, norm="forward").real[..., :size]


def _find_cosines(u: Tensor, count: int) -> Tensor:
    """`u @ cosines(size, count)`"""
    size = u.shape[-1]
    return (torch.fft.rfft(u, 2 * size)[..., :count] * _turns(size, count, u).conj()).real


def _turns(size: int, count: int, like: Tensor) -> Tensor:
    """Each atom's norm, and its phase at the first sample."""
    frequency = torch.arange(count, dtype=like.dtype, device=like.device)
    return torch.polar(((1 + frequency.sign()) / size).sqrt(), frequency * (math.pi / 2 / size))


def conjugate_gradients(matrix: Callable[[Tensor], Tensor], rhs: Tensor, steps: int) -> Tensor:
    """A fixed number of steps, so that nothing waits on a value."""
    floor = torch.finfo(rhs.dtype).eps ** 2
    scale = rhs.detach().abs().amax(-1, keepdim=True).clamp(min=torch.finfo(rhs.dtype).tiny ** 0.5)
    z, residual = torch.zeros_like(rhs), rhs / scale
    direction, energy = residual, residual.square().sum(-1, keepdim=True)
    for _ in range(steps):
        image = matrix(direction)
        curvature = (direction * image).sum(-1, keepdim=True)
        unsolved = (energy > floor) & (curvature > 0)
        length = unsolved * energy / torch.where(unsolved, curvature, 1)
        z, residual = z + length * direction, residual - length * image
        previous, energy = energy, residual.square().sum(-1, keepdim=True)
        direction = residual + energy / previous.clamp(min=floor) * direction
    return z * scale
