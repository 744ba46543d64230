"""Train the `tightened` config on the kernels and on the reference, from the same seeds."""

import argparse
import time
from typing import Any

import torch

from benchmarks.timing import hardware, table
from torchbh.kernels import CHOICES
from torchbh.synthetic import sparse_problems
from train.sparse import SparseTask

BATCH, HELD_OUT, REPORTS = 64, 512, 4


def trained(kernels: str, steps: int) -> list[str]:
    """The loss on unseen problems along the way, in dB, and the seconds that the steps took."""
    task: Any = SparseTask(tighten=True)
    losses, seconds = [], 0.0
    net, optimiser = task.net, torch.optim.Adam(task.parameter_groups())
    net.kernels, unseen = kernels, sparse_problems(net.B, net.C, HELD_OUT, sparsity=5, seed=steps)
    for step in range(steps + 1):
        if step % (steps // REPORTS) == 0:
            with torch.no_grad():
                losses.append(f"{task.loss(unseen):.2f}")
        batch, start = sparse_problems(net.B, net.C, BATCH, sparsity=5, seed=step), time.time()
        optimiser.param_groups[0]["lr"] = task.lr * (1 - step / steps)
        optimiser.zero_grad()
        task.loss(batch).backward()
        torch.nn.utils.clip_grad_norm_(task.parameters(), 1.0)
        optimiser.step()
        seconds += time.time() - start
    return [*losses, f"{seconds:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    steps = parser.parse_args().steps
    heads = ["`kernels`", *(f"Step {i}" for i in range(0, steps + 1, steps // REPORTS)), "Seconds"]
    rows = [[f'`"{kernels}"`', *trained(kernels, steps)] for kernels in CHOICES]
    print(hardware(), table(heads, rows), sep="\n\n")


if __name__ == "__main__":
    main()
