"""`torchbh.solve` beside the fastest cone solver. Our time is the whole call, after the first."""

import argparse
import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import torchbh
from benchmarks.exact.problems import Problem, draw
from benchmarks.peers import Peer, fastest_peer
from benchmarks.reference import hyperbolas, on_host
from benchmarks.timing import fastest, hardware, peak_growth, table, typical
from torchbh.dictionaries import dct, gaussian, polynomial, wavelet
from torchbh.synthetic import sparse_problems

Size = tuple[int, int, int, int]
SAMPLE = 12
SMALL: tuple[Callable[..., Tensor], ...] = (gaussian, dct, wavelet, polynomial)


def peer_on(problem: Problem, lam: float | None) -> Peer:
    y, B, C, t = problem
    solution = torchbh.solve(y[:SAMPLE], B, C, t[:SAMPLE], lam=lam)
    assert solution.converged.all()
    sample = [{"y": y[i], "B": B, "C": C, "t": t[i], "lam": lam} for i in range(len(solution.h))]
    return fastest_peer(sample, on_host(solution.objective))


def race(name: str, problem: Problem, lam: float | None = None) -> list[str]:
    peer = peer_on(problem, lam)
    theirs = len(problem[0]) * peer.seconds
    run = functools.partial(torchbh.solve, *problem, lam=lam)
    ours, tensor = typical(run), typical(functools.partial(run, engine="tensor"), 5)
    return [
        *(name, f"{1000 * ours:.1f}", f"{peer.name} {theirs:.2f}", f"{theirs / ours:.0f}"),
        *(f"{theirs / tensor:.1f}", f"{run().gap.max():.0e}"),
    ]


def backward(device: str) -> str:
    y, B, C, t = draw(64, 140, 200, 10, device, noise=0.05)
    (L, K), sample = B.shape, 8
    h, m, xi, w, x = map(cp.Variable, (K, K, L, L, L))
    sign_w, sign_x, root = (cp.Parameter(L) for _ in range(3))
    constraints = [w == B.cpu().numpy() @ h, x == C.cpu().numpy() @ m + xi]
    constraints.append(hyperbolas(cp.multiply(sign_w, w), cp.multiply(sign_x, x), root))
    program = cp.Problem(cp.Minimize(cp.norm1(h) + cp.norm1(m) + cp.norm1(xi)), constraints)

    def gradient() -> Tensor:
        given = y.clone().requires_grad_()
        return torch.autograd.grad(torchbh.solve(given, B, C, t, lam=1.0).h.sum(), given)[0]

    change = 1e-7 * y * torch.arange(L, device=device).cos()
    ends = [torchbh.solve(y + sign * change, B, C, t, lam=1.0).h.sum(-1) for sign in (1, -1)]
    expected = ((ends[0] - ends[1]) / 2)[:sample].cpu()

    def error(gradient: Tensor) -> str:
        """Against finite differences."""
        found = (gradient[:sample].cpu() * change[:sample].cpu()).sum(-1)
        return f"{(found - expected).norm() / expected.norm():.0e}"

    ours = typical(gradient, 5)
    timings = []
    for solver, options in (("DIFFCP", {"solve_method": "ECOS"}), ("MOREAU", {})):
        layer = CvxpyLayer(program, [sign_w, sign_x, root], [h], solver=solver)
        given, signs = y[:sample].cpu().requires_grad_(), t[:sample].cpu()
        start = time.perf_counter()
        (answer,) = layer(
            signs, signs * given.detach().sign(), given.abs().sqrt(), solver_args=options
        )
        (found,) = torch.autograd.grad(answer.sum(), given)
        seconds = (time.perf_counter() - start) * len(y) / sample
        timings.append((seconds, solver, error(found)))
    theirs, solver, their_error = min(timings)
    return (
        f"Forward and backward, 64 noisy problems: {ours:.2f} s, and cvxpylayers with {solver} "
        f"{theirs / ours:.0f} times as long. The gradients differ from finite differences by "
        f"{error(gradient())} and {their_error}."
    )


