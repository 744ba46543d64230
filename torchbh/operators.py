"""Matrix-free linear maps, usable wherever B, C or P is expected.

Operators act on the last axis. Images are flattened row by row.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchbh import checks

__all__ = ["DCT2", "Differences", "Identity", "Operator"]

CG_STEPS = 12


class Operator(nn.Module):
    """A linear map given by its action. Subclass it, and define `forward` and `adjoint`.

    Both take any leading batch shape, and follow their input's dtype and device.
    """

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.shape = (checks.count("rows", rows), checks.count("columns", columns))

    def forward(self, z: Tensor) -> Tensor:
        """`A z`: (..., columns) -> (..., rows)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def adjoint(self, u: Tensor) -> Tensor:
        """`A^T u`: (..., rows) -> (..., columns)."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint")

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        """`(A^T A + shift I)^-1 rhs`. Override the conjugate gradients if a closed form exists."""
        return conjugate_gradients(lambda z: self.adjoint(self(z)) + shift * z, rhs, CG_STEPS)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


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
        self._tabulate(torch.empty(0, dtype=torch.float64))

    def forward(self, z: Tensor) -> Tensor:
        return (self.down.to(z) @ z.unflatten(-1, self.atoms) @ self.across.to(z).T).flatten(-2)

    def adjoint(self, u: Tensor) -> Tensor:
        return (self.down.to(u).T @ u.unflatten(-1, self.size) @ self.across.to(u)).flatten(-2)

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        return rhs / (1 + shift)

    def _tabulate(self, like: Tensor) -> None:
        like = like.to(torch.promote_types(like.dtype, torch.float32))
        for name, size, atoms in zip(("down", "across"), self.size, self.atoms, strict=True):
            self.register_buffer(name, cosines(size, atoms, like), persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "DCT2":
        self._tabulate(fn(self.down))  # afresh, or .float().double() would lose digits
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


Linear = Tensor | Operator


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
