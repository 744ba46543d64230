"""Pages as a phone sees them: on a desk, bent, and under coloured light with cast shadows."""

import io
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFilter
from scipy import ndimage

from torchbh.plumbing import checks
from torchbh.synthetic.documents import document
from torchbh.synthetic.lighting import ShadedScenes, light
from torchbh.synthetic.scenes import Picture, axes, log_uniform, noise, resize


def shaded_pages(
    count: int,
    *,
    size: int = 256,
    unshaded: float = 0.1,
    seed: int = 0,
    source: Callable[[Generator, int], Picture] = document,
) -> ShadedScenes:
    """Draw pages under random light. Each tensor is (count, 3, size, size), and paper is 1.

    Args:
        unshaded: The share of pages that stay evenly lit.
        source: Makes an evenly lit page, (n, n, 3), given a generator and a side length.
    """
    rng, examples = np.random.default_rng(seed), []
    for _ in range(checks.count("count", count)):
        page = _placed(rng, source(rng, size), size)
        field = np.ones_like(page) if rng.random() < unshaded else _page_light(rng, size)
        field *= (rng.uniform(0.55, 1.03) / field.max()) * np.exp(-abs(rng.normal(0, 0.08, 3)))
        if rng.random() < 0.08:  # a grey camera
            page, field = (v.mean(-1, keepdims=True).repeat(3, -1) for v in (page, field))
        examples.append((_photographed(rng, page * field), page, field.clip(max=1)))
    drawn = torch.from_numpy(np.array(examples, "f")).movedim(-1, 2).contiguous()
    return ShadedScenes(*drawn.to(torch.get_default_device()).unbind(1))


def _placed(rng: Generator, page: Picture, n: int) -> Picture:
    """Turned, in perspective, and perhaps with a desk around it."""
    image = Image.fromarray((255 * np.rot90(page, int(rng.integers(4))).clip(0, 1)).astype("u1"))
    on_a_desk, angle = rng.random() < 0.25, rng.normal(0, rng.choice([0, 0.02, 0.05, 0.2]))
    zoom = rng.uniform(1, 1.4, 2) if on_a_desk else rng.uniform(0.8, 1, 2)
    corners = np.array([-1 - 1j, -1 + 1j, 1 + 1j, 1 - 1j]) * np.exp(1j * angle)
    corners = corners.view(float).reshape(4, 2) * zoom + rng.normal(0, 0.6 * abs(angle), (4, 2))
    quad = list(((corners + rng.normal(0, 0.08, 2) * on_a_desk + 1) * len(page) / 2).ravel())
    placed = image.convert("RGBA").transform(
        (n, n), Image.Transform.QUAD, quad, Image.Resampling.BILINEAR
    )
    colours, cover = np.split(np.asarray(placed, "f") / 255, [3], -1)
    desk = np.ones(3, "f")
    if on_a_desk:
        grain = resize(noise(rng, 128, log_uniform(rng, 3, 40), 1), n, n) * log_uniform(
            rng, 0.01, 0.3
        )
        desk = log_uniform(rng, 0.05, 0.7) * np.exp(rng.normal(0, 0.25, 3) + grain[..., None])
    return (cover * colours + (1 - cover) * desk.clip(0, 0.9)).astype("f")


def _page_light(rng: Generator, n: int) -> Picture:
    """Each shadow takes away one lamp, and leaves light of another colour."""
    field = (light(rng, n, n) ** rng.uniform(0.1, 0.9))[..., None] ** rng.normal(1, 0.08, 3).astype(
        "f"
    )
    for _ in range(rng.choice([0, 1, 1, 1, 1, 2, 2, 3])):
        tint = rng.normal(0, 0.1) * np.array([1, 0, -1.2]) + rng.normal(0, 0.035, 3)
        depth = log_uniform(rng, 0.15, 1.7) * (1 + tint * rng.choice([0.5, 1, 2]))
        field *= 1 - _shadow(rng, n)[..., None] * (1 - np.exp(-depth)).astype("f")
    if rng.random() < 0.35:
        field *= _relief(rng, n)[..., None]
    return field.clip(0.05 * field.max())


