"""Pages as a phone sees them: on a desk, bent, and under coloured light with cast shadows."""

import io
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFilter
from scipy import ndimage

from torchbh.plumbing import checks
from torchbh.synthetic.desks import placed, slanted, surround
from torchbh.synthetic.documents import board, document
from torchbh.synthetic.lighting import ShadedScenes, light
from torchbh.synthetic.scenes import Picture, axes, log_uniform, noise, resize


def shaded_pages(
    count: int,
    *,
    size: int = 256,
    unshaded: float = 0.1,
    seed: int = 0,
    source: Callable[[Generator, int], Picture] = document,
    surrounded: float = 0.0,
    thin_shadows: float = 0.0,
    boards: float = 0.0,
    black_shadows: float = 0.0,
    bright_desks: float = 0.0,
) -> ShadedScenes:
    """Make pages under random light.

    The result has `images`, `scenes` and `fields`, each (count, 3, size, size). Paper is 1.

    Args:
        unshaded: The share of pages that stay evenly lit.
        source: Makes an evenly lit page, (n, n, 3), given a generator and a side length.
        surrounded: The share that lie at any angle on a wide desk, or inside a white border.
        thin_shadows: The share that are crossed by the shadows of wires, twigs or a railing.
        boards: The share with light writing on a dark board. There the board is 1.
        black_shadows: The share with a shadow that leaves only 2 to 10% of the light.
        bright_desks: The share that lie in dim light on a desk as bright as they are.
    """
    rng, examples = np.random.default_rng(seed), []
    for _ in range(checks.count("count", count)):
        is_board, is_surrounded, is_crossed, is_black, is_dim = (
            share > 0 and rng.random() < share
            for share in (boards, surrounded, thin_shadows, black_shadows, bright_desks)
        )
        if is_board:
            page = board(rng, size)
        elif is_surrounded or is_dim:
            page, cover = slanted(rng, source(rng, size), size)
        else:
            page = placed(rng, source(rng, size), size)
        field = np.ones_like(page) if rng.random() < unshaded else _page_light(rng, size)
        if is_crossed:
            field = (field * _thin_shadows(rng, size)).clip(0.05 * field.max())
        if is_black:
            left = log_uniform(rng, 0.02, 0.1) * np.exp(rng.normal(0, 0.1, 3)).astype("f")
            field = field**0.3 * (1 - _shadow(rng, size)[..., None] * (1 - left))
        if is_dim:
            field = field ** rng.uniform(0.3, 1)
        field *= (rng.uniform(0.55, 1.03) / field.max()) * np.exp(-abs(rng.normal(0, 0.08, 3)))
        if is_board:
            field *= log_uniform(rng, 0.7, 1.4) / page.max() * np.exp(rng.normal(0, 0.2, 3))
        elif is_surrounded or is_dim:
            page, field = surround(rng, page, field, cover, bright=is_dim)
            field = field * (rng.uniform(0.25, 0.7) if is_dim else 1)
        if rng.random() < 0.08:  # a grey camera
            page, field = (v.mean(-1, keepdims=True).repeat(3, -1) for v in (page, field))
        examples.append((_photographed(rng, page * field), page, field.clip(max=1)))
    drawn = torch.from_numpy(np.array(examples, "f")).movedim(-1, 2).contiguous()
    return ShadedScenes(*drawn.to(torch.get_default_device()).unbind(1))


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


def _thin_shadows(rng: Generator, n: int) -> Picture:
    """The share of the light that gets past some bars, arcs or twigs: (n, n, 3)."""
    m, width = 2 * n, log_uniform(rng, 0.01, 0.06)
    canvas, kind = Image.new("L", (m, m)), rng.random()
    start, heading = complex(*rng.random(2)), np.exp(2j * np.pi * rng.random())
    bend, gap = rng.normal(0, 2) * (rng.random() < 0.6), width * rng.uniform(2, 7)
    for index in range(rng.integers(1, 8)):
        if kind < 0.4:  # each goes its own way
            start, heading = start + complex(*rng.normal(0, 0.1, 2)), heading * 1j ** rng.normal()
        along = np.linspace(-1.2, rng.uniform(0.1, 1.2), 60)
        turns = heading * np.exp(1j * bend * along)
        path = np.cumsum(turns) * (along[1] - along[0])
        path += start - path[abs(along).argmin()] + (kind >= 0.4) * index * gap * 1j * turns
        thickness = max(1, int(width * rng.uniform(0.7, 1.3) * m))
        ImageDraw.Draw(canvas).line(list((path * m).view(float)), 255, thickness, "curve")
    blur = ImageFilter.GaussianBlur(width * n * log_uniform(rng, 0.08, 0.6))
    cover = np.asarray(canvas.reduce(2).filter(blur), "f")[..., None] / 255
    depth = log_uniform(rng, 0.2, 1.4) * (1 + rng.normal(0, 0.06) * np.array([1, 0, -1.2]))
    return 1 - cover * (1 - np.exp(-depth)).astype("f")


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
