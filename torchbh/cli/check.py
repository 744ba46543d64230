"""`torchbh check`: what is installed, and whether each main job gives the CPU's answer."""

import argparse
import functools
import platform
import time
from collections.abc import Callable
from importlib import metadata

import torch
from torch import Tensor

import torchbh
from torchbh import kernels
from torchbh.dictionaries import gaussian
from torchbh.exact import compiled
from torchbh.plumbing.devices import has_float64, named_device
from torchbh.plumbing.errors import describe
from torchbh.synthetic.sparse import SparseProblems, sparse_problems

LIBRARIES = (
    "torch",
    "numpy",
    "scipy",
    "numba",
    "llvmlite",
    "triton",
    "pillow",
    "tifffile",
    "imagecodecs",
    "lightning",
)
AGREE = 1e-2  # a relative difference that TF32 and another order of sums stay well under
Job = Callable[[torch.device], Tensor]


def run(arguments: argparse.Namespace) -> int:
    device, cpu = named_device(arguments.device), torch.device("cpu")
    print(
        f"torchbh {torchbh.__version__}, Python {platform.python_version()}, {platform.platform()}"
    )
    print(", ".join(f"{name} {_version(name)}" for name in LIBRARIES))
    name = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    precision = "" if has_float64(device) else ", with no float64: solve and recover use the host"
    print(f"device: {device}{name}{precision}; {torch.get_num_threads()} CPU thread(s)")
    print(compiled.status(), flush=True)

    print(f"\n{'job':32}{'cpu, ms':>14}{f'{device}, ms':>14}{'difference':>12}")
    passed = [_agree(title, (job, cpu), (job, device)) for title, job in _jobs().items()]
    print(f"\n{f'on {device}':32}{'reference, ms':>14}{'default, ms':>14}{'difference':>12}")
    both = ((functools.partial(_gradient, option), device) for option in ("torch", "auto"))
    passed.append(_agree("a training step of 20 layers", *both))
    print(f"by default the layers ran on {kernels.status(device)}")
    return 0 if all(passed) else 1


def _agree(title: str, *runs: tuple[Job, torch.device]) -> bool:
    """Prints the times of two runs, and how far the second's result is from the first's."""
    try:
        (expected, first), (found, second) = (_timed(*run) for run in runs)
    except Exception as error:  # whatever it is, the report is what it was run for
        print(f"{title:32}FAILED: {type(error).__name__}: {describe(error)}")
        return False
    difference = float((found - expected).norm() / expected.norm())
    verdict = "ok" if difference < AGREE else "DIFFERS"
    print(f"{title:32}{first:14.0f}{second:14.0f}{difference:12.0e}  {verdict}", flush=True)
    return difference < AGREE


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


@functools.cache
def _problems() -> tuple[Tensor, Tensor, SparseProblems]:
    B, C = (gaussian(96, 64, seed=seed, dtype=torch.float32) for seed in (0, 1))
    return B, C, sparse_problems(B, C, 8, sparsity=3)


@functools.cache
def _network(device: torch.device) -> torchbh.BranchHull:
    return torchbh.BranchHull(*_problems()[:2], lam=1.0, learnable=True).to(device)


def _gradient(option: str, device: torch.device) -> Tensor:
    net, data = _network(device), _problems()[2]
    net.kernels = option
    loss = net(data.y.to(device), data.t.to(device)).h.square().sum()
    return torch.cat(torch.autograd.grad(loss, list(net.parameters())))


def _jobs() -> dict[str, Job]:
    B, C, data = _problems()
    turned = gaussian(96, 64, seed=2, dtype=torch.complex64)
    picture = torch.rand(2, 3, 96, 128, generator=torch.Generator().manual_seed(0)).add(3) / 4
    picture = picture * torch.linspace(0.5, 1, 128)

    def given(device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return data.y.to(device), B.to(device), C.to(device), data.t.to(device)

    def solved(device: torch.device, engine: str) -> Tensor:
        solution = torchbh.solve(*given(device), engine=engine)
        return _unless_wrong(solution.h.cpu(), data.h)

    def complex_layers(device: torch.device) -> Tensor:
        net = torchbh.BranchHull(turned, C, num_layers=3, signs="unknown").to(device)
        return net(data.y.to(device), data.t.to(device)).h

    image, page = torchbh.ShadingCorrection.pretrained(), torchbh.PageCorrection.pretrained()
    return {
        "solve": lambda device: solved(device, "auto"),
        "solve, on the tensor engine": lambda device: solved(device, "tensor"),
        "recover": lambda device: _unless_wrong(torchbh.recover(*given(device)).h.cpu(), data.h),
        "the layers and their gradient": functools.partial(_gradient, "auto"),
        "the layers, on complex values": complex_layers,
        "ShadingCorrection": lambda device: image.to(device)(picture.to(device)),
        "PageCorrection": lambda device: page.to(device)(picture.to(device)),
    }


def _unless_wrong(found: Tensor, truth: Tensor) -> Tensor:
    if not (found - truth).norm() < AGREE * truth.norm():
        raise ArithmeticError("the answer is not the true pair")
    return found
