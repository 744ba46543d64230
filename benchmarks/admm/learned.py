"""Learned networks beside the best fixed parameters. Trains them first if they are missing."""

import itertools
import subprocess
import sys
from pathlib import Path

import torch

from benchmarks.timing import table
from torchbh import BranchHull
from torchbh.synthetic.sparse import SparseProblems, recovery_error, sparse_problems

RHOS = (0.5, 1.0, 1.4, 2.0, 3.0, 4.0, 8.0)
LAMS = (0.3, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0, 10.0)


def trained(config: str, *, per_split: bool = True) -> BranchHull:
    """The network that `configs/CONFIG.yaml` trains, kept under `runs/`."""
    folder = Path("runs", config if per_split else f"{config}-rho-lam")
    if not (weights := folder / "weights.pt").exists():
        options = [f"--model.per_split={per_split}", f"--trainer.default_root_dir={folder}"]
        for arguments in (
            ["fit", f"--config=configs/{config}.yaml", *options],
            ["export", f"{folder}/last.ckpt", f"--output={weights}"],
        ):
            subprocess.run(
                [sys.executable, "-m", "train", *arguments], check=True, stdout=sys.stderr
            )
    return BranchHull.pretrained(weights)


def decibels(net: BranchHull, data: SparseProblems) -> float:
    solution = net(data.y, data.t)
    return 20 * recovery_error(solution.h, solution.m, data.h, data.m).median().log10().item()


@torch.no_grad()
def row(config: str, flipped: float) -> list[str]:
    net = trained(config)
    B, C = net.get_buffer("B"), net.get_buffer("C")
    data = sparse_problems(B, C, 512, sparsity=5, values="gaussian", flipped=flipped)
    learned, plain = decibels(net, data), decibels(trained(config, per_split=False), data)

    def fixed(rho: float, lam: float | None, depth: int) -> float:
        return decibels(BranchHull(B, C, lam=lam, rho=rho, num_layers=depth), data)

    grid = itertools.product(RHOS, LAMS if flipped else [None])
    ranked = sorted((fixed(rho, lam, net.num_layers), rho, lam) for rho, lam in grid)
    depths = (*range(25, 100, 5), *range(100, 401, 20))
    matched = (n for n in depths if any(fixed(*best[1:], n) <= learned for best in ranked[:3]))
    best, rho, lam = ranked[0]
    choice = f"rho {rho}" + (f", lam {lam}" if lam else "")
    return [
        config,
        f"{learned:.1f}",
        f"{plain:.1f}",
        f"{best:.1f} ({choice})",
        str(next(matched, "over 400")),
    ]


def tightened() -> str:
    """On the problems of the `sparse` row: the shipped config, and 300 steps of a plain loop."""
    net = trained("tightened")
    B, C = net.get_buffer("B"), net.get_buffer("C")
    plain = BranchHull(B, C, learnable=True, per_split=True, tighten=True)
    optimiser = torch.optim.Adam(plain.parameters(), 0.03)
    for seed in range(1, 301):
        data = sparse_problems(B, C, 32, sparsity=5, values="gaussian", seed=seed)
        found = plain(data.y, data.t)
        optimiser.zero_grad()
        (recovery_error(found.h, found.m, data.h, data.m) + 1e-5).log().mean().backward()
        optimiser.step()
    data = sparse_problems(B, C, 512, sparsity=5, values="gaussian")
    scores = decibels(net, data), decibels(plain, data)
    return "\nTightened: {:.1f} dB; after 300 steps of Adam: {:.1f} dB".format(*scores)


def main() -> None:
    heads = [
        "Config",
        "Learned, dB",
        "Only rho and lam, dB",
        "Best fixed, dB",
        "Fixed layers to match",
    ]
    print(table(heads, [row("sparse", 0.0), row("robust", 0.03)]))
    print(tightened())


if __name__ == "__main__":
    main()
