"""Seeded problems against CVXPY: is a converged answer ever wrong, or a recovery missed?"""

import argparse
import collections
import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.optimize import linprog
from tqdm import trange

import torchbh
from benchmarks.paper.common import SUCCESS, fresh_problems
from benchmarks.reference import Array, cone_solve, on_host
from torchbh import dictionaries
from torchbh.operators import Differences, Identity, Operator

KINDS = (
    *("gaussian", "gaussian", "coherent", "low rank", "unequal", "very unequal", "repeated"),
    *("dct", "haar", "vandermonde", "convolution", "sparse", "banded"),
)


def dictionary(rng: np.random.Generator, kind: str, L: int, columns: int) -> Any:
    A, few = rng.standard_normal((L, columns)) / np.sqrt(L), min(L, columns)
    match kind:
        case "coherent":
            return 0.1 * A + rng.standard_normal((L, 1)) / np.sqrt(L)
        case "low rank":
            rank = max(1, few // 2)
            return A[:, :rank] @ rng.standard_normal((rank, columns)) / np.sqrt(rank)
        case "unequal" | "very unequal":
            return A * 10 ** (rng.uniform(-1, 1, columns) * (1.5 if kind == "unequal" else 6))
        case "repeated":
            return A[:, rng.integers(columns, size=columns)]
        case "dct":
            select, seed = rng.choice(["lowest", "random"]), int(rng.integers(2**31))
            return dictionaries.dct(L, few, select=select, seed=seed, dtype=torch.float64).numpy()
        case "haar":
            return dictionaries.wavelet(L, few, dtype=torch.float64).numpy()
        case "vandermonde":
            return np.vander(
                np.linspace(rng.choice([-1, 0]), 1, L), min(few, int(rng.integers(2, 9)))
            )
        case "convolution":
            away = np.minimum(np.arange(L), L - np.arange(L)) / rng.uniform(0.4, 1.5)
            return scipy.linalg.circulant(np.exp(-(away**2) / 2))
        case "sparse":
            kept = rng.random(A.shape) < 0.1
            kept[np.arange(L), rng.integers(columns, size=L)] = True
            return scipy.sparse.csr_array(A * kept * 3)
        case "banded":
            return scipy.sparse.diags_array(rng.normal(size=3), offsets=[-1, 0, 1], shape=(L, L))
    return A


def draw(seed: int) -> tuple[dict[str, Any], Array]:
    """A problem at unit scale, and the scales of y, B and C at which torchbh gets it."""
    rng = np.random.default_rng(seed)
    height, width = int(rng.integers(1, 7)), 2 * int(rng.integers(2, 9))
    L = height * width
    B, C = (dictionary(rng, rng.choice(KINDS), L, int(rng.integers(2, 90))) for _ in range(2))

    def sparse(size: int) -> Array:
        return rng.standard_normal(size) * (rng.permutation(size) < rng.integers(1, size // 4 + 2))

    K, style, P = B.shape[1], rng.random(), None
    w, x = B @ sparse(K), C @ sparse(C.shape[1])
    if style < 0.15:
        B, P = Identity(L), Differences(height, width, mass=rng.choice([0, 0.02, 0.02, 0.5]))
        w = rng.choice([0, 3, 3]) + sparse(L).cumsum()
    elif style < 0.25:
        P = rng.standard_normal((rng.integers(K, 2 * K), K)) / np.sqrt(K)
    elif style < 0.35:  # singular
        P = rng.standard_normal((max(1, K - rng.integers(1, 4)), K)) / np.sqrt(K)
        P = scipy.sparse.csr_array(np.diff(np.eye(K), axis=0)) if style < 0.3 else P
    w, x = (v * (abs(v) > 1e-6 * abs(v).max()) for v in (w, x))
    y, t = w * x, np.sign(w)
    y = y * (1 + rng.choice([0, 0, 0.01, 0.2]) * rng.standard_normal(L))
    y = y * np.where(rng.random(L) < rng.choice([0, 0, 0.05, 0.3]), -1, 1)
    y = y * (rng.random(L) >= rng.choice([0, 0, 0, 0.15]))
    t = t * ((y != 0) | (rng.random(L) < 0.5))
    lam = float(10 ** rng.uniform(-1.5, 2)) if rng.random() < 0.45 else None
    problem = {"y": y / (abs(y).mean() or 1), "B": B, "C": C, "t": t, "P": P, "lam": lam}
    # Powers of two round nothing.
    scales = 2 ** (rng.uniform(-1, 1, 3) * (40, 13, 13) * (rng.random() < 0.5)).round()
    return problem, np.where([False, isinstance(B, Operator), False], 1, scales)


def signs_attainable(A: Array, signs: Array, strict: Array) -> bool:
    """By linear programming. Cone solvers often cannot tell: as w -> 0 and x -> infinity, an
    infeasible program comes arbitrarily near to feasible."""
    for axis in (0, 1):
        A = A / np.linalg.norm(A, axis=axis, keepdims=True).clip(1e-300)
    free = (None, None)
    return linprog(np.zeros(A.shape[1]), -signs[:, None] * A, -1.0 * strict, bounds=free).success


def cost(problem: dict[str, Any], h: Array, m: Array) -> float:
    """The objective, once the point has been made feasible by slack or by scaling it up."""
    y, t, P, lam = (problem[name] for name in ("y", "t", "P", "lam"))
    p, q = t * (problem["B"] @ h), np.sign(y) * t * (problem["C"] @ m)
    if not (p[y != 0] > 0).all() or p.min() < -1e-7 * p.max():
        return np.inf
    p, q, size = p[y != 0], q[y != 0], abs(y[y != 0])
    total = abs(h if P is None else P @ h).sum() + abs(m).sum()
    grown = total * np.sqrt((size / (p * q)).max(initial=0)) if (q > 0).all() else np.inf
    return grown if lam is None else min(grown, total + lam * (size / p - q).clip(0).sum())


def verdict(seed: int, *, device: str = "cpu", engine: str = "auto") -> str:
    """How torchbh did on one problem. Verdicts that start with WRONG must never occur."""
    problem, scales = draw(seed)
    dtype = np.float32 if seed % 4 == 3 else np.float64
    given = dict(problem)
    for name, scale in zip("yBCtP", (*scales, 1, 1), strict=True):
        if (A := problem[name]) is not None:
            if not isinstance(A, Operator):
                A, given[name] = A.astype(dtype), (A * scale).astype(dtype)
            A = on_host(A)
            problem[name] = A.toarray() if scipy.sparse.issparse(A) else A
    given["y"] = torch.from_numpy(given["y"]).to(device)
    given["lam"] = problem["lam"] and problem["lam"] / scales[2]
    if engine == "compiled":  # which takes dense matrices alone
        given |= {k: problem[k] * scale for k, scale in zip("BC", scales[1:], strict=True)}
        given["P"] = problem["P"]
    with warnings.catch_warnings(action="ignore", category=torchbh.ConvergenceWarning):
        solution = torchbh.solve(**given, engine=engine)
    status, worth = torchbh.Status(int(solution.status)), np.sqrt(scales[0] / scales[1:].prod())

    y, B, C, t, P, lam = problem.values()
    sides = [(B, t)] + [(C, np.sign(y) * t)] * (lam is None)
    if not all(signs_attainable(A, signs, y != 0) for A, signs in sides):
        # The linear program has tolerances too. A point that is feasible settles it.
        point = on_host(solution.h) / worth, on_host(solution.m) / worth
        if not solution.converged:
            return f"infeasible, {status.name}"
        if dtype == np.float64 and cost(problem, *point) == np.inf:
            return "WRONG: converged but infeasible"
    free = np.zeros((B.shape[1], 0)) if P is None else scipy.linalg.null_space(P)
    if free.size and y.any() and signs_attainable(B @ free, t, y != 0):
        return f"{'WRONG: ' * bool(solution.converged)}infimum of 0, {status.name}"

    references = (
        cone_solve(**problem, solver=solver, equilibrate=True) for solver in ("CLARABEL", "ECOS")
    )
    if status == torchbh.Status.INFEASIBLE:
        found = any(cost(problem, one.h, one.m) < np.inf for one in references)
        return "WRONG: called infeasible" if found else "feasible only to rounding, INFEASIBLE"
    if not solution.converged:
        return f"feasible, {status.name}"
    ours, allowed = solution.objective.item() / worth, 1e-5 if dtype == np.float64 else 2e-5
    for one in references:
        if one.status == "optimal" and abs(ours - one.objective) <= allowed * ours + 1e-9:
            return "feasible, CONVERGED"
        if cost(problem, one.h, one.m) < (1 - allowed) * ours:
            return "WRONG: CVXPY has a cheaper point"
    # Rounding our point to float32 may cost more than the tolerance.
    mine = cost(problem, on_host(solution.h) / worth, on_host(solution.m) / worth)
    if dtype == np.float64 and mine > (1 + allowed) * ours:
        return "WRONG: the point is not feasible"
    return "feasible, CONVERGED where CVXPY did worse"


def boundary(device: str, engine: str, count: int = 200) -> str:
    """Near the recovery boundary, how many of the problems that ECOS recovers do we?"""
    B, C, truth = fresh_problems(60, 120, 6, count, device)
    solution = torchbh.solve(truth.y, B, C, truth.t, engine=engine)
    pairs = torch.cat([truth.h, truth.m], -1).cpu().numpy()
    ours = torch.cat([solution.h, solution.m], -1).cpu().numpy()
    answers = (cone_solve(*one, solver="ECOS") for one in zip(truth.y, B, C, truth.t, strict=True))
    theirs = np.array([np.concatenate([answer.h, answer.m]) for answer in answers])
    recovered = np.linalg.norm(theirs - pairs, axis=1) < 1e-4
    exact = np.linalg.norm(ours - pairs, axis=1) < SUCCESS
    return (
        f"L = 60, K = N = 120, S = 6: ECOS recovers {recovered.sum()} of {count} to 1e-4, "
        f"and torchbh {(recovered & exact).sum()} of those to {SUCCESS}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--engine", choices=("compiled", "tensor"), default="compiled")
    arguments = parser.parse_args()
    device = arguments.device
    seeds = collections.defaultdict(list)
    for seed in trange(
        arguments.first_seed, arguments.first_seed + arguments.problems, disable=None
    ):
        seeds[verdict(seed, device=device, engine=arguments.engine)].append(seed)
    for name, found in sorted(seeds.items()):
        print(f"{len(found):4d}  {name}", f"(seeds {found})" if len(found) <= 40 else "")
    print(boundary(device, arguments.engine))


if __name__ == "__main__":
    main()
