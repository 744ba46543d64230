"""Scenes from a folder of pictures, varied so that a few dozen are not learned by heart."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.random import Generator

from torchbh.files.frame import upright
from torchbh.files.images import find_images, first_frame
from torchbh.synthetic.scenes import Picture, log_uniform, noise, resize

CACHED = 1536  # decoded pictures, of up to 1.5 MB each


def mixed(folders: str | dict[str, float], validation_share: float) -> tuple[list[Path], ...]:
    """`split` for each folder, with files repeated until each folder has its weight."""
    weights = {folders: 1.0} if isinstance(folders, str) else folders
    if not weights or min(weights.values()) <= 0:
        raise ValueError(f"images must give each folder a weight above 0, got {folders}")
    mixtures = []
    for parts in zip(*(split(Path(v), validation_share) for v in weights), strict=True):
        shares = [w / len(part) for w, part in zip(weights.values(), parts, strict=True)]
        repeated = (part * round(v / min(shares)) for part, v in zip(parts, shares, strict=True))
        mixtures.append([path for part in repeated for path in part])
    return tuple(mixtures)


def split(folder: Path, validation_share: float) -> tuple[list[Path], list[Path]]:
    """The files to train on and to validate on. Too few to hold any out serve for both."""
    files = find_images(folder)
    if not files:
        raise ValueError(f"images must be a folder with pictures, got {folder}")
    due = [int(i * validation_share + 1e-9) for i in range(len(files) + 1)]
    held_out = [path for i, path in enumerate(files) if due[i + 1] > due[i]]
    return sorted(set(files) - set(held_out)), held_out or files


def crop(files: list[Path], rng: Generator, side: int) -> Picture:
    """Half or more of a picture along each side, turned any way: (side, side, channels)."""
    window = _window(rng, _read(files[rng.integers(len(files))]), side, 0.5)
    return np.rot90(window, int(rng.integers(4)))


def in_colour(files: Sequence[Path], rng: Generator, side: int) -> Picture:
    """A crop, (side, side, 3), with its channels in any order."""
    colours = _window(rng, _read(files[int(rng.integers(len(files)))]), side, 0.3)
    return colours[..., rng.permutation(3) % colours.shape[-1]]


def variation(files: list[Path], rng: Generator, side: int) -> Picture:
    """A crop, (side, side, 3), in other colours and tones, perhaps mirrored, joined or given a
    new sky. Most stay upright, as photographs do."""

    def one() -> Picture:
        whole = _read(files[rng.integers(len(files))])
        colours = _window(rng, whole, side, rng.choice([0.25, 0.5, 0.8]))
        order = rng.permutation(3) if rng.random() < 0.3 else np.arange(3)
        mixing = (np.eye(3) + rng.normal(0, 0.07, (3, 3))).astype("f")
        colours = (colours[..., order % whole.shape[-1]] @ mixing).clip(0)
        colours = (colours / max(colours.max(), 1e-6)) ** log_uniform(rng, 0.65, 1.5)
        colours = 1.1 - colours if rng.random() < 0.07 else colours
        return colours[:, ::-1] if rng.random() < 0.5 else colours

    picture, style = one(), rng.random()
    if style < 0.25:
        patch = noise(rng, side, rng.uniform(0.8, 2), 2.2) > rng.normal(0, 0.5)
        picture = np.where(patch[..., None], one() * rng.uniform(0.6, 1.2), picture)
    elif style < 0.45:
        picture = _under_a_sky(rng, picture)
    turns = int(rng.integers(4)) if rng.random() < 0.3 else 0
    return np.rot90(picture, turns) / max(picture.max(), 1e-6)


def _under_a_sky(rng: Generator, ground: Picture) -> Picture:
    """A sky is the commonest slow change that is scene, not light. It pales as it brightens."""
    n = len(ground)
    down, across = np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j].astype("f")
    outline = noise(rng, n, rng.uniform(1, 4), rng.uniform(1.2, 2.2))
    horizon = rng.uniform(0.2, 0.65) + log_uniform(rng, 0.003, 0.15) * outline
    clouds = log_uniform(rng, 0.005, 0.2) * noise(rng, n, rng.uniform(1, 4), rng.uniform(1.5, 2.3))
    log = rng.normal(0.4, 0.5) * (down - 0.5) + rng.normal(0, 0.15) * across + clouds
    blueness = rng.uniform(-0.2, 0.8) * np.array([1, 0, -1], "f") + rng.normal(0, 0.05, 3)
    sky = np.exp(log[..., None] * (1 + blueness) - rng.uniform(0.2, 0.7) * blueness).astype("f")
    cover = ((horizon - down) * n / log_uniform(rng, 0.7, 5) + 0.5).clip(0, 1)[..., None]
    return cover * sky * rng.uniform(0.5, 1) + (1 - cover) * ground * rng.uniform(0.5, 1)


def _window(rng: Generator, picture: Picture, side: int, least: float) -> Picture:
    height, width = (int(max(1, n * rng.uniform(least, 1))) for n in picture.shape[:2])
    top, left = rng.integers(np.subtract(picture.shape[:2], (height, width)) + 1)
    return resize(picture[top : top + height, left : left + width].astype("f"), side, side)


@functools.lru_cache(CACHED)
def _read(path: Path) -> Picture:
    """(H, W, channels) with a peak of 1, and no side over 512."""
    page = first_frame(path)
    light, visible = page.light().astype("f"), page.visible()
    light = light if visible is None else light * visible[..., None]
    light = np.nan_to_num(upright(light, page.orientation), posinf=0, neginf=0).clip(0)
    light = resize(light, *(min(512, n) for n in light.shape[:2]))
    return (light / max(light.max(), 1e-30)).astype(np.float16)
