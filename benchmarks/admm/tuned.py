"""`BranchHull.tuned` beside the exact solver: with noise, and on what it was not trained on."""

import warnings
from typing import Any

import torch
from torch import Tensor

import torchbh
from benchmarks.timing import table
from torchbh.dictionaries import dct, gaussian, wavelet
from torchbh.synthetic.sparse import SparseProblems, recovery_error, sparse_problems

COUNT = 128


def errors(found: torchbh.Solution, truth: SparseProblems) -> Tensor:
    return recovery_error(found.h, found.m, truth.h, truth.m)


def on_true_support(B: Tensor, C: Tensor, truth: SparseProblems, weights: Tensor) -> Tensor:
    """The error of alternating least squares from the truth, told where the entries are."""

    def fit(A: Tensor, like: Tensor, gain: Tensor) -> Tensor:
        rows = (weights * gain)[..., None] * A * (like != 0)[:, None]
        return (rows.pinverse() @ (weights * truth.y)[..., None])[..., 0]

    m = truth.m
    for _ in range(5):
        h = fit(B, truth.h, m @ C.T)
        m = fit(C, truth.m, h @ B.T)
    return recovery_error(h, m, truth.h, truth.m)


def noisy() -> str:
    B, C = (gaussian(200, 100, seed=seed, dtype=torch.float64) for seed in (0, 1))
    rows = []
    for name, noise, flipped in (("3% noise", 0.03, 0), ("10% of signs flipped", 0, 0.1)):
        data = sparse_problems(
            B, C, COUNT, sparsity=5, values="gaussian", noise=noise, flipped=flipped
        )
        tuned = errors(torchbh.BranchHull.tuned(B, C, 0.5)(data.y, data.t), data).median()
        exact, lam = min(
            (errors(torchbh.solve(data.y, B, C, data.t, lam=lam), data).median().item(), lam)
            for lam in (0.3, 0.5, 0.7, 1, 2)
        )
        # The noise is in proportion to each entry, so the best weights are the reciprocals.
        oracles = (on_true_support(B, C, data, data.y.abs() ** -n).median() for n in (0, 1))
        rows.append([name, f"{tuned:.2g}", f"{exact:.2g} ({lam})", *(f"{v:.2g}" for v in oracles)])
    heads = ["L = 200, median error", "Tuned", "Exact (best lam)", "Least squares", "Weighted"]
    return table(heads, rows)


def elsewhere() -> str:
    B, C, wide, other = (gaussian(L, 100, seed=i) for i, L in enumerate((64, 64, 256, 256)))
    uneven = 10 ** torch.linspace(-1, 1, 100)
    cases: dict[str, Any] = {
        "Gaussian, 64 x 100": (B, C, 5),
        "Columns of length 0.01": (0.01 * B, 0.01 * C, 5),
        "Of length 100 in B, 0.01 in C": (100 * B, 0.01 * C, 5),
        "Of lengths from 0.1 to 10 in B": (B * uneven, C, 5),
        "Sparsity 1": (B[:16], C[:16], 1),
        "Sparsity 30, 256 x 100": (wide, other, 30),
        "DCT and Gaussian": (dct(64, 64), C, 5),
        "Two sets of random DCT atoms": (
            *(dct(128, 60, select="random", seed=v) for v in (0, 1)),
            5,
        ),
        "Haar and Gaussian": (wavelet(64, 32, name="haar"), C, 5),
        "Daubechies 4 and DCT": (wavelet(128, 32, name="db4"), dct(128, 32), 5),
    }
    rows = []
    for name, (B, C, sparsity) in cases.items():
        B, C = B.double(), C.double()
        data = sparse_problems(B, C, COUNT, sparsity=sparsity, values="gaussian")
        found = torchbh.BranchHull.tuned(B, C)(data.y, data.t), torchbh.solve(data.y, B, C, data.t)
        rows.append([name, *(f"{(errors(v, data) < 1e-3).double().mean():.0%}" for v in found)])
    return table(["Recovered to 1e-3", "Tuned", "Exact"], rows)


@torch.no_grad()
def main() -> None:
    warnings.simplefilter("ignore", torchbh.ConvergenceWarning)
    print(noisy(), elsewhere(), sep="\n\n")


if __name__ == "__main__":
    main()
