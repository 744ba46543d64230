"""`FlatField` beside BaSiCPy, the smoothed mean picture and N4.

The real stacks are BaSiCPy's examples, shrunk. `--stacks` names a folder with `cell-culture.tif`,
`brightfield-time-lapse.tif`, `brain-tiles.tif`, and `brain-tiles.csv` with each tile's corner.
"""

import argparse
import functools
import itertools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from scipy import ndimage

import torchbh
from benchmarks.timing import fastest, hardware, peak_growth, table
from benchmarks.vision.shading import MORE_PICTURES, n4, sample_pictures
from torchbh.synthetic.lighting import light
from torchbh.synthetic.scenes import Picture, resize

SIDE = 128
Method = Callable[[Picture], tuple[Picture, Picture | float]]  # (n, H, W) -> the field and dark


def ours(images: Picture, dark: Any = 0.0) -> tuple[Picture, Picture]:
    flat = torchbh.FlatField.fit(torch.from_numpy(images)[:, None], dark=dark)
    return flat.field[0].numpy(), flat.dark[0].numpy()


def basic(images: Picture, dark: bool = False) -> tuple[Picture, Picture]:
    import basicpy

    logging.getLogger("basicpy").setLevel(logging.ERROR)
    model = basicpy.BaSiC(get_darkfield=dark, device="cpu")
    model.fit(images)
    return model.flatfield, model.darkfield


def mean_picture(images: Picture, sigma: float) -> tuple[Picture, float]:
    return ndimage.gaussian_filter(images.mean(0), sigma, mode="nearest"), 0.0


def n4_of_mean(images: Picture, levels: int) -> tuple[Picture, float]:
    return n4(torch.from_numpy(images.mean(0))[None, None], levels)[0, 0].numpy(), 0.0


PEERS: dict[str, list[Method]] = {
    "BaSiC": [basic, functools.partial(basic, dark=True)],
    "Mean picture": [functools.partial(mean_picture, sigma=sigma) for sigma in (2, 4, 8, 16)],
    "N4": [functools.partial(n4_of_mean, levels=levels) for levels in (2, 3, 4)],
}


def scenes(folder: Path) -> dict[str, Picture]:
    """Real pictures, each stack divided by its own smoothed median."""

    def flattened(name: str, dark: float, keep: Callable[[Picture], bool]) -> Picture:
        stack = [
            v for v in tifffile.imread(folder / name)[:, :SIDE, :SIDE] - np.float32(dark) if keep(v)
        ]
        level = np.median([v / v.mean() for v in stack], 0)
        return np.array(stack).clip(0) / ndimage.gaussian_filter(level, 6, mode="nearest")

    def crops(names: str, count: int, least: float) -> Picture:
        rng, found = np.random.default_rng(0), []
        pictures = sample_pictures(names)
        for picture in itertools.islice(itertools.cycle(pictures), count):
            side = int(min(picture.shape) * rng.uniform(least, 2 * least))
            top, left = rng.integers(np.subtract(picture.shape, side) + 1)
            found.append(resize(picture[top : top + side, left : left + side], SIDE, SIDE))
        return np.array(found)

    return {
        "Cells": flattened("cell-culture.tif", 0, lambda _: True),
        "Cells, no offset": flattened("cell-culture.tif", 650, lambda _: True),
        "Bright field": flattened("brightfield-time-lapse.tif", 0, lambda _: True),
        "Brain": flattened("brain-tiles.tif", 0, lambda v: v.mean() > 2000),
        "Stained tissue": crops("immunohistochemistry", 48, 0.25),
        "Photographs": crops(MORE_PICTURES + " camera coins moon brick", 52, 0.45),
    }


