"""`remove_stripes` beside algotom's `remove_all_stripe`, on a real sinogram and on drawn ones."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from algotom.prep.removal import remove_all_stripe
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from benchmarks.timing import fastest, hardware, table
from torchbh.presets.stripes import remove_stripes

Pair = tuple[np.ndarray, np.ndarray]  # the counts, and what an even detector would have counted
Fault = Callable[[Generator, int], np.ndarray]


def rings(counts: np.ndarray, even: np.ndarray) -> float:
    """The part of each column's mean log error that a blur over 8 columns leaves out."""
    error = np.log((counts / even).clip(0.01)).mean(0)
    return float((error - gaussian_filter1d(error, 8)).std())


def bad_columns(rng: Generator, columns: int) -> np.ndarray:
    """Dead, weak and hot ones, up to three abreast."""
    gains = np.ones(columns)
    for gain in (0, 0, 0.3, 0.5, 0.8, 1.3, 2):
        first = rng.integers(columns)
        gains[first : first + rng.choice([1, 1, 2, 3])] = gain
    return gains


def modules(rng: Generator, columns: int) -> np.ndarray:
    levels = np.exp((rng.uniform(0.05, 0.2, 4) * rng.choice([-1, 1], 4)).cumsum())
    return levels[np.arange(columns) * 4 // columns]


def real(folder: Path, rng: Generator, count: int) -> Iterator[tuple[str, list[Pair]]]:
    counts, flat = (np.load(folder / "sinogram.npz")[v].astype(float) for v in ("counts", "flat"))
    even = counts / flat * flat.mean()
    yield "The tooth, as it is", [(counts, even)]
    for name, fault in (("bad columns", bad_columns), ("steps", modules)):
        yield f"With {name}", [(counts * fault(rng, len(flat)), even) for _ in range(count)]
    cuts = [np.s_[:, a : a + 2 * b + 1] for a, b in rng.integers((0, 125), (130, 255), (count, 2))]
    yield "Cut to odd widths", [(counts[cut], even[cut]) for cut in cuts]


def drawn(rng: Generator, spread: float, tube: bool, fault: Fault | None, *shape: int) -> Pair:
    """Discs that turn, perhaps in a tube on the axis."""
    angles, columns = shape or (int(rng.integers(60, 400)), int(rng.integers(150, 700)))
    across, angle = np.linspace(-1, 1, columns), np.linspace(0, np.pi, angles)[:, None]
    discs = list(rng.uniform((0, 0, 0.03, 0.3), (0.35, 7, 0.3, 2), (rng.integers(2, 12), 4)))
    if tube:
        radius, wall, density = rng.uniform((0.7, 0.02, 0.5), (0.9, 0.1, 3))
        discs += [np.array([0, 0, radius, density]), np.array([0, 0, radius - wall, -density])]
    depth = sum(
        density * (radius**2 - (across - distance * np.cos(angle - turn)) ** 2).clip(0) ** 0.5
        for distance, turn, radius, density in discs
    )
    even = rng.poisson(10 ** rng.uniform(3.5, 5) * np.exp(-depth)) + 1.0
    gains = np.exp(spread * rng.standard_normal(columns))
    return even * gains * (fault(rng, columns) if fault else 1), even


def synthetic(rng: Generator, count: int) -> Iterator[tuple[str, list[Pair]]]:
    for name, *kind in (
        ("Discs, under gains of 2.5%", 0.025, False, None),
        ("With bad columns", 0.025, False, bad_columns),
        ("With steps", 0.01, False, modules),
        ("In a tube", 0.025, True, None),
        ("In a tube, under gains of 0.5%", 0.005, True, None),
        ("In a tube, under gains of 0.1%", 0.001, True, None),
    ):
        yield name, [drawn(rng, *kind) for _ in range(count)]


def theirs(counts: np.ndarray) -> np.ndarray:
    return remove_all_stripe(counts / counts.mean()) * counts.mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds sinogram.npz")
    parser.add_argument("--seed", type=int, default=1, help="0 chose the constants")
    parser.add_argument("--count", type=int, default=12)
    arguments, rows = parser.parse_args(), []
    rng, count = np.random.default_rng(arguments.seed), arguments.count
    for name, pairs in (*real(arguments.folder, rng, count), *synthetic(rng, count)):
        rows.append([name])
        for remove in (remove_stripes, theirs):
            left = [rings(remove(counts), even) / rings(counts, even) for counts, even in pairs]
            rows[-1].append(f"{np.median(left):.1%}; {max(left):.1%}")
    heads = ["Rings left: median; worst", "`remove_stripes`", "algotom"]
    print(hardware(), table(heads, rows), sep="\n\n")
    row = drawn(rng, 0.025, True, bad_columns, 900, 1280)[0]
    ours, peer = fastest(lambda: remove_stripes(row)), fastest(lambda: theirs(row))
    print(f"\nA row of 900 x 1,280 takes {ours:.3f} s, {ours / peer:.2f} times algotom's time")


if __name__ == "__main__":
    main()
