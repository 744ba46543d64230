"""Uneven lighting, and what a camera does to the lit scene.

No field is built from the layer's own DCT atoms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchbh.plumbing import checks
from torchbh.synthetic.scenes import Picture, axes, log_uniform, noise, resize, scene

_SIDE = 64  # fields are smooth, so they are drawn small and enlarged


class ShadedScenes(NamedTuple):
    images: Tensor
    scenes: Tensor
    fields: Tensor


def lamps(rng: Generator) -> Picture:
    u, v = axes(rng, _SIDE)
    total = np.full_like(u, log_uniform(rng, 0.05, 0.8))
    for _ in range(rng.integers(1, 4)):
        x, y = rng.uniform(-1.1, 1.1, 2)
        distance = ((u - x) ** 2 + rng.uniform(0.5, 1) * (v - y) ** 2) / rng.uniform(0.35, 1.4) ** 2
        beam = np.exp(-distance) if rng.random() < 0.5 else (1 + distance) ** -1.5
        total += rng.uniform(0.4, 1) * beam
    return total


def vignette(rng: Generator) -> Picture:
    u, v = axes(rng, _SIDE)
    x, y = rng.normal(0, 0.2, 2)
    squared = (u - x) ** 2 + rng.uniform(0.55, 1) * (v - y) ** 2
    if rng.random() < 0.5:
        return (1 + rng.uniform(0.1, 0.8) * squared) ** -2  # the cosine-fourth law
    return 1 - rng.uniform(0.25, 0.95) * (squared / squared.max()) ** rng.uniform(0.8, 2.5)


def gradient(rng: Generator) -> Picture:
    u, _ = axes(rng, _SIDE, tilted=rng.random() < 0.75)
    ramp, darkest = (u - u.min()) / np.ptp(u), rng.uniform(0.15, 0.8)
    return darkest**ramp if rng.random() < 0.4 else 1 - (1 - darkest) * ramp


def stripes(rng: Generator) -> Picture:
    """A sweep: slow waves in one direction, with a drifting period."""
    u, v = axes(rng, _SIDE, tilted=rng.random() < 0.6)
    bent = u + rng.normal(0, 0.08) * u**2 + rng.normal(0, 0.05) * v**2
    wave = np.sin(np.pi * log_uniform(rng, 0.6, 4) * bent + rng.uniform(0, 2 * np.pi))
    return 1 + rng.uniform(0.1, 0.45) * wave


def shadow(rng: Generator) -> Picture:
    """A soft shadow that falls in from one side."""
    u, v = axes(rng, _SIDE, tilted=rng.random() < 0.6)
    edge = (u + rng.normal(0, 0.15) * v**2 - rng.uniform(-0.1, 0.95)) / log_uniform(rng, 0.07, 0.6)
    return 1 - rng.uniform(0.25, 0.92) * (1 + np.tanh(edge)) / 2


def swell(rng: Generator) -> Picture:
    """Smooth variation of no particular shape, like the bias field of an MRI coil."""
    values = noise(rng, 2 * _SIDE, rng.uniform(1.2, 3.5))[:_SIDE, :_SIDE]
    return np.exp(rng.uniform(0.1, 0.4) * (values - values.mean()) / values.std())


LIGHTS: tuple[Callable[[Generator], Picture], ...] = (
    *(lamps, vignette, gradient) * 2,
    stripes,
    shadow,
    shadow,
    swell,
)


def light(rng: Generator, height: int, width: int) -> Picture:
    """One or two kinds of lighting, with a peak of 1."""
    field = LIGHTS[rng.integers(len(LIGHTS))](rng)
    if rng.random() < 0.35:
        field = field * LIGHTS[rng.integers(len(LIGHTS))](rng) ** rng.uniform(0.3, 1)
    if rng.random() < 0.12:  # a plateau, as where the sensor saturates
        field = np.minimum(field, np.quantile(field, rng.uniform(0.55, 0.95)))
    return resize(np.maximum(field / field.max(), 0.04), height, width)


def expose(rng: Generator, radiance: Picture) -> Picture:
    """Add noise, and perhaps clip the highlights and round to 8 bits."""
    gain = rng.uniform(1, 1.15) if rng.random() < 0.12 else rng.uniform(0.45, 1)
    image = radiance * np.float32(gain / max(radiance.max(), 1e-6))
    if rng.random() < 0.85:
        spread = np.sqrt(image) if rng.random() < 0.4 else 1
        image += log_uniform(rng, 0.001, 0.03) * spread * rng.standard_normal(image.shape, "f")
    image = image.clip(0, 1)
    return np.round(image * 255) / 255 if rng.random() < 0.6 else image


def shaded_scenes(
    count: int,
    *,
    size: tuple[int, int] = (128, 128),
    unshaded: float = 0.15,
    seed: int = 0,
    source: Callable[[Generator, int], Picture] = scene,
) -> ShadedScenes:
    """Make scenes under random lighting.

    The result has `images`, `scenes` and `fields`, each (count, 1, height, width) and in [0, 1].

    Args:
        size: The height and width.
        unshaded: The share of scenes that stay evenly lit.
        source: Makes an evenly lit scene, given a generator and a side length.
    """
    rng = np.random.default_rng(seed)
    examples = []
    for _ in range(checks.count("count", count)):
        side = max(16, int(max(size) * rng.choice([0.5, 1, 1, 1, 1.25])))
        clean = resize(np.rot90(source(rng, side), int(rng.integers(4))), *size)
        field = np.ones(size, "f") if rng.random() < unshaded else light(rng, *size)
        examples.append((expose(rng, clean * field), clean, field))
    drawn = torch.from_numpy(np.array(examples, "f")).to(torch.get_default_device())
    return ShadedScenes(*drawn.unsqueeze(2).unbind(1))


def field_error(estimate: Tensor, field: Tensor, scene: Tensor, *, dark: float = 0.0) -> Tensor:
    """The standard deviation of `log(estimate / field)`, for each of (..., 1, H, W).

    Pixels where the scene is below a tenth of its peak have the weight `dark`, the others 1.
    """
    pixels = (-3, -2, -1)
    weight = torch.where(scene > 0.1 * scene.amax(pixels, keepdim=True), 1.0, max(dark, 1e-20))
    weight = weight / weight.sum(pixels, keepdim=True)
    log = (estimate / field).log()
    log = log - (weight * log).sum(pixels, keepdim=True)
    return (weight * log.square()).sum(pixels).clamp(min=1e-20).sqrt()
