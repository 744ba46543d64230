"""An MRI scanner: coils around a body, and the samples of k-space that it takes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchbh.plumbing import checks
from torchbh.synthetic.scenes import Picture, log_uniform, noise, resize, scene

PATTERNS = ("lines", "grid", "scattered")


class CoilScan(NamedTuple):
    kspace: Tensor
    image: Tensor


def coil_scan(
    *,
    size: tuple[int, int] = (96, 96),
    coils: int = 8,
    noise: float = 0.01,
    seed: int = 0,
    source: Callable[[Generator, int], Picture] = scene,
) -> CoilScan:
    """A scene inside an oval, as a ring of coils receives it.

    The result has the whole centred `kspace`, (coils, H, W), and the root sum of squares of its
    coil images as `image`, (H, W).

    Args:
        noise: In each coil, beside the image's root mean square.
        source: Makes a scene, given a generator and a side length.
    """
    rng = np.random.default_rng(seed)
    down, across = np.mgrid[-1 : 1 : size[0] * 1j, -1 : 1 : size[1] * 1j]
    place = across + 1j * down
    turns = (np.arange(checks.count("coils", coils)) + rng.normal(0, 0.3, coils)) / coils
    seen = _body(rng, place, source) * np.array([_coil(rng, place, turn) for turn in turns])
    seen /= np.sqrt(np.mean(abs(seen) ** 2) * coils)
    seen += noise * (rng.standard_normal((*seen.shape, 2)) @ [1, 1j]) / np.sqrt(2)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(seen, (1, 2)), norm="ortho"), (1, 2))
    image = np.linalg.norm(seen, axis=0)
    return CoilScan(torch.tensor(kspace.astype("F")), torch.tensor(image.astype("f")))


def sampling(
    size: tuple[int, int], pattern: str = "lines", *, every: int = 4, centre: int = 8, seed: int = 0
) -> Tensor:
    """Which samples of k-space are taken, (H, W): about one in `every`, and all of the `centre`.

    Args:
        pattern: Whole columns as "lines", a "grid", or "scattered" more thickly near the centre.
        centre: The columns, or the side of the square, that are taken whole.
    """
    checks.choice("pattern", pattern, PATTERNS)
    down, across = np.indices(size) - np.array(size)[:, None, None] // 2
    rows, columns = (abs(v + 0.5) <= centre / 2 for v in (down, across))
    if pattern == "lines":
        return torch.tensor((across % every == 0) | columns)
    if pattern == "grid":
        gap = max(n for n in range(1, int(every**0.5) + 1) if every % n == 0)
        taken = (down % gap == 0) & ((across + down * (gap == 1)) % (every // gap) == 0)
    else:
        rng = np.random.default_rng(seed)
        chance = np.exp(-rng.uniform(0, 5) * np.hypot(down / size[0], across / size[1]))
        taken = rng.random(size) < chance / chance.mean() / every
    return torch.tensor(taken | (rows & columns))


def _body(
    rng: Generator, place: np.ndarray, source: Callable[[Generator, int], Picture]
) -> np.ndarray:
    """It is drawn twice as finely as k-space resolves, so its edges ring. Its phase drifts, and
    may jump in a bright rim, as that of fat does."""
    height, width = place.shape
    side = 2 * max(height, width)
    down, across = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    radius = np.hypot(*((v - rng.normal(0, 0.03)) / rng.uniform(0.65, 1) for v in (down, across)))
    radius = radius * (1 + 0.03 * noise(rng, side, 2))
    tissue, thickness = resize(source(rng, side), side, side), rng.uniform(0.03, 0.08)
    tissue = (tissue / max(tissue.mean(), 1e-6) + rng.uniform(0.1, 1.5)) * (radius < 1)
    if rng.random() < 0.6:
        fat = tissue.mean() * rng.uniform(0.7, 3) * np.exp(1j * rng.normal(0, 0.5))
        skull = np.where(radius > 1 - thickness, fat, 0.2 * tissue) * (radius < 1)
        tissue = np.where(radius > 1 - 2 * thickness, skull, tissue)
    phase = rng.uniform(0.1, 0.8) * noise(rng, side, 1.5) + rng.uniform(0, 0.1) * noise(
        rng, side, 8
    )
    spectrum = np.fft.fftshift(np.fft.fft2(tissue * np.exp(1j * phase)))
    top, left = side // 2 - height // 2, side // 2 - width // 2
    return np.fft.ifft2(np.fft.ifftshift(spectrum[top : top + height, left : left + width]))


def _coil(rng: Generator, place: np.ndarray, turn: float) -> np.ndarray:
    """The field of a loop's two long wires, by Biot and Savart, fading away from the slice."""
    middle, half = rng.uniform(0.95, 1.35) * np.exp(2j * np.pi * turn), rng.uniform(0.1, 0.4)
    apart = log_uniform(rng, 0.12, 0.6)
    wires = [place - middle * np.exp(sign * 1j * half) for sign in (1, -1)]
    one, other = (v.conj() / (abs(v) ** 2 + apart**2) for v in wires)
    wave = (place * rng.normal(0, 0.5) * np.exp(2j * np.pi * rng.random())).real
    field = (one - other) * np.exp(1j * (wave + rng.uniform(0, 2 * np.pi)))
    ripples = [resize(noise(rng, 32, 2.5), *place.shape) for _ in range(2)]  # as the body loads it
    field = field * np.exp(0.05 * (ripples[0] + 1j * ripples[1]))
    return field * rng.uniform(0.5, 1) / np.sqrt(np.mean(abs(field) ** 2))
