"""Seeded problems against CVXPY: is a converged answer ever wrong, or a recovery missed?"""

import argparse
import collections
import warnings
from typing import Any

import numpy as np
import torch
from scipy.optimize import linprog
from tqdm import trange

import torchbh
from benchmarks.paper.common import SUCCESS, fresh_problems
from benchmarks.reference import Reference, cone_solve


def draw(seed: int) -> tuple[dict[str, Any], tuple[float, float, float]]:
    """A problem at unit scale, and the scales of y, B and C at which torchbh gets it."""
    rng = np.random.default_rng(seed)
    L, K, N = (int(rng.integers(least, 90)) for least in (4, 2, 2))

    def dictionary(columns: int) -> np.ndarray:
        A, kind = rng.standard_normal((L, columns)), rng.integers(7)
        if kind == 0:  # coherent
            A = 0.1 * A + rng.standard_normal((L, 1))
        elif kind == 1:  # rank-deficient
            rank = max(1, min(L, columns) // 2)
            A = A[:, :rank] @ rng.standard_normal((rank, columns)) / np.sqrt(rank)
        elif kind == 2:  # columns of unequal length
            A = A * 10 ** rng.uniform(-1.5, 1.5, columns)
        elif kind == 3:  # repeated columns
            A = A[:, rng.integers(columns, size=columns)]
        return A / np.sqrt(L)

    def sparse(size: int) -> np.ndarray:
        return rng.standard_normal(size) * (rng.permutation(size) < rng.integers(1, size // 4 + 2))

    B, C = dictionary(K), dictionary(N)
    w = B @ sparse(K)
    y, t = w * (C @ sparse(N)), np.sign(w)
    y = y * (1 + rng.choice([0, 0, 0.01, 0.2]) * rng.standard_normal(L))
    y = y * np.where(rng.random(L) < rng.choice([0, 0, 0.05, 0.3]), -1, 1)
    y = y * (rng.random(L) >= rng.choice([0, 0, 0, 0.15]))
    t = t * ((y != 0) | (rng.random(L) < 0.5))
    problem: dict[str, Any] = {"y": y / max(abs(y).mean(), 1e-9), "B": B, "C": C, "t": t}
    if rng.random() < 0.2:
        problem["P"] = rng.standard_normal((rng.integers(K, 2 * K), K)) / np.sqrt(K)
    problem = {name: torch.from_numpy(value) for name, value in problem.items()}
    problem["lam"] = float(10 ** rng.uniform(-1.5, 2)) if rng.random() < 0.45 else None
    scales = 10 ** (rng.uniform(-1, 1, 3) * (12, 4, 4) * (rng.random() < 0.5))
    return problem, tuple(scales)


def oracle(problem: dict[str, Any]) -> Reference:
    """Clarabel's answer, or that of ECOS if Clarabel is unsure."""
    first = cone_solve(**problem)
    if first.status in ("optimal", "infeasible"):
        return first
    second = cone_solve(**problem, solver="ECOS")
    return second if second.status in ("optimal", "infeasible") else first


def signs_attainable(problem: dict[str, Any]) -> bool:
    """Feasibility by linear programming. Cone solvers often cannot tell: as w -> 0 and
    x -> infinity, an infeasible program comes arbitrarily near to feasible."""
    y, t = problem["y"].numpy(), problem["t"].numpy()
    sides = [(problem["B"], t)] + [(problem["C"], np.sign(y) * t)] * (problem["lam"] is None)
    return all(
        linprog(
            np.zeros(A.shape[1]), -s[:, None] * A.numpy(), -1.0 * (y != 0), bounds=(None, None)
        ).success
        for A, s in sides
    )


def verdict(seed: int, *, device: str = "cpu", dtype: torch.dtype = torch.float64) -> str:
    """How torchbh did on one problem. Verdicts that start with WRONG must never occur."""
    problem, (y_scale, B_scale, C_scale) = draw(seed)
    scaled: dict[str, Any] = {
        name: value.to(device) if isinstance(value, torch.Tensor) else value
        for name, value in problem.items()
    }
    for name, scale in zip("yBC", (y_scale, B_scale, C_scale), strict=True):
        scaled[name] = (scaled[name] * scale).to(dtype)
    scaled["lam"] = problem["lam"] and problem["lam"] / C_scale
    with warnings.catch_warnings(action="ignore", category=torchbh.ConvergenceWarning):
        solution = torchbh.solve(**scaled)
    status = torchbh.Status(int(solution.status))

    if not signs_attainable(problem):
        return (
            "WRONG: converged but infeasible"
            if solution.converged
            else f"infeasible, {status.name}"
        )
    if status == torchbh.Status.INFEASIBLE:
        return "WRONG: called infeasible"
    if not solution.converged:
        return f"feasible, {status.name}"
    reference = oracle(problem)
    if reference.status != "optimal":
        return "feasible, CONVERGED where CVXPY failed"
    ours = solution.objective.item() * (B_scale * C_scale / y_scale) ** 0.5
    off = abs(ours - reference.objective) > 1e-5 * reference.objective + 1e-9
    return "WRONG: objective off" if off else "feasible, CONVERGED"


def boundary(device: str, count: int = 200) -> str:
    """Near the recovery boundary, how many of the problems that ECOS recovers do we?"""
    B, C, truth = fresh_problems(60, 120, 6, count, device)
    solution = torchbh.solve(truth.y, B, C, truth.t)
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
    parser.add_argument("--problems", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    arguments = parser.parse_args()
    device, dtype = arguments.device, getattr(torch, arguments.dtype)
    seeds = collections.defaultdict(list)
    for seed in trange(
        arguments.first_seed, arguments.first_seed + arguments.problems, disable=None
    ):
        seeds[verdict(seed, device=device, dtype=dtype)].append(seed)
    for name, found in sorted(seeds.items()):
        print(f"{len(found):4d}  {name}", f"(seeds {found})" if len(found) <= 12 else "")
    print(boundary(device))


if __name__ == "__main__":
    main()
