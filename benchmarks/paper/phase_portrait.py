"""The paper's phase portrait: successes out of 10 for each L and N, with S = N / 20."""

import itertools
import time

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks.paper import common
from benchmarks.reference import cone_solve
from benchmarks.timing import hardware
from torchbh import sample_bound

TRIALS = 10


def grid(*, quick: bool) -> tuple[range, range]:
    """The values of L and of N."""
    return (
        (range(12, 77, 16), range(20, 141, 40)) if quick else (range(4, 141, 4), range(20, 301, 20))
    )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--ecos", type=int, default=0, metavar="TRIALS", help="time ECOS on this many in each cell"
    )
    arguments = parser.parse_args()
    Ls, Ns = grid(quick=arguments.quick)
    counts, ours, theirs = np.zeros((len(Ls), len(Ns)), int), 0.0, 0.0
    for (row, L), (column, N) in tqdm(
        list(itertools.product(enumerate(Ls), enumerate(Ns))), unit="cell"
    ):
        B, C, truth = common.fresh_problems(L, N, N // 20, TRIALS, arguments.device)
        start = time.perf_counter()
        counts[row, column] = common.successes(B, C, truth)
        ours += time.perf_counter() - start
        for i in range(arguments.ecos):
            seconds = cone_solve(truth.y[i], B[i], C[i], truth.t[i], solver="ECOS").seconds
            theirs += seconds * TRIALS / arguments.ecos

    header = ",".join(["L", *(f"N={N}" for N in Ns)])
    path = arguments.output / "phase-portrait.csv"
    np.savetxt(path, np.column_stack([Ls, counts]), "%d", ",", header=header, comments="")
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    mesh = axes.pcolormesh(Ls, Ns, counts.T / TRIALS, cmap="gray", vmin=0, vmax=1)
    line = [sample_bound(N // 20, N // 20, N, N) for N in Ns]
    axes.plot(line, Ns, "r", label=r"$L = 0.25\,(S_1 + S_2) \log^2(K + N)$")
    axes.set(xlabel="measurements L", ylabel="K = N = 20 S", xlim=(Ls[0] - 2, Ls[-1] + 2))
    axes.legend(loc="upper left")
    figure.colorbar(mesh, label="share recovered to 1e-10")
    figure.savefig(path.with_suffix(".png"))

    print(
        f"{counts.sum()} of {counts.size * TRIALS} recovered in {ours:.0f} s; wrote {path} and .png"
    )
    if theirs:
        print(f"ECOS: {theirs:.0f} s, ratio {theirs / ours:.1f} ({hardware(arguments.device)})")


if __name__ == "__main__":
    main()