def _shadow(rng: Generator, n: int) -> Picture:
    """Of a hand, a phone or a wall, which reaches in from the border. 1 where it is full."""
    m = min(2 * n, 1024) if (blur := log_uniform(rng, 0.4 / n, 0.1)) < 3 / n else 128
    canvas, turn = Image.new("L", (m, m)), np.exp(2j * np.pi * rng.random())
    draw, kind = ImageDraw.Draw(canvas), rng.random()

    def place(points: np.ndarray) -> list[float]:
        return list(((points * turn + 0.5 + 0.5j) * m).view(float))

    tip = complex(rng.uniform(-0.25, 0.35), rng.normal(0, 0.2))
    if kind < 0.35:  # straight edges, with a corner or two
        half, spread = (
            max(0, rng.uniform(-0.1, 0.35)),
            rng.uniform(0, 1.5, 2) * rng.choice([0.2, 1, 1]),
        )
        ends = 2 * np.exp(1j * spread * [1, -1])
        outline = [
            1j * half,
            1j * half + ends[0],
            3,
            ends[1] - 1j * half,
            -1j * half + rng.normal(0, 0.1),
        ]
        draw.polygon(place(tip + np.array(outline)), 255)
    elif kind < 0.75:  # rounded and ragged, as of a head or a fist
        angles = np.linspace(0, 2 * np.pi, 120)
        waves = sum(
            rng.normal(0, 0.16 / k) * np.cos(k * angles + 7 * rng.random()) for k in range(2, 9)
        )
        length, width = rng.uniform(0.5, 0.8), rng.uniform(0.12, 0.7)
        outline_ = (1 + waves) * (length * np.cos(angles) + 1j * width * np.sin(angles))
        draw.polygon(place(tip + length + outline_), 255)
    else:  # fingers, or a pen
        root = tip + rng.uniform(0.3, 0.6)
        draw.line(place(np.array([root, root + 2])), 255, int(rng.uniform(0.1, 0.4) * m))
        for _ in range(rng.integers(1, 6)):
            end, radius = tip + complex(*rng.normal(0, 0.13, 2)), rng.uniform(0.015, 0.06) * m
            draw.line(place(np.array([end, root + 0.1])), 255, int(2 * radius))
            draw.circle(place(np.array([end])), radius, 255)
    if m > 128:
        return resize(np.asarray(canvas.filter(ImageFilter.GaussianBlur(blur * m))) / 255, n, n)
    near, far = (
        ndimage.gaussian_filter(np.asarray(canvas, "f") / 255, k * blur * m, mode="nearest")
        for k in (0.6, 1.4)
    )
    return resize(near + (far - near) * (axes(rng, m)[0] / 2 + 0.5).clip(0, 1), n, n)


def _relief(rng: Generator, n: int) -> Picture:
    """Creases, crumples, and the gutter of a book."""
    log = np.zeros((n, n), "f")
    for _ in range(rng.integers(1, 4)):
        across = axes(rng, n, tilted=rng.random() < 0.4)[0] - np.float32(rng.uniform(-1, 1))
        if rng.random() < 0.3:
            log -= rng.uniform(0.1, 0.8) * np.exp(-abs(across) / log_uniform(rng, 0.02, 0.2))
        else:
            log += (
                rng.normal(0, 0.05)
                * np.sign(across)
                * np.exp(-abs(across) / log_uniform(rng, 0.03, 0.6))
            )
    return np.exp(log + resize(noise(rng, 64, rng.uniform(2, 8), 1.5), n, n) * rng.uniform(0, 0.04))


def _photographed(rng: Generator, radiance: Picture) -> Picture:
    """Noise, a soft lens or sharpening, and JPEG."""
    grain = rng.standard_normal((*radiance.shape[:2], 1), "f") * np.float32(
        log_uniform(rng, 0.3, 4)
    )
    image = Image.fromarray((255 * radiance + grain + 0.5).clip(0, 255).astype("u1"))
    if (style := rng.random()) < 0.35:
        image = image.filter(
            ImageFilter.UnsharpMask(rng.uniform(0.7, 2), int(rng.integers(20, 90)), 0)
        )
    elif style < 0.5:
        image = image.filter(ImageFilter.GaussianBlur(rng.uniform(0.3, 0.8)))
    if rng.random() < 0.6:
        image.save(file := io.BytesIO(), "JPEG", quality=int(rng.integers(60, 96)))
        image = Image.open(file)
    return np.asarray(image, "f") / 255