def shaded(pool: Picture, count: int, trials: int) -> Iterator[tuple[Picture, Picture]]:
    """Stacks of pictures that are turned at random and share a new field."""
    for trial in range(trials):
        rng = np.random.default_rng([trial, count, len(pool)])
        chosen = pool[np.resize(rng.permutation(len(pool)), count)]
        turned = np.array(
            [np.rot90(v[:: rng.choice([-1, 1])], int(rng.integers(4))) for v in chosen]
        )
        field = light(rng, SIDE, SIDE)
        grain = 0.01 * turned.mean() * rng.standard_normal(turned.shape)
        yield (turned * field + grain).clip(0).astype("f"), field


def error(estimate: Picture, field: Picture) -> float:
    return float(np.log(np.maximum(estimate, 1e-3 * estimate.max()) / field).std())


def seam_error(tiles: Picture, corners: Picture) -> float:
    """How far overlapping tiles disagree, after a 5 x 5 box filter."""
    tiles, apart, level = ndimage.uniform_filter(tiles, (1, 5, 5)), 0.0, 0.0
    for i, j in itertools.combinations(range(len(tiles)), 2):
        across, down = (corners[j] - corners[i]).round().astype(int)
        height, width = SIDE - abs(down), SIDE - abs(across)
        if min(height, width) > 5 and height * width > 500:
            a = tiles[i, max(down, 0) :, max(across, 0) :][:height, :width]
            b = tiles[j, max(-down, 0) :, max(-across, 0) :][:height, :width]
            apart, level = apart + abs(a - b).sum(), level + (a + b).sum() / 2
    return apart / level


def accuracy(folder: Path, trials: int) -> str:
    rows = []
    for (name, pool), count in itertools.product(scenes(folder).items(), (8, 32)):
        stacks = list(shaded(pool, count, trials))
        families: list[list[Method]] = [[ours], *PEERS.values()]
        own, *peers = (
            min(float(np.mean([error(one(v)[0], field) for v, field in stacks])) for one in methods)
            for methods in families
        )
        rows.append([name, count, *(f"{v:.3f}" for v in (own, *peers)), f"{own / min(peers):.2f}"])
    return table(["Pictures", "Count", "Ours", *PEERS, "Ours / best"], rows)


def seams(folder: Path) -> str:
    tiles = tifffile.imread(folder / "brain-tiles.tif").astype("f")
    corners = np.loadtxt(folder / "brain-tiles.csv", delimiter=",", skiprows=1)[:, 1:]
    methods: dict[str, Method] = {
        "None": lambda _: (np.ones((SIDE, SIDE)), 0.0),
        "Ours": ours,
        'Ours, `dark="fit"`': functools.partial(ours, dark="fit"),
        "BaSiC": basic,
        "BaSiC with its dark field": functools.partial(basic, dark=True),
        "Mean picture": functools.partial(mean_picture, sigma=4),
    }
    found = (method(tiles) for method in methods.values())
    evened = ((tiles - dark) / (field / field.mean()) + np.mean(dark) for field, dark in found)
    return table(list(methods), [[f"{seam_error(v, corners):.3f}" for v in evened]])


def cost(folder: Path) -> str:
    small, _ = next(shaded(scenes(folder)["Cells"], 100, 1))
    images = np.array([resize(v, 512, 512) for v in small])
    own, peer = (fastest(functools.partial(method, images)) for method in (ours, basic))
    fit = "torchbh.FlatField.fit(torch.rand(1, 512, 512) for _ in range({}))".format
    few, many = (peak_growth(f"import torchbh; {fit(2)}", fit(n)) / 1e6 for n in (100, 1000))
    return (
        f"100 pictures of 512 x 512: {own:.2f} s; BaSiC: {peer:.2f} s, {peer / own:.1f} times that."
        f"\nPeak memory for 100: {few:.0f} MB; for 1,000: {many:.0f} MB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stacks", type=Path, required=True)
    parser.add_argument("--trials", type=int, default=6)
    arguments = parser.parse_args()
    folder = arguments.stacks
    print(hardware(), accuracy(folder, arguments.trials), seams(folder), cost(folder), sep="\n\n")


if __name__ == "__main__":
    main()
