"""Where the l1 program recovers a sparse pair and the l2 program does not: K = N = 50, S = 3."""

from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks.paper import common
from benchmarks.timing import table


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    Ls, trials = (range(20, 261, 80), 3) if arguments.quick else (range(10, 271, 20), 20)
    shares: dict[str, list[float]] = {"l1": [], "l2": []}
    for L in tqdm(Ls):
        problems = common.fresh_problems(L, 50, 3, trials, arguments.device)
        for norm, found in shares.items():
            found.append(common.successes(*problems, norm) / trials)

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    for norm, found in shares.items():
        axes.plot(Ls, found, "o-", label=f'norm="{norm}"')
    axes.set(xlabel="measurements L", ylabel="share recovered to 1e-10", title="K = N = 50, S = 3")
    axes.legend()
    figure.savefig(arguments.output / "l1-versus-l2.png")
    print(table(["L", *map(str, Ls)], [[norm, *found] for norm, found in shares.items()]))


if __name__ == "__main__":
    main()
