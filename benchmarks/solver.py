"""`torchbh.solve` beside the fastest of ECOS, SCS and Clarabel, and beside cvxpylayers.

The peers solve one problem at a time on one thread, so a batch's time is that of a sample, scaled.
Only their solver's own time counts. Ours is the whole call, and the median of several.
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import torchbh
from benchmarks.reference import Reference, cone_solve, hyperbolas
from benchmarks.timing import fastest, hardware, peak_growth, table
from tests.accelerator import DEVICE, accelerator
from torchbh.dictionaries import dct, gaussian, polynomial, wavelet
from torchbh.synthetic import sparse_problems

Problem = tuple[Tensor, Tensor, Tensor, Tensor]
Size = tuple[int, int, int, int]
SAMPLE = 12
SMALL: dict[str, Callable[..., Tensor]] = {"DCT": dct, "wavelet": wavelet, "polynomial": polynomial}
PEERS: dict[str, dict[str, Any]] = {
    "ECOS": {},
    "SCS": {"eps": 1e-6},
    "CLARABEL": {"time_limit": 60.0},
}


def draw(count: int, L: int, K: int, S: int, device: str, noise: float = 0.0) -> Problem:
    """y, B, C and t."""
    B, C = (gaussian(L, K, seed=seed, dtype=torch.float64).to(device) for seed in (0, 1))
    data = sparse_problems(B, C, count, sparsity=S, noise=noise)
    return data.y, B, C, data.t


def race(name: str, problem: Problem, variants: dict[str, dict[str, Any]]) -> list[list[str]]:
    """One row for each variant of our call, all against the same peer."""
    y, B, C, t = problem
    lam = next(iter(variants.values())).get("lam")

    def answer(solver: str, i: int) -> Reference:
        """A short solve runs twice, so that a hiccup of the machine does not count against it."""
        run = functools.partial(cone_solve, y[i], B, C, t[i], lam=lam, solver=solver)
        first = run(**PEERS[solver])
        both = [first, run(**PEERS[solver])] if first.seconds < 2 else [first]
        return min(both, key=lambda result: result.seconds)

    def peer(solver: str, rows: range) -> list[Reference]:
        return [answer(solver, i) for i in rows]

    trials = {solver: peer(solver, range(min(2, len(y)))) for solver in PEERS}
    finished = [solver for solver in PEERS if trials[solver][0].status.startswith("optimal")]
    solver = min(finished, key=lambda solver: sum(result.seconds for result in trials[solver]))
    results = trials[solver] + peer(solver, range(2, min(SAMPLE, len(y))))
    theirs = len(y) * np.mean([result.seconds for result in results])
    optimum = torchbh.solve(*problem, lam=lam).objective[: len(results)].cpu().numpy()
    their_error = abs([result.objective for result in results] / optimum - 1).max()

    rows = []
    for variant, options in variants.items():
        run = functools.partial(torchbh.solve, *problem, **options)
        solution = run()  # compiles, if asked to
        assert solution.converged.all()
        ours = np.median([fastest(run, 1) for _ in range(15)])
        errors = [f"{solution.gap.max():.0e}", f"{their_error:.0e}"]
        rows.append(
            [
                name + variant,
                f"{ours:.3f}",
                f"{solver} {theirs:.2f}",
                f"{theirs / ours:.1f}",
                *errors,
            ]
        )
    return rows


def backward_row(device: str) -> list[str]:
    y, B, C, t = draw(64, 140, 200, 10, device, noise=0.05)
    (L, K), sample = B.shape, 4
    h, m, xi, w, x = map(cp.Variable, (K, K, L, L, L))
    sign_w, sign_x, root = (cp.Parameter(L) for _ in range(3))
    constraints = [w == B.cpu().numpy() @ h, x == C.cpu().numpy() @ m + xi]
    constraints.append(hyperbolas(cp.multiply(sign_w, w), cp.multiply(sign_x, x), root))
    program = cp.Problem(cp.Minimize(cp.norm1(h) + cp.norm1(m) + cp.norm1(xi)), constraints)
    layer = CvxpyLayer(program, [sign_w, sign_x, root], [h])

    def gradient() -> Tensor:
        given = y.clone().requires_grad_()
        return torch.autograd.grad(torchbh.solve(given, B, C, t, lam=1.0).h.sum(), given)[0]

    change = 1e-7 * y * torch.arange(L, device=device).cos()
    ends = [torchbh.solve(y + sign * change, B, C, t, lam=1.0).h.sum(-1) for sign in (1, -1)]
    expected = ((ends[0] - ends[1]) / 2)[:sample].cpu()

    def error(gradient: Tensor) -> str:
        """Against finite differences."""
        found = (gradient[:sample].cpu() * change[:sample].cpu()).sum(-1)
        return f"{(found - expected).norm() / expected.norm():.0e} (gradient)"

    ours = np.median([fastest(gradient, 1) for _ in range(3)])
    timings = []
    for options in ({"solve_method": "ECOS"}, {"solve_method": "SCS", "eps": 1e-6}):
        given, signs = y[:sample].cpu().requires_grad_(), t[:sample].cpu()
        start = time.perf_counter()
        (answer,) = layer(
            signs, signs * given.detach().sign(), given.abs().sqrt(), solver_args=options
        )
        (found,) = torch.autograd.grad(answer.sum(), given)
        seconds = (time.perf_counter() - start) * len(y) / sample
        timings.append((seconds, options["solve_method"], error(found)))
    theirs, solver, their_error = min(timings)
    return [
        *("Forward and backward, 64 noisy", f"{ours:.3f}", f"cvxpylayers ({solver}) {theirs:.2f}"),
        *(f"{theirs / ours:.1f}", error(gradient()), their_error),
    ]


def growth_row(name: str, small: Size, large: Size, device: str) -> list[str]:
    times, peaks = [], []
    for size in (small, large):
        times.append(fastest(functools.partial(torchbh.solve, *draw(*size, device))))
        setup = (
            "import torchbh; from benchmarks.solver import draw\n"
            f"torchbh.solve(*draw(2, 60, 40, 3, {device!r})); problem = draw(*{size}, {device!r})"
        )
        peaks.append(peak_growth(setup, "torchbh.solve(*problem)"))
    return [name, f"{times[1] / times[0]:.1f}", f"{peaks[1] / peaks[0]:.1f}"]


def small_problems(device: str) -> str:
    """Singly, where a call's fixed cost counts most."""
    ratios = []
    for L, (kind, make), lam in itertools.product((32, 64, 128), SMALL.items(), (None, 1.0)):
        B, C = make(L, L // 4).double().to(device), gaussian(L, L // 2).double().to(device)
        C = dct(L, L // 4).double().to(device) if kind == "polynomial" else C
        for seed in range(2):
            data = sparse_problems(B, C, 1, sparsity=3, noise=0.03 if lam else 0, seed=seed)
            run = functools.partial(torchbh.solve, data.y, B, C, data.t, lam=lam)
            peer = min(
                cone_solve(data.y[0], B, C, data.t[0], lam=lam, solver=solver).seconds
                for solver in ("ECOS", "CLARABEL") * 2
            )
            ratios.append(fastest(run) / peer)
    return f"Small single problems take a median of {np.median(ratios):.1f} times the peer's time."


def distance_to_the_limit(device: str) -> str:
    """Host waits on the tests' pretend accelerator, and the share of matrix products."""
    waits = []
    for noise, lam in ((0, None), (0.05, 1.0)):
        problem = draw(256, 140, 200, 10, "cpu", noise)
        with accelerator() as counts:
            moved = [v.to(DEVICE) for v in problem]
            torchbh.solve(moved[0], moved[1], moved[2], moved[3], lam=lam)
        waits.append(counts.waits.total())
    run = functools.partial(torchbh.solve, *draw(256, 140, 200, 10, device))
    with torch.profiler.profile() as profile:
        run()
    products = (v for v in profile.key_averages() if v.key in ("aten::mm", "aten::bmm"))
    seconds = sum(v.self_cpu_time_total + v.self_device_time_total for v in products) / 1e6
    return (
        f"Host waits: {waits[0]} in the clean batch, {waits[1]} in the noisy one. The clean batch "
        f"takes {fastest(run, 7) / seconds:.1f} times as long as its matrix products."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    device = arguments.device
    modes: dict[str, dict[str, Any]] = {"": {}, ", compiled": {"compile": True}}
    noisy = {"": {"lam": 1.0}}
    rows = [
        *race("256 problems, L = 140, K = N = 200, S = 10", draw(256, 140, 200, 10, device), modes),
        *race("One such problem", draw(1, 140, 200, 10, device), {"": {}}),
        *race(
            "One problem, L = 500, K = N = 1,000, S = 25", draw(1, 500, 1000, 25, device), {"": {}}
        ),
        *race("256 problems, 5% noise, slack", draw(256, 140, 200, 10, device, 0.05), noisy),
        *race("One such problem", draw(1, 140, 200, 10, device, 0.05), noisy),
        backward_row(device),
    ]
    heads = ["Work", "Ours, s", "Peer, s", "Ratio", "Our largest gap", "Peer's error"]
    print(f"{hardware(device)}; each peer solve on 1 thread", table(heads, rows), sep="\n\n")
    print("", small_problems(device), distance_to_the_limit(device), sep="\n")
    growth = [
        growth_row("Batch from 256 to 2,560", (256, 140, 200, 10), (2560, 140, 200, 10), device),
        growth_row("L from 140 to 1,400", (256, 140, 200, 10), (256, 1400, 200, 10), device),
    ]
    print("", table(["Tenfold", "Time grows by", "Peak memory grows by"], growth), sep="\n")


if __name__ == "__main__":
    main()
