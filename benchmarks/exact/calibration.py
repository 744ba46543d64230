"""Blind gain calibration: beside cone solvers, and beside the linear program in `1 / w`."""

import argparse
import functools
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.optimize import linprog

import torchbh
from benchmarks.reference import Array, on_host
from benchmarks.timing import fastest, hardware, peak_growth, table, typical
from torchbh.operators import BlockDiagonal, Identity, Repeated

L, N, TOL = 64, 128, 1e-6


def draw(snapshots: int, sparsity: int = 5, seed: int = 0) -> tuple[Array, Array, Array]:
    """Y, C and the log-normal gains."""
    rng = np.random.default_rng(seed)
    C, gains = rng.standard_normal((L, N)) / L**0.5, rng.lognormal(0, 0.3, L)
    m = rng.standard_normal((snapshots, N)) * (rng.random((snapshots, N)).argsort() < sparsity)
    return gains * (m @ C.T), C, gains


def as_operators(Y: Array, C: Array, device: str = "cpu") -> dict[str, Any]:
    y = torch.from_numpy(Y.ravel()).to(device)
    return {"y": y, "B": Repeated(Identity(L), len(Y)), "C": BlockDiagonal(C, len(Y))}


def as_matrices(Y: Array, C: Array, device: str = "cpu") -> dict[str, Any]:
    B = scipy.sparse.kron(np.ones((len(Y), 1)), scipy.sparse.eye_array(L), "csr")
    C = scipy.sparse.kron(scipy.sparse.eye_array(len(Y)), C, "csr")
    return {"y": torch.from_numpy(Y.ravel()).to(device), "B": B, "C": C}


def linear_program(Y: Array, C: Array) -> Array:
    """Minimise `|m|_1` subject to `d y = C m` and `mean(d) = 1`. The gains are `1 / d`."""
    y, B, A = as_matrices(Y, C).values()
    rows = [[-B.multiply(y.numpy()[:, None]), A, -A], [np.full((1, L), 1 / L), None, None]]
    cost, rhs = np.r_[np.zeros(L), np.ones(2 * A.shape[1])], np.r_[np.zeros(Y.size), 1]
    d = linprog(cost, A_eq=scipy.sparse.block_array(rows), b_eq=rhs, method="highs-ipm").x[:L]
    return 1 / d.clip(1e-30)


def recoveries(snapshots: int, sparsity: int, trials: int = 8) -> list[object]:
    counts = np.zeros(2, int)
    for seed in range(trials):
        Y, C, gains = draw(snapshots, sparsity, seed)
        found = on_host(torchbh.solve(**as_operators(Y, C)).h), linear_program(Y, C)
        counts += [np.std(v / gains) < 1e-6 * abs(np.mean(v / gains)) for v in found]
    return [snapshots, sparsity, *counts]


def by_recover() -> str:
    """Its growth with the snapshots, and its gains under 2% noise beside `solve`'s at its best."""
    rng, errors, times = np.random.default_rng(0), [], []
    for count in (12, 120):
        problem = as_operators(*draw(count)[:2])
        times.append(typical(functools.partial(torchbh.recover, **problem), 3))
    for seed in range(5):
        Y, C, gains = draw(12, seed=seed)
        problem = as_operators(Y * (1 + 0.02 * rng.standard_normal(Y.shape)), C)
        found = [torchbh.recover(**problem).h]
        found += [torchbh.solve(**problem, lam=lam, tol=TOL).h for lam in (0.5, 1.0, 2.0)]
        errors.append([np.log(on_host(h) / gains).std() for h in found])
    ours, *others = np.median(errors, 0)
    return (
        f"recover: {times[0]:.2f} s for 12 snapshots; {times[1] / times[0]:.1f} times that for "
        f"120. Under noise its gains are off by {ours:.2%}, and solve's by {min(others):.2%}.\n"
    )


def main() -> None:
    from benchmarks.peers import fastest_peer  # the tests use this module without the peers

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="leave out the table of recoveries")
    arguments = parser.parse_args()
    device = arguments.device
    print(hardware(device))

    def run(problem: dict[str, Any]) -> torchbh.Solution:
        return torchbh.solve(**problem, tol=TOL)

    forms = {form: form(*draw(12)[:2], device) for form in (as_matrices, as_operators)}
    peer = fastest_peer([forms[as_matrices]], on_host(run(forms[as_matrices]).objective)[None])
    for form, problem in forms.items():
        ours = typical(functools.partial(run, problem), 7)
        print(
            f"12 snapshots {form.__name__}: {ours:.3f} s; "
            f"{peer.name} {peer.seconds / ours:.1f} times that"
        )
        many = fastest(functools.partial(run, form(*draw(120)[:2], device)), 2)
        print(f"120 snapshots take {many / ours:.1f} times as long")
    setup = "import torchbh; from benchmarks.exact.calibration import as_operators, draw"
    work = f"assert torchbh.solve(**as_operators(*draw(1000)[:2], {device!r}), tol={TOL}).converged"
    print(f"1,000 snapshots take {peak_growth(setup, work) / 1e9:.2f} GB\n", flush=True)

    print(by_recover(), flush=True)
    if arguments.quick:
        return
    rows = [recoveries(n, S) for S in (5, 10) for n in (2, 4, 8, 16)]
    print(table(["Snapshots", "Non-zeros", "`solve`, of 8", "Linear program"], rows))


if __name__ == "__main__":
    main()
