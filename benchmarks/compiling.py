"""A picture layer's training step with `--model.compile true` beside an eager one."""

import argparse
import os
import subprocess
import sys
import tempfile
from typing import Any

import torch

from benchmarks.timing import fastest, hardware, table, typical
from train.page import PageData, PageTask
from train.shading import ShadingData, ShadingTask
from train.task import Task

CONFIGS = ("shading-3", "page")


def task_and_batch(config: str) -> tuple[Task, Any]:
    if config == "page":
        return PageTask(), PageData(batch_size=8, large_share=0).drawer(training=True)(0)
    data = ShadingData(batch_size=16, colour_share=0.6)
    return ShadingTask(start_from="pretrained", colour=True), data.drawer(training=True)(0)


def measure(config: str) -> None:
    """Prints the seconds of the first compiled step, of a later one, and of an eager one."""
    torch.set_flush_denormal(True)
    task, batch = task_and_batch(config)
    optimiser = torch.optim.Adam(task.parameters(), lr=0)

    def step() -> None:
        optimiser.zero_grad()
        task.run(type(task).loss, task, batch).backward()
        optimiser.step()

    def gradient() -> torch.Tensor:
        step()
        return torch.cat([v.grad.flatten() for v in task.parameters() if v.grad is not None])

    eager, expected, task.compiled = typical(step), gradient(), True
    print(fastest(step, 1), typical(step), eager)
    assert (gradient() - expected).norm() < 0.01 * expected.norm(), "the gradient is wrong"


def in_new_process(config: str, cache: str) -> list[float]:
    command = [sys.executable, "-c", f"from benchmarks.compiling import *; measure({config!r})"]
    output = subprocess.check_output(command, env=os.environ | {"TORCHINDUCTOR_CACHE_DIR": cache})
    return [float(word) for word in output.split()[-3:]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=CONFIGS[:1], help=", ".join(CONFIGS))
    rows = []
    for config in parser.parse_args().configs:
        with tempfile.TemporaryDirectory() as cache:
            (cold, *_), (cached, step, eager) = (in_new_process(config, cache) for _ in range(2))
        rates = (f"{v:.1f}" for v in (1 / eager, 1 / step, eager / step))
        rows.append([config, *rates, f"{cold:.0f}", f"{cached:.0f}"])
    heads = ["Config", "Eager steps/s", "Compiled", "Ratio", "Compiling, s", "From the cache, s"]
    print(hardware(), table(heads, rows), sep="\n\n")


if __name__ == "__main__":
    main()
