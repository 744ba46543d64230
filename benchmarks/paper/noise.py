"""Median error of h m^T against noise and against flipped signs: L = 200, K = N = 100, S = 5."""

import functools
from collections.abc import Callable

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import torchbh
from benchmarks.admm.learned import trained
from benchmarks.paper import common
from benchmarks.timing import table
from torchbh.dictionaries import gaussian
from torchbh.synthetic import recovery_error, sparse_problems

LEVELS = {"noise": (0.003, 0.01, 0.03, 0.1, 0.3), "flipped": (0.01, 0.03, 0.05, 0.1, 0.15)}
LABELS = {"noise": "relative noise on y", "flipped": "share of signs flipped"}


@torch.no_grad()
def main() -> None:
    arguments = common.parser(f"{__doc__} --quick leaves out the learned network.").parse_args()
    B, C = (gaussian(200, 100, seed=seed).double().to(arguments.device) for seed in (0, 1))
    solvers: dict[str, Callable[..., torchbh.Solution]] = {
        f"lam = {lam}" if lam else "no slack": functools.partial(torchbh.solve, B=B, C=C, lam=lam)
        for lam in ((None, 0.5) if arguments.quick else (None, 0.1, 0.2, 0.3, 0.5, 1, 3))
    }
    if not arguments.quick:
        solvers["learned, 20 layers"] = trained("robust").to(B)

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for axes, (kind, levels) in zip(figure.subplots(1, 2), LEVELS.items(), strict=True):
        errors: dict[str, list[float]] = {name: [] for name in solvers}
        for level in tqdm(levels, kind):
            data = sparse_problems(
                B,
                C,
                2 if arguments.quick else 21,
                sparsity=5,
                values="gaussian",
                noise=level * (kind == "noise"),
                flipped=level * (kind == "flipped"),
            )
            for name, solver in solvers.items():
                found = solver(data.y, t=data.t)
                error = recovery_error(found.h, found.m, data.h, data.m)
                errors[name].append(
                    error.masked_fill(found.objective.isinf(), torch.inf).median().item()
                )
        for name, curve in errors.items():
            axes.loglog(levels, [max(error, 1e-6) for error in curve], "o-", label=name)
        axes.set(xlabel=LABELS[kind], ylabel="median error (floored at 1e-6)")
        rows = [[name, *(f"{error:.1e}" for error in curve)] for name, curve in errors.items()]
        print(table([LABELS[kind], *map(str, levels)], rows), end="\n\n")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(arguments.output / "noise.png")


if __name__ == "__main__":
    main()
