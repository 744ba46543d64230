"""The layers on their kernels, beside the operations of release 0.3.0 and the matrix products.

That release is taken from the repository's history, and each version runs in a process of its own.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch

from benchmarks.timing import fastest, hardware, peak_growth, table, typical
from torchbh import BranchHull
from torchbh.dictionaries import gaussian
from torchbh.synthetic import sparse_problems

RELEASE, ROOT = "677cdbb", Path(__file__).parents[2]
SIZE, LAYERS, BATCHES = 100, 20, (1, 64, 1024)
PRODUCTS = 8  # in each layer: for each block, with its dictionary and its eigenbasis, and back


def network(count: int, device: str = "cpu", **options: Any) -> tuple[BranchHull, Any]:
    B, C = (gaussian(SIZE, SIZE, seed=seed, dtype=torch.float32).to(device) for seed in (0, 1))
    options |= {"learnable": True, "per_split": True, "tighten": True}
    net = BranchHull(B, C, lam=0.5, num_layers=LAYERS, **options)
    return net, sparse_problems(B, C, count, sparsity=5)


def train(net: BranchHull, data: Any) -> None:
    net.zero_grad()
    net(data.y, data.t).h.square().sum().backward()


def measured(device: str, compile: bool) -> dict[str, float]:
    """Seconds, and bytes."""
    times = {"The first step": fastest(lambda: train(*network(64, device, compile=compile)), 1)}
    for count in BATCHES:
        net, data = network(count, device, compile=compile)
        train(net, data)
        repeats = 7 if count > 64 else 21
        times[f"A training step on {count:,}"] = typical(
            functools.partial(train, net, data), repeats
        )
    if compile:
        return times
    paper, y, t = BranchHull.paper(net.B, net.C, num_layers=200), data.y, data.t
    with torch.no_grad():
        times["One problem, 200 of the paper's layers"] = typical(lambda: paper(y[0], t[0]))
        times["The forward pass on 1,024"] = typical(lambda: net(y, t))
        product = functools.partial(torch.mm, y, net.B, out=torch.empty_like(y))
        times["products"] = typical(lambda: [product() for _ in range(PRODUCTS * LAYERS)])
    setup = f"from {__spec__.name} import *; train(*network(1)); given = network(1024, {device!r})"
    return times | {"memory": peak_growth(setup, "train(*given)")}


def in_process(folder: Path, *options: str) -> dict[str, float]:
    """With the package that lies in that folder, and with empty caches."""
    with tempfile.TemporaryDirectory() as cache:
        caches = dict.fromkeys(("TORCHINDUCTOR_CACHE_DIR", "TRITON_CACHE_DIR"), cache)
        command = [sys.executable, "-m", __spec__.name, "--alone", *options]
        variables = os.environ | caches | {"PYTHONPATH": str(ROOT)}
        return json.loads(subprocess.check_output(command, cwd=folder, env=variables))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--compile", action="store_true", help="also with compile=True: minutes")
    parser.add_argument("--alone", action="store_true", help="print this version's figures only")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    if arguments.alone:
        return print(json.dumps(measured(arguments.device, arguments.compile)))
    options = f"--device={arguments.device}", f"--threads={arguments.threads}"
    with tempfile.TemporaryDirectory() as name:
        archive = subprocess.check_output(["git", "archive", RELEASE, "torchbh"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=name, check=True)
        ours, theirs = in_process(ROOT, *options), in_process(Path(name), *options)
        compiled = in_process(Path(name), *options, "--compile") if arguments.compile else {}
    memory, products = (ours.pop("memory"), theirs["memory"]), ours.pop("products")
    rows = []
    for job, seconds in ours.items():
        times = [f"{1000 * v[job]:,.1f}" if job in v else "" for v in (theirs, compiled, ours)]
        rows.append([job, *times, f"{theirs[job] / seconds:.1f}"])
    print(hardware(arguments.device), end="\n\n")
    print(table(["ms", "0.3.0", "With `torch.compile`", "Kernels", "Over 0.3.0"], rows))
    forward = ours["The forward pass on 1,024"]
    print(f"\nThe forward pass takes {forward / products:.2f} times its matrix products alone.")
    print(
        f"A training step on 1,024 takes {memory[0] / 1e6:.0f} MB, and took {memory[1] / 1e6:.0f}."
    )
    return None


if __name__ == "__main__":
    main()
