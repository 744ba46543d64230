"""A learned prior on real recordings, beside `recover`, the schedule alone and a CNN.

Each network trains for the same time on one thread, with the same optimiser, loss and data; the
schedule alone has settled after a third of it. They are tested on
the last fifth of the ECG, and on another speaker.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torchbh
from benchmarks.timing import hardware, peak_growth, table
from torchbh.priors import Dense, Sparse
from train.optimiser import AdamWithMuon
from train.signals import Examples, SignalData, SignalTask
from train.task import WARM_UP_STEPS, guided_groups

JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "ECG from 96 measurements": ("ecg", {"sensing": 96}),
    "ECG, every sample": ("ecg", {}),
    "Speech, every sample": ("speech", {}),
}


class UNet(nn.Module):
    def __init__(self, inputs: int, width: int, levels: int = 5) -> None:
        super().__init__()
        self.stem, self.head = nn.Conv1d(inputs, width, 7, 2, 3), nn.Conv1d(width, 4, 3, padding=1)
        self.down = nn.ModuleList(nn.Conv1d(width, width, 4, 2, 1) for _ in range(levels))
        self.up = nn.ModuleList(nn.Conv1d(width, width, 5, padding=2) for _ in range(levels))

    def forward(self, v: Tensor) -> Tensor:
        skips = [F.silu(self.stem(v))]
        for down in self.down:
            skips.append(F.silu(down(skips[-1])))
        features = skips.pop()
        for up in self.up:
            features = F.silu(up(skips.pop() + features.repeat_interleave(2, -1)))
        return self.head(features).unflatten(1, (2, 2)).mT.flatten(2)


class CNN(SignalTask):
    """No ADMM. With every sample, a U-Net predicts the gain, and y is divided by it. With fewer,
    one restores the signal from its least-norm estimate, and least squares then gives the gain."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options, width=0, guide_lr=0.02)
        self.inverse, self.peer = self.A.pinverse(), nn.ModuleDict({"module": UNet(1, 48)})

    def parameter_groups(self) -> list[dict[str, Any]]:
        return guided_groups(nn.Sequential(self.peer), self.lr, self.guide_lr, guide=".module.")[1:]

    def restored(self, y: Tensor) -> tuple[Tensor, Tensor]:
        B: Any = self.net.B
        start = y @ self.inverse.T
        size = start.square().mean(-1, keepdim=True).sqrt()
        change, log = self.peer["module"]((start / size)[:, None]).unbind(1)
        if len(self.A) == self.A.shape[1]:
            gains = 1 + 0.3 * log @ B[:, 1:] @ B[:, 1:].T
            return gains, y / gains.clamp(min=0.1)
        signals = start + size * change
        x = signals @ self.A.T
        J = x[..., None] * B[:, 1:]
        gains = 1 + torch.linalg.solve(J.mT @ J, J.mT @ (y - x)[..., None])[..., 0] @ B[:, 1:].T
        return gains, signals + (y / gains.clamp(min=0.1) - x) @ self.inverse.T


def trained(task: SignalTask, path: Path, seconds: float, batch_size: int = 32) -> int:
    """The Lightning task's optimiser and schedule, by the clock. Returns the steps taken."""
    data = SignalData(str(path), batch_size=batch_size, augment="speech" in path.name)
    draw = data.drawer_for(task, training=True)
    optimiser = AdamWithMuon(task.parameter_groups(), betas=(0.9, 0.98))
    task.loss(draw(0)).backward()  # compiling is not counted
    rates, start, steps = [group["lr"] for group in optimiser.param_groups], time.perf_counter(), 0
    while (left := 1 - (time.perf_counter() - start) / seconds) > 0:
        for group, rate in zip(optimiser.param_groups, rates, strict=True):
            group["lr"] = rate * min(1, (steps + 1) / WARM_UP_STEPS, 1.5 * left)
        optimiser.zero_grad()
        task.loss(draw(2**33 + steps)).backward()
        nn.utils.clip_grad_norm_(task.parameters(), 1.0)
        optimiser.step()
        steps += 1
    return steps


def by_recover(task: SignalTask, batch: Examples) -> tuple[Tensor, Tensor]:
    with warnings.catch_warnings(action="ignore"):
        fit = torchbh.recover(batch.y, task.net.B, task.net.C, priors=(Dense(), Sparse()))
    mean = fit.w.mean(-1, keepdim=True)
    pairs = (fit.w / mean, batch.gains), (mean * fit.m @ task.basis.T, batch.signals)
    gains, signals = ((found - true).norm(dim=-1) / true.norm(dim=-1) for found, true in pairs)
    return gains, signals


def divided(folder: Path, scratch: Path) -> None:
    """Into files to train on and to test on."""
    ecg, speech = np.load(folder / "ecg.npy"), np.load(folder / "speech.npz")
    for name, part in zip(("train", "test"), np.split(ecg, [len(ecg) * 4 // 5]), strict=True):
        np.save(scratch / f"ecg-{name}.npy", part)
    for name, speaker in (("train", "jackson"), ("test", "nicolas")):
        np.save(
            scratch / f"speech-{name}.npy",
            np.concatenate([speech[k] for k in speech if speaker in k]),
        )


def memory(scratch: Path) -> str:
    setup, peaks = "from train.signals import SignalData", []
    for count in (1, 10):
        np.savez(
            path := scratch / f"{count}.npz",
            *np.random.default_rng(0).integers(-999, 999, (count, 5_000_000), "i2"),
        )
        peaks.append(peak_growth(setup, f"SignalData({str(path)!r}).frames(256)") / 1e6)
    return f"90 MB more of recordings take {peaks[1] - peaks[0]:.0f} MB more memory"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds ecg.npy and speech.npz")
    parser.add_argument("--seconds", type=float, default=150)
    parser.add_argument("--jobs", type=int, nargs="*", default=range(len(JOBS)))
    arguments, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with tempfile.TemporaryDirectory() as name:
        divided(arguments.folder, scratch := Path(name))
        for job, (data, options) in (list(JOBS.items())[i] for i in arguments.jobs):
            torch.manual_seed(0)
            tasks = (
                SignalTask(**options, width=0),
                CNN(**options),
                SignalTask(**options),
            )
            test = SignalData(str(scratch / f"{data}-test.npy"), batch_size=1024)
            batch = test.drawer_for(tasks[0], training=True)(0)
            errors = [by_recover(tasks[0], Examples(*(v[:24] for v in batch)))]
            for task, share in zip(tasks, (1 / 3, 1, 1), strict=True):
                trained(task, scratch / f"{data}-train.npy", share * arguments.seconds)
                with torch.no_grad():
                    errors.append(task.errors(batch))
            for side, what in ((1, "signal"), (0, "gain")):
                rows.append([f"{job}: {what}", *(f"{pair[side].median():.2%}" for pair in errors)])
                print(rows[-1], file=sys.stderr, flush=True)
        heads = ["Median error", "`recover`", "The schedule alone", "A CNN", "The learned prior"]
        print(hardware(), table(heads, rows), memory(scratch), sep="\n\n")


if __name__ == "__main__":
    main()
