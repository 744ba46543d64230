"""`torchbh.recover` beside `solve` at its best lam and `tuned`, and how far its verdict holds."""

import argparse
import collections
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

import torchbh
from benchmarks.timing import hardware, table, typical
from torchbh.dictionaries import dct, wavelet
from torchbh.synthetic import recovery_error

TUNING_SEEDS = 40_000  # the rule for `trusted` was fixed on seeds below this


class Case(NamedTuple):
    y: Tensor
    B: Tensor
    C: Tensor
    t: Tensor
    h: Tensor
    m: Tensor

    def errors(self, found: torchbh.Solution | torchbh.Recovery) -> Tensor:
        return recovery_error(found.h, found.m, self.h, self.m)


def dictionary(rng: Generator, kind: str, L: int, columns: int) -> np.ndarray:
    A, few, seed = (
        rng.standard_normal((L, columns)) / L**0.5,
        min(L, columns),
        int(rng.integers(2**31)),
    )
    if kind.startswith("correlated"):
        share = float(kind.split()[1])
        for k in range(1, columns):
            A[:, k] = share * A[:, k - 1] + (1 - share**2) ** 0.5 * A[:, k]
    match kind:
        case "unequal":
            return A * 10 ** rng.uniform(-1.5, 1.5, columns)
        case "repeated":
            return A[:, rng.integers(columns, size=columns)]
        case "signs":
            return np.sign(A) / L**0.5
        case "dct" | "random dct":
            select = "lowest" if kind == "dct" else "random"
            return dct(L, few, select=select, seed=seed, dtype=torch.float64).numpy()
        case "haar" | "db4":
            return wavelet(L, few, name=kind, dtype=torch.float64).numpy()
    return A


def draw(
    seed: int,
    count: int,
    L: int = 100,
    columns: int = 100,
    S: int = 5,
    kinds: tuple[str, str] = ("gaussian", "gaussian"),
    *,
    values: str = "gaussian",
    added: float = 0,
    proportional: float = 0,
    wrong_y: float = 0,
    wrong_t: float = 0,
) -> Case:
    rng = np.random.default_rng(seed)
    B, C = (dictionary(rng, kind, L, columns) for kind in kinds)

    def some(size: int, chosen: int) -> np.ndarray:
        return rng.random((count, size)).argsort() < chosen

    def sparse(size: int) -> np.ndarray:
        v, decades = rng.standard_normal((count, size)), 2 * (values == "decades")
        v = v if values == "gaussian" else np.sign(v) * 10 ** -rng.uniform(0, decades, v.shape)
        return v * some(size, S)

    h, m = sparse(B.shape[1]), sparse(C.shape[1])
    y, t = (h @ B.T) * (m @ C.T), np.sign(h @ B.T)
    y = y * (1 + proportional * rng.standard_normal(y.shape))
    y = y + added * np.sqrt((y * y).mean(-1, keepdims=True)) * rng.standard_normal(y.shape)
    y, t = (np.where(some(L, round(p * L)), -v, v) for v, p in ((y, wrong_y), (t, wrong_t)))
    return Case(*map(torch.from_numpy, (y, B, C, t, h, m)))


def least_squares(case: Case, weights: Tensor) -> Tensor:
    """The error of Gauss-Newton from the truth, told where the entries are."""
    h, m = case.h, case.m
    for _ in range(6):
        w, x = h @ case.B.T, m @ case.C.T
        J = torch.cat([x[..., None] * case.B, w[..., None] * case.C], -1)
        J = J * weights[..., None] * (torch.cat([case.h, case.m], -1) != 0)[:, None]
        step = (J.pinverse(1e-12) @ (weights * (case.y - w * x))[..., None])[..., 0]
        h, m = h + step[:, : h.shape[1]], m + step[:, h.shape[1] :]
    return recovery_error(h, m, case.h, case.m)


def rivals(case: Case) -> tuple[list[Tensor], list[Tensor]]:
    """The errors of `solve` and of `tuned`, at several lam."""
    y, B, C, t = case[:4]
    exact = [torchbh.solve(y, B, C, t, lam=lam) for lam in (None, 0.3, 0.5, 1, 2)]
    tuned = [torchbh.BranchHull.tuned(B, C, lam)(y, t) for lam in (None, 0.5)]
    return [case.errors(v).nan_to_num(1) for v in exact], [case.errors(v) for v in tuned]


