"""Evenly lit scenes, drawn on a square canvas with values from 0 to about 1."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image, ImageDraw
from scipy import fft, ndimage, spatial

Picture = NDArray[np.floating[Any]]


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def resize(picture: Picture, height: int, width: int) -> Picture:
    """(H, W), or (H, W, channels)."""
    if picture.ndim == 3:
        return np.dstack([resize(plane, height, width) for plane in np.moveaxis(picture, -1, 0)])
    image = Image.fromarray(np.asarray(picture, np.float32))
    return np.array(image.resize((width, height), Image.Resampling.BILINEAR))


def axes(rng: Generator, n: int, *, tilted: bool = True) -> tuple[Picture, Picture]:
    """Coordinates from -1 to 1 across the canvas, turned by a random angle."""
    line = np.linspace(-1, 1, n, dtype=np.float32)
    angle = rng.uniform(0, 2 * np.pi) if tilted else rng.integers(4) * np.pi / 2
    cos, sin = np.float32(np.cos(angle)), np.float32(np.sin(angle))
    return cos * line + sin * line[:, None], cos * line[:, None] - sin * line


def noise(rng: Generator, n: int, cycles: float, slope: float = 0.0) -> Picture:
    """Noise of unit variance: a band around `cycles`, or a power law above it with `slope`."""
    stretch = log_uniform(rng, 0.25, 4) if rng.random() < 0.3 else 1.0
    radius = np.hypot(fft.fftfreq(n)[:, None] * stretch, fft.rfftfreq(n)).astype("f") * (n / cycles)
    gain = radius / (1 + radius**2) ** ((slope + 1) / 2) if slope else radius * np.exp(-(radius**2))
    white = rng.standard_normal((*gain.shape, 2), np.float32).view(np.complex64)[..., 0]
    values = fft.irfft2(white * gain, (n, n))
    return values / (values.std() + 1e-20)


def flat(rng: Generator, n: int) -> Picture:
    """A blank scene, perhaps with a few marks."""
    return _shapes(rng, n, int(rng.integers(0, 6)), 0.01, 0.08, rng.uniform(0.3, 1))


def regions(rng: Generator, n: int) -> Picture:
    """Overlapping shapes of constant brightness."""
    return _shapes(rng, n, int(log_uniform(rng, 1, 50)), 0.05, 0.45, rng.uniform(0.1, 1))


def mosaic(rng: Generator, n: int) -> Picture:
    """Voronoi cells, sometimes with walls."""
    count, side = int(log_uniform(rng, 4, 200)), min(n, 96)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), -1)
    distance, nearest = spatial.KDTree(rng.random((count, 2))).query(points, k=2)
    picture = rng.uniform(rng.uniform(0.1, 0.9), 1, count)[nearest[..., 0]]
    if rng.random() < 0.4:
        picture[np.diff(distance)[..., 0] < rng.uniform(0.008, 0.025)] = rng.random()
    return resize(picture, n, n)


def tiles(rng: Generator, n: int) -> Picture:
    """Repeating patterns: chequers, bars, walls and grids."""
    u, v = axes(rng, n, tilted=rng.random() < 0.4)
    if rng.random() < 0.3:  # seen at a slant
        depth = 1 + rng.uniform(0, 0.3) * v
        u, v = u / depth, v / depth
    pitch = log_uniform(rng, 1.2, 14)
    u = u * pitch + rng.random()
    v = v * pitch * rng.choice([1, 1, log_uniform(rng, 0.25, 3), 0]) + rng.random()
    u = u + (rng.random() < 0.3) * 0.5 * np.floor(v)
    row, column = np.floor(v).astype(int), np.floor(u).astype(int)
    levels = rng.uniform(1 - log_uniform(rng, 0.01, 0.8), 1, (31, 31))[row % 31, column % 31]
    if rng.random() < 0.5:
        return levels * np.where((row + column) % 2, 1, rng.uniform(0, 0.8))
    joint = np.minimum(u - column, v - row) < rng.uniform(0.05, 0.3)
    return np.where(joint, log_uniform(rng, 0.15, 2), levels)


def grains(rng: Generator, n: int) -> Picture:
    """Many similar objects on a plain ground, darker or lighter than it."""
    size = log_uniform(rng, 0.012, 0.1)
    ground, level = rng.permutation([rng.uniform(0.05, 0.55), rng.uniform(0.6, 1)])
    canvas = Image.new("F", (n, n), ground)
    draw, aspect, spread = ImageDraw.Draw(canvas), rng.uniform(0.25, 1), rng.uniform(0, 0.3)
    for _ in range(int(min(250, 2 + rng.uniform(0.03, 0.25) / size**2))):
        outline = _outline(rng, rng.random(2) * n, size * n * rng.uniform(0.7, 1.2), aspect, 14)
        draw.polygon(outline, fill=level * (1 + spread * rng.uniform(-1, 1)))
    picture = np.array(canvas)
    relief = np.exp(max(0, rng.uniform(-0.2, 0.25)) * noise(rng, n, n / 5))
    return np.where(picture == np.float32(ground), picture, picture * relief)


def cells(rng: Generator, n: int) -> Picture:
    """Soft blobs, often in clusters: glowing on a dim ground, or absorbing on a bright one."""
    crowding = np.exp(rng.uniform(0, 1.5) * noise(rng, n, rng.uniform(1.5, 5)))
    radius = log_uniform(rng, 0.005, 0.035) * n
    seeds = (
        rng.random((n, n)) < crowding / crowding.mean() * log_uniform(rng, 1e-3, 0.08) / radius**2
    )
    blobs = ndimage.gaussian_filter((seeds * rng.uniform(0.4, 1, (n, n))).astype("f"), radius)
    blobs = np.tanh((blobs * 2 * np.pi * radius**2 * 1.5) ** rng.uniform(1, 4))
    blobs *= np.exp(rng.uniform(0, 0.3) * noise(rng, n, n / 6))
    if rng.random() < 0.35:
        return np.exp(-rng.uniform(0.2, 1.5) * blobs)
    return log_uniform(rng, 0.02, 0.6) + blobs


def sparse_cells(rng: Generator, n: int) -> Picture:
    """A few glowing cells on black. They differ in brightness, and so say little of the light."""
    count = int(log_uniform(rng, 2, 90))
    radius = min(log_uniform(rng, 0.015, 0.25), rng.uniform(0.25, 0.4) / np.sqrt(count))
    canvas, spread = Image.new("F", (2 * n, 2 * n), 0), rng.uniform(0.08, 0.6)
    draw, aspect, ragged = ImageDraw.Draw(canvas), rng.uniform(0.5, 1.3), rng.choice([0, 0, 0.15])
    apart, centres = rng.choice([0, 2.3]) * radius, np.full((1, 2), np.inf)
    for centre in rng.uniform(0.02, 0.98, (4 * count, 2)):
        if len(centres) <= count and np.hypot(*(centres - centre).T).min() > apart:
            centres = np.vstack([centres, centre])
    for centre in centres[1:]:
        size = max(2, 2 * radius * n * rng.uniform(0.75, 1.25))
        outline = _outline(rng, 2 * centre * n, size, min(aspect, 1), 24, ragged)
        draw.polygon(outline, fill=np.exp(spread * rng.uniform(-1.7, 1.7)))
    blur = log_uniform(rng, 0.02, 0.8) * min(radius, 0.08) * n
    picture = ndimage.gaussian_filter(np.array(canvas.reduce(2)), blur)
    if rng.random() < 0.5:
        picture *= np.exp(log_uniform(rng, 0.03, 0.3) * noise(rng, n, rng.uniform(0.1, 0.4) * n))
    return picture / max(picture.max(), 1e-6)


def page(rng: Generator, n: int) -> Picture:
    """Print: lines of marks in paragraphs and columns, sometimes around a photograph."""
    fine = 2 * n
    pitch = max(3, int(log_uniform(rng, 0.012, 0.1) * fine))
    stroke = max(1, pitch // 7)
    marks = rng.random((fine // stroke + 1,) * 2) < rng.uniform(0.3, 0.6)
    ink = marks.repeat(stroke, 0).repeat(stroke, 1)[:fine, :fine]
    line, column = np.arange(fine)[:, None] // pitch, np.arange(fine)
    lines = fine // pitch + 1
    top, bottom, left, right = rng.uniform(-0.05, 0.22, 4) * fine
    ends = np.where(rng.random(lines) < 0.25, rng.random(lines) ** 2, 1) * (fine - right)
    ink &= (column[:, None] % pitch < rng.uniform(0.45, 0.75) * pitch) & (column < ends[line])
    ink &= (rng.random((lines, 2 * lines + 2)) < 0.85)[line, 2 * column // pitch]
    ink &= (line * pitch > top) & (line * pitch < fine - bottom) & (column > left)
    if rng.random() < 0.3:
        ink &= abs(column - fine / 2) > 0.025 * fine
    picture = resize(1 - rng.uniform(0.5, 0.97) * ink, n, n)
    if rng.random() < 0.45:
        height, width = (rng.uniform(0.2, 0.75, 2) * n).astype(int) + 1
        row, start = rng.integers(n - height + 1), rng.integers(n - width + 1)
        inset = resize(photograph(rng, n), height, width)
        picture[row : row + height, start : start + width] = inset / np.quantile(inset, 0.97).clip(
            1
        )
    tilt = rng.normal(0, 3) * (rng.random() < 0.5)
    return np.array(Image.fromarray(picture).rotate(tilt, Image.Resampling.BILINEAR, fillcolor=1))


def texture(rng: Generator, n: int) -> Picture:
    """Stationary texture, fine or coarse: smooth, two-level or veined."""
    values = noise(rng, n, log_uniform(rng, 4, n / 2), rng.choice([0, rng.uniform(0.8, 2)]))
    style = rng.random()
    if style < 0.3:
        values = np.tanh(rng.uniform(2, 12) * (values - rng.normal(0, 0.6)))
    elif style < 0.45:
        values = rng.choice([-2, 2]) * np.exp(-4 * values**2)
    return np.exp(log_uniform(rng, 0.04, 0.6) * values) / 2


def photograph(rng: Generator, n: int) -> Picture:
    """The statistics of photographs: objects of all sizes, each with its own shade and grain."""
    count = int(log_uniform(rng, 4, 200))
    canvas = Image.new("I", (n, n), 0)
    draw = ImageDraw.Draw(canvas)
    if rng.random() < 0.5:  # a horizon
        heights = rng.uniform(0.2, 0.8) + rng.normal(0, rng.uniform(0, 0.08), 9)
        draw.polygon([(0, n), *zip(np.linspace(0, n, 9), heights * n, strict=True), (n, n)], fill=1)
    centre, spread = rng.uniform(0.3, 0.7, 2), rng.uniform(0.12, 0.5)
    sizes = np.sort(
        np.minimum(0.45, rng.uniform(0.25, 0.6) / np.sqrt(count) / rng.random(count) ** 0.6)
    )
    for label, size in enumerate(sizes[::-1] * rng.uniform(0.4, 1), 2):
        place = (centre + spread * rng.normal(size=2)) * n
        corners = int(rng.choice([4, 5, 16]))
        draw.polygon(_outline(rng, place, size * n, rng.uniform(0.1, 1), corners, 0.3), fill=label)
    labels = np.array(canvas)

    def each(deviation: float) -> Picture:
        return rng.normal(0, deviation, count + 2).astype("f")[labels]

    log = each(rng.uniform(0.15, 0.8))
    log += each(log_uniform(rng, 0.03, 0.35)) * noise(
        rng, n, rng.uniform(1, 4), rng.uniform(1.5, 2.5)
    )
    log += each(log_uniform(rng, 0.02, 0.3)) * noise(
        rng, n, rng.uniform(4, 20), rng.uniform(0.5, 1.5)
    )
    log += log_uniform(rng, 0.015, 0.2) * noise(rng, n, rng.uniform(1, 3), rng.uniform(1.2, 2))
    return np.tanh(np.exp(log - np.median(log)) * rng.uniform(0.3, 0.8))


def terrain(rng: Generator, n: int) -> Picture:
    """Surfaces with gentle variation at every scale, as of rock, cloud or tissue."""
    log = log_uniform(rng, 0.03, 0.3) * noise(rng, n, rng.uniform(1, 5), rng.uniform(0.9, 1.8))
    return np.exp(log) * _shapes(rng, n, int(rng.integers(0, 25)), 0.008, 0.07, 0.6)


def section(rng: Generator, n: int) -> Picture:
    """A slice through a body, on black: a rim around a few kinds of folded tissue."""
    radius = _roundness(rng, n)
    folds = noise(rng, n, log_uniform(rng, 2, 14)) + rng.uniform(0, 4) * (radius - 0.6)
    picture: Picture = rng.uniform(0.15, 1, 4)[np.digitize(folds, np.sort(rng.normal(0, 1, 3)))]
    if rng.random() < 0.4:
        picture = regions(rng, n)
    picture = np.where(radius > rng.uniform(0.85, 1.05), rng.uniform(0.1, 1.5), picture)
    return picture * (radius < 1)


SCENES: dict[Callable[[Generator, int], Picture], float] = {
    flat: 0.4,
    regions: 1.5,
    mosaic: 0.7,
    tiles: 1.0,
    grains: 1.0,
    cells: 1.0,
    page: 1.4,
    texture: 1.2,
    photograph: 3.0,
    terrain: 0.8,
    section: 0.8,
}


def scene(rng: Generator, n: int) -> Picture:
    """A scene of any kind, perhaps grainy, blurred, or inside a dark surround."""
    shares = np.array(list(SCENES.values()))
    draw = list(SCENES)[rng.choice(len(SCENES), p=shares / shares.sum())]
    picture = np.asarray(draw(rng, n), np.float32)
    if rng.random() < 0.25:
        picture = picture * np.exp(log_uniform(rng, 0.02, 0.2) * noise(rng, n, rng.uniform(10, 60)))
    if rng.random() < 0.15:
        surround = rng.choice([0, log_uniform(rng, 0.005, 0.15)]) * picture.mean()
        inside = (1 - _roundness(rng, n) / rng.uniform(1, 1.6)) / log_uniform(rng, 0.005, 0.06)
        picture = surround + (picture - surround) * inside.clip(0, 1)
    if rng.random() < 0.6:
        picture = ndimage.gaussian_filter(picture, log_uniform(rng, 0.35, 1.2))
    return np.asarray(picture / max(picture.max(), 1e-6), np.float32)


def _roundness(rng: Generator, n: int) -> Picture:
    """Below 1 inside an oval or a rounded box near the centre."""
    u, v = (
        abs(axis - rng.normal(0, 0.06)) / rng.uniform(0.5, 1)
        for axis in axes(rng, n, tilted=rng.random() < 0.3)
    )
    power = int(rng.choice([2, 2, 3, 12]))
    return (u**power + v**power) ** (1 / power)


def _shapes(rng: Generator, n: int, count: int, low: float, high: float, ground: float) -> Picture:
    canvas = Image.new("F", (n, n), ground)
    draw, upright = ImageDraw.Draw(canvas), rng.random() < 0.35
    for _ in range(count):
        centre, size = rng.random(2) * n, rng.uniform(low, high) * n
        level = rng.uniform(0.08, 1)
        if upright:
            half = size * rng.uniform(0.3, 1, 2)
            draw.rectangle([*(centre - half), *(centre + half)], fill=level)
        else:
            corners = int(rng.choice([3, 4, 32]))
            draw.polygon(_outline(rng, centre, size, rng.uniform(0.3, 1), corners), fill=level)
    return np.array(canvas)


def _outline(
    rng: Generator,
    centre: NDArray[np.float64],
    size: float,
    aspect: float,
    corners: int,
    ragged: float = 0.0,
) -> list[float]:
    angle = (np.arange(corners) + 0.5) * (2 * np.pi / corners)
    points = (np.cos(angle) + 1j * aspect * np.sin(angle)) * size * np.exp(7j * rng.random())
    if ragged:
        points *= 1 + ragged * rng.random() * rng.standard_normal(corners)
    return list((points + complex(*centre)).view(np.float64))
