"""The phase portrait by `recover`, beside its parts and a non-convex rival."""

import itertools
import warnings

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import ndimage
from torch import Tensor
from tqdm import tqdm

import torchbh
from benchmarks.paper import common
from benchmarks.paper.phase_portrait import TRIALS, grid
from benchmarks.timing import table
from torchbh.synthetic import recovery_error

METHODS = {  # the error that counts as recovered, and the colour
    "recover": (1e-10, "magenta"),
    "recover with no signs": (1e-8, "cyan"),
    "BranchHull.tuned": (1e-3, "limegreen"),
    "The convex optimum": (1e-10, "dodgerblue"),
    "Sparse power factorisation": (1e-3, "orange"),
}


def sparse_power_factorisation(y: Tensor, B: Tensor, C: Tensor, S: int) -> tuple[Tensor, Tensor]:
    """Lee, Wu and Bresler (2018): from a thresholded singular vector, h and m in turn by hard
    thresholding pursuit. It is told the sparsity, and has no use for the signs."""

    def largest(values: Tensor, dim: int = -1) -> Tensor:
        return torch.zeros_like(values).scatter(dim, values.abs().topk(S, dim).indices, 1)

    def pursuit(A: Tensor, z: Tensor) -> Tensor:
        step = 1 / A.square().sum(-2).mean(-1, keepdim=True).clamp(min=1e-300)
        for _ in range(8):
            guess = z + step * (A.mT @ (y[..., None] - A @ z[..., None]))[..., 0]
            support = guess.abs().topk(S).indices
            columns = A.take_along_dim(support[:, None], -1)
            fit = torch.linalg.lstsq(columns, y[..., None], driver="gelsd").solution[..., 0]
            z = torch.zeros_like(z).scatter(-1, support, fit)
        return z

    lifted = B.mT @ (y[..., None] * C)
    lifted = lifted * largest((lifted * largest(lifted)).norm(dim=-1))[..., None]
    lifted = lifted * largest(lifted.norm(dim=-2))[:, None]
    h, m = torch.zeros_like(B[:, 0]), torch.linalg.svd(lifted).Vh[:, 0]
    for _ in range(30):
        h = pursuit((C @ m[..., None]) * B, h)
        m = pursuit((B @ h[..., None]) * C, m)
    return h, m


@torch.no_grad()
def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    Ls, Ns = (range(28, 77, 24), range(20, 61, 40)) if arguments.quick else grid(quick=False)
    counts, misled = np.zeros((len(METHODS), len(Ns), len(Ls)), int), np.zeros(2, int)
    warnings.simplefilter("ignore", torchbh.ConvergenceWarning)
    for (row, N), (column, L) in tqdm(
        list(itertools.product(enumerate(Ns), list(enumerate(Ls))[::-1]))
    ):
        B, C, truth = common.fresh_problems(L, N, N // 20, TRIALS, arguments.device)
        tuned = torchbh.BranchHull.tuned(B, C)(truth.y, truth.t)
        exact = torchbh.solve(truth.y, B, C, truth.t)
        rival = sparse_power_factorisation(truth.y.cpu(), B.cpu(), C.cpu(), N // 20)
        fit = torchbh.recover(truth.y, B, C, truth.t)
        # A search in vain is slow. Below two sizes where it found nothing, it counts as failed.
        tried = column + 2 >= len(Ls) or bool(counts[1, row, column + 1 : column + 3].any())
        blind = torchbh.recover(truth.y * tried, B, C, "unknown")
        errors = [
            recovery_error(h.cpu(), m.cpu(), truth.h.cpu(), truth.m.cpu())
            for h, m in [
                (fit.h, fit.m),
                (blind.h, blind.m),
                (tuned.h, tuned.m),
                (exact.h, exact.m),
                rival,
            ]
        ]
        for method, (close, _) in enumerate(METHODS.values()):
            counts[method, row, column] = (
                (errors[method] < close) & (blind.trusted.cpu() | (method != 1))
            ).sum()
        misled += [
            int((v.trusted.cpu() & (e > 1e-6)).sum())
            for v, e in zip((fit, blind), errors, strict=False)
        ]

    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    axes = figure.subplots()
    mesh = axes.pcolormesh(Ls, Ns, counts[0] / TRIALS, cmap="gray", vmin=0, vmax=1)
    for (name, (_, colour)), found in zip(METHODS.items(), counts, strict=True):
        axes.contour(Ls, Ns, ndimage.gaussian_filter(found / TRIALS, 0.8), [0.5], colors=colour)
        axes.plot([], [], colour, label=f"{name}: half recovered")
    line = [torchbh.sample_bound(N // 20, N // 20, N, N) for N in Ns]
    axes.plot(line, Ns, "r--", label=r"The paper's $0.25\,(S_1 + S_2) \log^2(K + N)$")
    axes.set(xlabel="measurements L", ylabel="K = N = 20 S", xlim=(Ls[0] - 2, Ls[-1] + 2))
    figure.legend(loc="outside lower center", ncols=2, fontsize=8, frameon=False)
    figure.colorbar(mesh, label="share that recover finds to 1e-10")
    figure.savefig(path := arguments.output / "beyond.png", dpi=110)
    print(table(list(METHODS), [counts.sum((1, 2))]))
    print(f"of {counts[0].size * TRIALS}; trusted and wrong: {misled}; wrote {path}")


if __name__ == "__main__":
    main()
