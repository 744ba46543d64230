"""Total variation on real pictures and long signals, beside cone solvers with sparse matrices."""

import argparse
import functools
import sys
from typing import Any

import numpy as np
import skimage.data
import torch
from PIL import Image
from torch import Tensor

import torchbh
from benchmarks.peers import fastest_peer
from benchmarks.reference import on_host
from benchmarks.timing import fastest, hardware, peak_growth, table
from torchbh.operators import Differences, Identity

TOL = 1e-6
PICTURES = ("page", "coins", "camera", "text")


def pictures(names: tuple[str, ...], height: int, width: int) -> Tensor:
    """Each name comes back in its next orientation when it is repeated."""
    flat = []
    for index, name in enumerate(names):
        picture = np.rot90(getattr(skimage.data, name)(), names[:index].count(name))
        small = Image.fromarray(picture).resize((width, height), Image.Resampling.BOX)
        flat.append(np.array(small).ravel() / 255 + 0.01)
    return torch.from_numpy(np.stack(flat))


def signal(L: int) -> Tensor:
    """Steps under a slow drift, with 5% noise."""
    rng = np.random.default_rng(0)
    steps = rng.uniform(0.3, 1, L // 100).repeat(100)
    drift = 1 + 0.4 * np.cos(np.linspace(0, 5, L))
    return torch.from_numpy(steps * drift * (1 + 0.05 * rng.standard_normal(L)))[None]


def program(y: Tensor, height: int, width: int, mass: float, lam: float | None) -> dict[str, Any]:
    C = torchbh.dictionaries.dct((height, width), 25, dtype=y.dtype).to(y.device)
    P = Differences(height, width, mass=mass)
    return {"y": y, "B": Identity(height * width), "C": C, "P": P, "lam": lam}


def race(name: str, problem: dict[str, Any]) -> list[str]:
    run = functools.partial(torchbh.solve, **problem, tol=TOL)
    solution, ours = run(), fastest(run, 2)
    assert solution.converged.all()
    sample = [problem | {"y": y} for y in problem["y"][:4]]
    peer = fastest_peer(sample, on_host(solution.objective)[:4])
    theirs, steps = peer.seconds * len(problem["y"]), str(int(solution.iterations.max()))
    return [
        *(name, steps, f"{ours:.2f}", f"{peer.name} {theirs:.2f}"),
        *(f"{theirs / ours:.1f}", f"{peer.error:.0e}"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    rows = []
    for names, height, width, mass, lam in (
        (("page",), 128, 128, 0.02, None),
        (("camera",), 128, 128, 0.5, 1.0),
        (("coins",), 96, 170, 0.02, 1.0),
        (("page",), 64, 64, 0.02, 1.0),
        (("coins",), 64, 64, 0.5, None),
        (PICTURES * 4, 32, 32, 0.02, None),
        (PICTURES * 4, 32, 32, 0.5, 1.0),
    ):
        what = f"`{names[0]}`" if len(names) == 1 else f"{len(names)} pictures"
        name = f"{what}, {height} by {width}, mass {mass}" + ", slack" * (lam is not None)
        y = pictures(names, height, width).to(device)
        rows.append(race(name, program(y, height, width, mass, lam)))
        print(*rows[-1], file=sys.stderr)
    short, long = (program(signal(L).to(device), 1, L, 0.02, 0.5) for L in (6000, 60_000))
    rows.append(race("A signal of 6,000, noise and slack", short))
    heads = ["Work", "Steps", "Ours, s", "Peer, s", "Ratio", "Objectives differ by"]
    print(f"{hardware(device)}; each peer solve on 1 thread", table(heads, rows), sep="\n\n")

    times = [fastest(functools.partial(torchbh.solve, **one, tol=TOL), 2) for one in (short, long)]
    print(f"\nA signal of 60,000 takes {times[1] / times[0]:.1f} times as long.")
    squares = [program(pictures(("page",), n, n).to(device), n, n, 0.02, None) for n in (128, 256)]
    times = [fastest(functools.partial(torchbh.solve, **one, tol=TOL), 2) for one in squares]
    print(f"`page` at 256 by 256 takes {times[1]:.1f} s, {times[1] / times[0]:.1f} times 128's.")
    setup = (
        "import torchbh; from benchmarks.exact.structured import pictures, program\n"
        f"problem = program(pictures(('page',), 512, 512).to({device!r}), 512, 512, 0.02, None)"
    )
    work, peaks = f"assert torchbh.solve(**problem, tol={TOL}).converged", []
    seconds = fastest(lambda: peaks.append(peak_growth(setup, work)), 1)
    print(f"At 512 by 512: {seconds:.0f} s with start-up, and {peaks[0] / 1e9:.2f} GB more.")


if __name__ == "__main__":
    main()
