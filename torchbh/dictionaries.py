"""Dense dictionaries for B and C. Each function returns (L, columns) in the default dtype,
on the default device.

Those that are random follow `torch.manual_seed`, unless they are given a seed of their own.
"""

import math
import warnings

import numpy as np
import pywt
import torch
from scipy import special
from torch import Tensor

from torchbh.operators import cosines
from torchbh.plumbing import checks

__all__ = ["bessel", "dct", "gaussian", "polynomial", "wavelet"]

Shape = int | tuple[int, int]  # of a signal, or of an image that is flattened row by row


def gaussian(
    L: int, columns: int, *, seed: int | None = None, dtype: torch.dtype | None = None
) -> Tensor:
    """Independent N(0, 1 / L) entries, as in the paper's phase portrait. A complex dtype gives
    complex ones."""
    size = checks.count("L", L), checks.count("columns", columns)
    rng = _generator(seed)
    entries: np.ndarray = rng.standard_normal(size)
    if dtype is not None and dtype.is_complex:
        entries = (entries + 1j * rng.standard_normal(size)) / math.sqrt(2)
    return _tensor(entries / math.sqrt(L), dtype)


def dct(
    shape: Shape,
    columns: int,
    *,
    select: str = "lowest",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Orthonormal DCT-II atoms: the constant one, then the "lowest" or a "random" choice."""
    checks.choice("select", select, ("lowest", "random"))
    height, width = _sides(shape, columns)
    if select == "lowest":
        index = np.argsort(np.hypot(*np.indices((height, width))), None, stable=True)[:columns]
    else:
        others = _generator(seed).choice(height * width - 1, columns - 1, replace=False)
        index = np.append(0, 1 + others)
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    down, across = (
        cosines(size, torch.from_numpy(k), like).numpy()
        for size, k in zip((height, width), np.divmod(index, width), strict=True)
    )
    return _tensor((down[:, None] * across).reshape(-1, columns), dtype)


def bessel(
    L: int, columns: int, *, seed: int | None = None, dtype: torch.dtype | None = None
) -> Tensor:
    """The paper's: a column of ones, then Bessel functions `J` along their order, at random."""
    g = np.linspace(-9, 5, checks.count("L", L))[:, None]
    z = abs(_generator(seed).standard_normal((3, checks.count("columns", columns) - 1)))
    atoms = special.jv(g / (6 + 0.1 * z[0]) + 5 * z[1], 0.1 + 10 * z[2])
    return _tensor(np.column_stack([np.ones(L), atoms]), dtype)


def polynomial(shape: Shape, degree: int, *, dtype: torch.dtype | None = None) -> Tensor:
    """Legendre polynomials of total degree up to `degree`, lowest first, with unit length."""
    height, width = _sides(shape, 1)
    degree = checks.count("degree", degree, least=0)
    down, across = (
        np.polynomial.legendre.legvander(np.linspace(-1, 1, n), min(degree, n - 1))
        for n in (height, width)
    )
    atoms = np.column_stack(
        [
            np.outer(down[:, i], across[:, total - i]).ravel()
            for total in range(degree + 1)
            for i in range(max(0, total - width + 1), min(total, height - 1) + 1)
        ]
    )
    return _tensor(atoms / np.linalg.norm(atoms, axis=0), dtype)


def wavelet(
    shape: Shape,
    columns: int | None = None,
    *,
    name: str = "haar",
    dominant_in: Tensor | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Orthonormal periodic wavelets, coarsest first.

    Args:
        shape: Each side must be even; the more often it halves, the more levels there are.
        columns: How many to keep. None keeps all.
        name: An orthogonal wavelet of PyWavelets, such as "haar", "db4" or "sym8".
        dominant_in: Signals (..., L). If given, keep the wavelets that hold most of their energy.
    """
    height, width = _sides(shape, 1 if columns is None else columns)
    sides = tuple(n for n in (height, width) if n > 1) or (1,)
    family = pywt.Wavelet(name)
    if not family.orthogonal:
        raise ValueError(f"name must be an orthogonal wavelet, got {name!r}")
    if any(n % 2 for n in sides):
        raise ValueError(f"shape must have even sides, got {shape}")
    level = min((n & -n).bit_length() - 1 for n in sides)  # how often every side halves

    def analyse(signal: np.ndarray) -> tuple[np.ndarray, list, list]:
        # Coarse wavelets wrap around, which PyWavelets warns of. They stay orthonormal.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return pywt.ravel_coeffs(pywt.wavedecn(signal, family, "periodization", level))

    index, (blank, *layout) = np.arange(height * width), analyse(np.zeros(sides))
    if dominant_in is not None:
        if dominant_in.shape[-1] != len(index):
            raise ValueError(f"dominant_in must be (..., {len(index)}), got {dominant_in.shape}")
        signals = dominant_in.detach().cpu().double().reshape(-1, *sides).numpy()
        index = np.argsort(-np.sum([analyse(s)[0] ** 2 for s in signals], 0), stable=True)

    def atom(position: int) -> np.ndarray:
        spike = pywt.unravel_coeffs(blank + (np.arange(len(blank)) == position), *layout)
        return pywt.waverecn(spike, family, "periodization").ravel()

    return _tensor(np.column_stack([atom(position) for position in index[:columns]]), dtype)


def _sides(shape: Shape, columns: int) -> tuple[int, int]:
    height, width = shape if isinstance(shape, tuple | list) else (1, shape)
    L = checks.count("shape", height) * checks.count("shape", width)
    if checks.count("columns", columns) > L:
        raise ValueError(f"columns must be at most the signal's length, {L}, got {columns}")
    return height, width


def _generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(
        int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
    )


def _tensor(array: np.ndarray, dtype: torch.dtype | None) -> Tensor:
    return (
        torch.from_numpy(np.ascontiguousarray(array))
        .to(dtype or torch.get_default_dtype())
        .to(torch.get_default_device())
    )