def clean(seed: int, count: int) -> str:
    rows = []
    for name, case in {
        "Few measurements, L = 56": draw(seed, count, L=56),
        "Column lengths over 3 decades": draw(seed, count, kinds=("unequal",) * 2),
        "Neighbouring columns correlated at 0.9": draw(seed, count, kinds=("correlated 0.9",) * 2),
        "At 0.99": draw(seed, count, kinds=("correlated 0.99",) * 2),
        "6% of y's signs wrong": draw(seed, count, wrong_y=0.06),
        "3% of t's signs wrong": draw(seed, count, wrong_t=0.03),
    }.items():
        fit = torchbh.recover(*case[:4])
        shares = [(fit.trusted & (case.errors(fit) < 1e-9)).double().mean()]
        shares += [max((v < 1e-3).double().mean() for v in one) for one in rivals(case)]
        rows.append([name, *(f"{v:.0%}" for v in shares)])
    return table(["Clean", "`recover`, to 1e-9 and trusted", "`solve`, to 1e-3", "`tuned`"], rows)


def noisy(seed: int, count: int) -> str:
    rows = []
    for kind, level in ((k, v) for k in ("added", "proportional") for v in (0.01, 0.05)):
        case = draw(seed, count, **{kind: level})  # type: ignore[arg-type]
        fit = torchbh.recover(*case[:4])
        oracle = least_squares(case, case.y.abs() ** -float(kind == "proportional")).median()
        medians = [case.errors(fit).median(), oracle]
        medians += [min(v.median() for v in one) for one in rivals(case)]
        rows.append(
            [
                f"{level:.0%}, {kind}",
                f"{fit.trusted.double().mean():.0%}",
                *(f"{v:.2g}" for v in medians),
            ]
        )
    return table(["Noise", "Trusted", "`recover`", "Least squares", "`solve`", "`tuned`"], rows)


def varied(seed: int, count: int = 20) -> tuple[Case, bool, str]:
    """A batch of any kind, whether it is noisy, and its name."""
    rng = np.random.default_rng([seed, 1])
    kinds = ["gaussian"] * 3 + ["dct", "haar", "unequal", "correlated 0.9", "repeated"]
    kinds += ["signs", "random dct", "db4"]
    L, columns = int(rng.choice([32, 64, 96, 128])), int(rng.integers(16, 150))
    S = max(1, min(columns // 2, round(L * np.exp(rng.uniform(np.log(0.025), np.log(0.25))))))
    options: dict[str, Any] = {"values": str(rng.choice(["gaussian", "signs", "decades"]))}
    faults = {str(rng.choice(["added", "proportional"])): rng.choice([0, 0, 0, 0.003, 0.01, 0.05])}
    faults[str(rng.choice(["wrong_y", "wrong_t"]))] = rng.choice([0, 0, 0, 0.03])
    pair = str(rng.choice(kinds)), str(rng.choice(kinds))
    case = draw(seed, count, L, columns, S, pair, **options, **faults)
    return (
        case,
        bool(next(iter(faults.values()))),
        f"{seed}: {L} x {columns}, S = {S}, {pair}, {options | faults}",
    )


def verdicts(first: int, problems: int) -> str:
    counts: collections.Counter[str] = collections.Counter()
    for seed in range(first, first + problems // 20):
        case, is_noisy, name = varied(seed)
        fit = torchbh.recover(*case[:4])
        errors, kind = case.errors(fit), "noisy" if is_noisy else "clean"
        wrong = errors > (3 * fit.error if is_noisy else 1e-6)
        counts[f"{kind}"] += len(errors)
        counts[f"{kind}, off by over 0.1"] += int((~(errors < 0.1)).sum())
        counts[f"{kind}, trusted"] += int(fit.trusted.sum())
        counts[f"{kind}, trusted and wrong"] += int((bad := fit.trusted & wrong).sum())
        if bad.any():
            print(
                name, *(v[bad].numpy().round(4) for v in (errors, fit.error, fit.noise)), flush=True
            )
    return table(["Problems", "Count"], sorted(counts.items()))


def speed() -> str:
    from benchmarks.exact import solver

    lines = []
    for name, noise, lam in (("clean", 0, None), ("noisy", 0.05, 1.0)):
        problem = solver.draw(256, 140, 200, 10, "cpu", noise)
        ours, peer = (
            typical(functools.partial(torchbh.recover, *problem), 3),
            solver.peer_on(problem, lam),
        )
        exact = typical(functools.partial(torchbh.solve, *problem, lam=lam), 5)
        lines.append(
            f"256 {name}: {ours:.2f} s, {ours / exact:.1f} times as long as solve; "
            f"{peer.name} {256 * peer.seconds / ours:.0f} times that"
        )
    return "\n".join(lines)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "clean", "noisy", "verdicts"])
    parser.add_argument("--seed", type=int, default=TUNING_SEEDS)
    parser.add_argument("--problems", type=int, default=3000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchbh.ConvergenceWarning)
    print(hardware())
    parts = {
        "speed": speed,
        "clean": functools.partial(clean, arguments.seed, 100),
        "noisy": functools.partial(noisy, arguments.seed, 100),
        "verdicts": functools.partial(verdicts, arguments.seed, arguments.problems),
    }
    for name in arguments.parts:
        print("", parts[name](), sep="\n", flush=True)  # type: ignore[operator]


if __name__ == "__main__":
    main()