def growth_row(name: str, small: Size, large: Size, device: str, engine: str) -> list[str]:
    times, peaks, solve = [], [], f"torchbh.solve(*problem, engine={engine!r})"
    for size in (small, large):
        times.append(fastest(functools.partial(torchbh.solve, *draw(*size, device), engine=engine)))
        setup = (
            "import torchbh; from benchmarks.exact.problems import draw\n"
            f"problem = draw(2, 60, 40, 3, {device!r}); {solve}\n"
            f"problem = draw(*{size}, {device!r})"
        )
        peaks.append(peak_growth(setup, solve) / 1e6)
    return [name, engine, f"{times[1] / times[0]:.1f}", f"{peaks[0]:.0f} to {peaks[1]:.0f}"]


def small_problems(device: str) -> str:
    """Singly, where a call's fixed cost counts most."""
    ratios = []
    for L, make, lam in itertools.product((32, 64, 128), SMALL, (None, 1.0)):
        B = make(L, L // 4).double().to(device)
        C = dct(L, L // 4) if make is polynomial else gaussian(L, L // 2, seed=1)
        C = C.double().to(device)
        for seed in range(2):
            data = sparse_problems(B, C, 1, sparsity=3, noise=0.03 if lam else 0, seed=seed)
            problem = data.y, B, C, data.t
            ours = typical(functools.partial(torchbh.solve, *problem, lam=lam))
            ratios.append(peer_on(problem, lam).seconds / ours)
    return f"Small single problems: median ratio {np.median(ratios):.1f}, least {min(ratios):.1f}."


def threads(device: str) -> str:
    run = functools.partial(torchbh.solve, *draw(256, 140, 200, 10, device, 0.05), lam=1.0)
    count, ratios = torch.get_num_threads(), []
    for _ in range(7):
        torch.set_num_threads(1)
        alone = fastest(run, 1)
        torch.set_num_threads(count)
        ratios.append(alone / fastest(run, 1))
    return f"On the noisy batch, {count} threads are {np.median(ratios):.2f} times as fast as one."


def first_calls() -> str:
    script = (
        "import time, torch; from torchbh import solve; start = time.perf_counter()\n"
        "solve(torch.ones(2), torch.eye(2), torch.eye(2)); print(time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        cold, cached = (
            float(subprocess.check_output([sys.executable, "-c", script], env=environment))
            for _ in range(2)
        )
    return (
        f"The first call compiles for {cold:.0f} s; that of a later process takes {cached:.1f} s."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    device = arguments.device
    rows = [
        race("256 problems, L = 140, K = N = 200, S = 10", draw(256, 140, 200, 10, device)),
        race("One such problem", draw(1, 140, 200, 10, device)),
        race("256 problems, 5% noise, slack", draw(256, 140, 200, 10, device, 0.05), 1.0),
        race("One such problem", draw(1, 140, 200, 10, device, 0.05), 1.0),
        race("One problem, L = 500, K = N = 1,000, S = 25", draw(1, 500, 1000, 25, device)),
    ]
    heads = ["Work", "Ours, ms", "Peer, s", "Ratio", "Of the tensor engine", "Largest gap"]
    print(hardware(device), table(heads, rows), "", sep="\n\n", flush=True)
    for measure in (small_problems, backward, threads):
        print(measure(device), flush=True)
    print(first_calls())
    base, growth = (256, 140, 200, 10), []
    for engine in ("compiled", "tensor")[device != "cpu" :]:
        growth.append(growth_row("Batch, from 256", base, (2560, 140, 200, 10), device, engine))
        growth.append(growth_row("L, from 140", base, (256, 1400, 200, 10), device, engine))
    print("", table(["Tenfold", "Engine", "Time grows by", "Peak memory, MB"], growth), sep="\n")


if __name__ == "__main__":
    main()
