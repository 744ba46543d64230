"""Kernel launches, uploads and waits for the host, counted on the tests' pretend GPU."""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

import torchbh
from benchmarks.admm.kernels import network
from benchmarks.exact.problems import draw
from benchmarks.timing import table
from tests.accelerator import DEVICE, accelerator

MEMORY = 16 * 10**9


def counted(call: Callable[..., Any], count: int, noise: float = 0.0) -> list[int]:
    problem = draw(count, 140, 200, 10, "cpu", noise)
    with (
        accelerator() as counts,
        mock.patch("torchbh.plumbing.devices.free_memory", lambda _: MEMORY),
    ):
        moved = [v.to(DEVICE) for v in problem]
        counts.reset()
        call(*moved)
        return [counts.launches, counts.uploads, counts.waits.total()]


def of_module(module: torch.nn.Module, *inputs: torch.Tensor, backward: bool = False) -> list[int]:
    with accelerator() as counts, torch.set_grad_enabled(backward):
        module, moved = module.to(DEVICE), [v.to(DEVICE) for v in inputs]
        counts.reset()
        found = module(*moved)
        if backward:
            found.h.square().sum().backward()
        return [counts.launches, counts.uploads, counts.waits.total()]


def main() -> None:
    tensor, data = functools.partial(torchbh.solve, engine="tensor"), network(64)[1]
    shading = torchbh.ShadingCorrection.pretrained()
    rows = [
        ["20 tightened layers with slack", *of_module(network(1)[0], data.y, data.t)],
        ["With the backward pass", *of_module(network(1)[0], data.y, data.t, backward=True)],
        ["`ShadingCorrection`", *of_module(shading, torch.rand(1, 3, 192, 256))],
        ["`solve`, one problem", *counted(torchbh.solve, 1)],
        ["On the tensor engine, 32 clean", *counted(tensor, 32)],
        ["32 noisy", *counted(functools.partial(tensor, lam=1.0), 32, 0.05)],
        ["`recover`, 8 clean", *counted(torchbh.recover, 8)],
        ["4,096 clean, with 16 GB free", *counted(torchbh.recover, 4096)],
    ]
    print(table(["Call", "Launches", "Uploads", "Waits"], rows))


if __name__ == "__main__":
    main()
