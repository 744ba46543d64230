"""A training step of the `pictures` config, beside its prior alone and on ten times the pixels."""

from collections.abc import Callable

import torch

from benchmarks.timing import fastest, hardware, peak_growth, table
from train.pictures import PictureTask


def step(side: int, what: str, count: int = 8) -> Callable[[], None]:
    task = PictureTask(side, blur=1.5 if what == "blur" else None)
    y, mask = torch.rand(count, side**2), torch.rand(count, side**2) > 0.2

    def work() -> None:
        if what != "prior":
            return task.net(y, mask=mask).x.sum().backward()
        v = y.view(count, 1, side, side)
        for _ in range(task.net.num_layers):
            v = v + task.net.priors[1].module(v)
        return v.sum().backward()

    return work


def measured(side: int, what: str) -> tuple[float, float]:
    """Seconds and gigabytes."""
    setup = f"from benchmarks.instruments.cost import step; step(16, {what!r})()"
    memory = peak_growth(f"{setup}; work = step({side}, {what!r})", "work()")
    return fastest(step(side, what), 2), memory / 1e9


if __name__ == "__main__":
    cases = {
        "The prior alone, 5 times": (256, "prior"),
        "5 layers with noise and a mask": (256, "noise"),
        "With a blur too": (256, "blur"),
        "The same at 80 x 80": (80, "blur"),
    }
    found = {name: measured(*case) for name, case in cases.items()}
    print(hardware())
    rows = [[name, f"{time:.2f}", f"{memory:.3f}"] for name, (time, memory) in found.items()]
    print(table(["A batch of 8 at 256 x 256", "Seconds", "GB"], rows))
