"""`torchbh check`: what is installed, and whether each main job gives the CPU's answer."""

import argparse
import platform
import time
from collections.abc import Callable
from importlib import metadata

import torch
from torch import Tensor

import torchbh
from torchbh.cli import common
from torchbh.dictionaries import gaussian
from torchbh.exact import compiled
from torchbh.plumbing.devices import has_float64
from torchbh.synthetic import sparse_problems

LIBRARIES = (
    "torch",
    "numpy",
    "scipy",
    "numba",
    "llvmlite",
    "pillow",
    "tifffile",
    "imagecodecs",
    "lightning",
)
AGREE = 1e-2  # a relative difference that TF32 and another order of sums stay well under
Job = Callable[[torch.device], Tensor]


def run(arguments: argparse.Namespace) -> int:
    device, cpu = common.device(arguments.device), torch.device("cpu")
    print(
        f"torchbh {torchbh.__version__}, Python {platform.python_version()}, {platform.platform()}"
    )
    print(", ".join(f"{name} {_version(name)}" for name in LIBRARIES))
    name = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    precision = "" if has_float64(device) else ", with no float64: solve and recover use the host"
    print(f"device: {device}{name}{precision}; {torch.get_num_threads()} CPU thread(s)")
    print(compiled.status(), flush=True)

    print(f"\n{'job':32}{'cpu, ms':>10}{f'{device}, ms':>14}{'difference':>12}")
    failures = 0
    for title, job in _jobs().items():
        try:
            (expected, ours), (found, theirs) = _timed(job, cpu), _timed(job, device)
            difference = float((found - expected).norm() / expected.norm())
            verdict = "ok" if difference < AGREE else "DIFFERS"
            print(f"{title:32}{ours:10.0f}{theirs:14.0f}{difference:12.0e}  {verdict}", flush=True)
        except Exception as error:  # whatever it is, the report is what it was run for
            verdict = "FAILED"
            print(f"{title:32}{verdict}: {type(error).__name__}: {common.describe(error)}")
        failures += verdict != "ok"
    return 1 if failures else 0


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "absent"


def _timed(job: Job, device: torch.device) -> tuple[Tensor, float]:
    """The second run, in milliseconds. Fetching the result waits for the device."""
    job(device).cpu()
    start = time.perf_counter()
    return job(device).detach().cpu(), 1000 * (time.perf_counter() - start)


def _jobs() -> dict[str, Job]:
    B, C = (gaussian(96, 64, seed=seed, dtype=torch.float32) for seed in (0, 1))
    data = sparse_problems(B, C, 8, sparsity=3)
    turned = gaussian(96, 64, seed=2, dtype=torch.complex64)
    picture = torch.rand(2, 3, 96, 128, generator=torch.Generator().manual_seed(0)).add(3) / 4
    picture = picture * torch.linspace(0.5, 1, 128)

    def given(device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return data.y.to(device), B.to(device), C.to(device), data.t.to(device)

    def solved(device: torch.device, engine: str) -> Tensor:
        solution = torchbh.solve(*given(device), engine=engine)
        return _unless_wrong(solution.h.cpu(), data.h)

    def gradient(device: torch.device) -> Tensor:
        net = torchbh.BranchHull(*given(device)[1:3], num_layers=10, learnable=True)
        net(data.y.to(device), data.t.to(device)).h.square().sum().backward()
        return torch.cat([v.grad for v in net.parameters() if v.grad is not None])

    def complex_layers(device: torch.device) -> Tensor:
        net = torchbh.BranchHull(turned, C, num_layers=3, signs="unknown").to(device)
        return net(data.y.to(device), data.t.to(device)).h

    image, page = torchbh.ShadingCorrection.pretrained(), torchbh.PageCorrection.pretrained()
    return {
        "solve": lambda device: solved(device, "auto"),
        "solve, on the tensor engine": lambda device: solved(device, "tensor"),
        "recover": lambda device: _unless_wrong(torchbh.recover(*given(device)).h.cpu(), data.h),
        "the layers and their gradient": gradient,
        "the layers, on complex values": complex_layers,
        "ShadingCorrection": lambda device: image.to(device)(picture.to(device)),
        "PageCorrection": lambda device: page.to(device)(picture.to(device)),
    }


def _unless_wrong(found: Tensor, truth: Tensor) -> Tensor:
    if not (found - truth).norm() < AGREE * truth.norm():
        raise ArithmeticError("the answer is not the true pair")
    return found
