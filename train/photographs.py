"""Scenes from a folder of pictures, varied so that a few dozen are not learned by heart."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.random import Generator

from torchbh.files.images import find_images, first_page
from torchbh.files.page import upright
from torchbh.synthetic.scenes import Picture, log_uniform, noise, resize


def split(folder: Path, validation_share: float) -> tuple[list[Path], list[Path]]:
    """The files to train on and to validate on. Too few to hold any out serve for both."""
    files = find_images(folder)
    if not files:
        raise ValueError(f"images must be a folder with pictures, got {folder}")
    due = [int(i * validation_share + 1e-9) for i in range(len(files) + 1)]
    held_out = [path for i, path in enumerate(files) if due[i + 1] > due[i]]
    return sorted(set(files) - set(held_out)), held_out or files


def crop(files: list[Path], rng: Generator, side: int) -> Picture:
    """Half or more of a picture, along each side."""
    return _window(rng, _read(files[rng.integers(len(files))]).mean(-1), side, 0.5)


def in_colour(files: Sequence[Path], rng: Generator, side: int) -> Picture:
    """A crop, (side, side, 3), with its channels in any order."""
    colours, seed = _read(files[rng.integers(len(files))]), rng.integers(2**62)
    order = rng.permutation(3) % colours.shape[-1]
    return np.stack(
        [_window(np.random.default_rng(seed), colours[..., c], side, 0.3) for c in order], -1
    )


def variation(files: list[Path], rng: Generator, side: int) -> Picture:
    """A crop in another mix of colours and tones, perhaps mirrored, joined or given a new sky."""

    def one() -> Picture:
        colours = _read(files[rng.integers(len(files))])
        grey = colours @ rng.dirichlet(np.full(colours.shape[-1], 1.5)).astype("f")
        grey = _window(rng, grey, side, rng.choice([0.25, 0.5, 0.8]))
        grey = (grey / max(grey.max(), 1e-6)) ** log_uniform(rng, 0.65, 1.5)
        grey = 1.1 - grey if rng.random() < 0.07 else grey
        return grey[:, ::-1] if rng.random() < 0.5 else grey

    picture, style = one(), rng.random()
    if style < 0.2:
        patch = noise(rng, side, rng.uniform(0.8, 2), 2.2) > rng.normal(0, 0.5)
        picture = np.where(patch, one() * rng.uniform(0.6, 1.2), picture)
    elif style < 0.4:
        picture = _under_a_sky(rng, picture)
    return picture / max(picture.max(), 1e-6)


def _under_a_sky(rng: Generator, ground: Picture) -> Picture:
    """A sky is the commonest slow change that is scene and not lighting."""
    n = len(ground)
    down, across = np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j].astype("f")
    outline = noise(rng, n, rng.uniform(1, 4), rng.uniform(1.2, 2.2))
    horizon = rng.uniform(0.2, 0.65) + log_uniform(rng, 0.003, 0.15) * outline
    clouds = log_uniform(rng, 0.005, 0.2) * noise(rng, n, rng.uniform(1, 4), rng.uniform(1.5, 2.3))
    sky = np.exp(rng.normal(0.4, 0.5) * (down - 0.5) + rng.normal(0, 0.15) * across + clouds)
    cover = ((horizon - down) * n / log_uniform(rng, 0.7, 5) + 0.5).clip(0, 1)
    return cover * sky * rng.uniform(0.5, 1) + (1 - cover) * ground * rng.uniform(0.5, 1)


def _window(rng: Generator, picture: Picture, side: int, least: float) -> Picture:
    height, width = (int(max(1, n * rng.uniform(least, 1))) for n in picture.shape)
    top, left = rng.integers(np.subtract(picture.shape, (height, width)) + 1)
    return resize(picture[top : top + height, left : left + width], side, side)


@functools.lru_cache(256)
def _read(path: Path) -> Picture:
    """(H, W, channels) with a peak of 1, and no side over 512."""
    page = first_page(path)
    light, visible = page.light().astype("f"), page.visible()
    light = light if visible is None else light * visible[..., None]
    light = np.nan_to_num(upright(light, page.orientation), posinf=0, neginf=0).clip(0)
    height, width = (min(512, n) for n in light.shape[:2])
    light = np.stack([resize(channel, height, width) for channel in np.moveaxis(light, -1, 0)], -1)
    return light / max(light.max(), 1e-30)
