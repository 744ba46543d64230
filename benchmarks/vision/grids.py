"""How often `--tiles auto` finds a mosaic's pitch, refuses, or takes a wrong one."""

import argparse
import collections
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.timing import table
from torchbh.synthetic.scenes import Picture
from torchbh.vision import mosaic

SIZE, PITCH = (600, 720), (100, 120)
CLOSE = 0.015  # a relative error of the pitch that counts as right


def vignettes(pitch: mosaic.Pitch, centre: tuple[float, float], strength: float) -> Picture:
    down, across = (
        2 * ((np.arange(n) + 0.5) / step % 1) - 1 - middle
        for n, step, middle in zip(SIZE, pitch, centre, strict=True)
    )
    return 1 / (1 + strength * (down[:, None] ** 2 + across**2))


def outcome(picture: Picture, pitch: mosaic.Pitch) -> str:
    down, across = mosaic.strides(*SIZE)
    grid = mosaic.find_grid(picture[::down].astype(float), picture[:, ::across].astype(float))
    if grid is None:
        return "Refused"
    return "Right" if np.allclose(grid.pitch, pitch, rtol=CLOSE) else "Wrong"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    paths, rng = sorted(parser.parse_args().photos.glob("*.jpg")), np.random.default_rng(3)
    photos = [np.asarray(Image.open(v).convert("L").resize(SIZE[::-1]), "f") for v in paths]
    cases = {
        "Centred": lambda: (PITCH, (0, 0), 0.3),
        "Centred along one axis": lambda: (PITCH, (0, 0.25), 0.3),
        "Off centre": lambda: (PITCH, (0.2, 0.25), 0.3),
        "Any pitch, centre and strength": lambda: (
            tuple(rng.uniform(40, 170, 2)),
            tuple(rng.normal(0, 0.15, 2)),
            rng.uniform(0.05, 0.5),
        ),
        "None": lambda: ((np.inf, np.inf), (0, 0), 0),
    }
    rows, heads = [], ["Right", "Refused", "Wrong"]
    for name, case in cases.items():
        lights = ((photo, case()) for photo in photos)
        counts = collections.Counter(outcome(v * vignettes(*how), how[0]) for v, how in lights)
        rows.append([name, *(counts[head] for head in heads)])
    print(table(["The tiles' vignette", *heads], rows))


if __name__ == "__main__":
    main()
