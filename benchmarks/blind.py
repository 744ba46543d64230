"""`recover` with no signs and on complex values, beside two non-convex methods of the field."""

import argparse
import collections
import functools
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchbh
from benchmarks.timing import fastest, hardware, peak_growth, table
from torchbh.admm import guess
from torchbh.dictionaries import gaussian
from torchbh.operators import BlockDiagonal, Fourier, Identity, Operator, Repeated, as_matrix
from torchbh.priors import Dense
from torchbh.synthetic import calibration_problems, recovery_error, sparse_problems
from torchbh.synthetic.sparse import SparseProblems

F64, C128 = torch.float64, torch.complex128
SEED = 70_000  # the schedules and the starts were chosen on lower ones
EXACT, NEAR = 1e-8, 1e-2  # what counts as recovered for us, and for the peers
DENSE = Dense(), Dense()


def wirtinger_descent(y: Tensor, B: Tensor, C: Tensor, steps: int = 3000) -> tuple[Tensor, Tensor]:
    """Li, Ling, Strohmer and Wei (2019), from our spectral start, with a backtracking line search
    and the two norms kept equal."""
    t = guess.from_leading_pair(y, B, C)
    h, m = (t * y.abs().sqrt()) @ B.conj(), (t.conj() * y.sgn() * y.abs().sqrt()) @ C.conj()
    rate = torch.ones_like(y.real[:, :1])
    for _ in range(steps):
        c = (m.norm(dim=-1, keepdim=True) / h.norm(dim=-1, keepdim=True)).sqrt()
        h, m = h * c, m / c
        w, x = h @ B.T, m @ C.T
        residual = w * x - y
        dh, dm = (residual * x.conj()) @ B.conj(), (residual * w.conj()) @ C.conj()
        rates = rate * y.real.new_tensor([2, 1, 0.5, 0.1])[:, None, None]
        costs = ((w - rates * (dh @ B.T)) * (x - rates * (dm @ C.T)) - y).abs().square().sum(-1)
        rate = rates.take_along_dim(costs.argmin(0)[None, :, None], 0)[0]
        h, m = h - rate * dh, m - rate * dm
    return h, m


def power_iteration(Y: Tensor, atoms: Tensor, kept: int, alpha: float, steps: int = 1500) -> Tensor:
    """Li, Lee and Bresler (2018): the least eigenvector of `|atoms X - diag(d) Y|^2`, with each
    snapshot cut to its `kept` largest entries, from our start. Returns the gains, `1 / d`."""
    lengths = Y.norm(dim=1, keepdim=True)
    d = guess.from_snapshots(Y.flatten(1), atoms)[:, None, : len(atoms)].conj()
    Y = Y / lengths * alpha
    X, largest = (d * Y) @ atoms.conj(), torch.linalg.matrix_norm(atoms, 2) ** 2 + alpha**2
    for _ in range(steps):
        X = X * (X.abs() >= X.abs().topk(kept).values[..., -1:])
        size = (X.abs().square().sum((1, 2), True) + d.abs().square().sum(2, True)).sqrt()
        X, d = X / size, d / size
        residual = X @ atoms.T - d * Y
        X, d = (
            X - residual @ atoms.conj() / largest,
            d + (residual * Y.conj()).sum(1, True) / largest,
        )
    return (lengths / d)[:, 0]


def share(found: Tensor) -> str:
    return f"{found.double().mean():.0%}"


def ours(data: SparseProblems, B: Any, C: Any, **options: Any) -> str:
    fit = torchbh.recover(data.y, B, C, "unknown", **options)
    return share(fit.trusted & (recovery_error(fit.h, fit.m, data.h, data.m) < EXACT))


def channels(count: int, seed: int, L: int = 200, many: int = 50) -> SparseProblems:
    """With the filter's largest tap first, as `recover` gives it."""
    rng = np.random.default_rng(seed)
    taps = np.stack([np.roll(v, -np.abs(v).argmax()) for v in rng.standard_normal((count, L))])
    m = torch.tensor(rng.standard_normal((count, many, L)) * (rng.random((count, many, L)) < 0.25))
    h = torch.fft.fft(torch.tensor(taps))
    y = (h[:, None] * torch.fft.fft(m, norm="ortho")).flatten(1)
    return SparseProblems(y, h.sgn().tile(many), h, m.flatten(1).to(C128))


def best_power_iteration(data: SparseProblems, atoms: Tensor, used: int, steps: int) -> str:
    """Up to a shift, if the atoms are those of the DFT."""
    Y, found = data.y.unflatten(-1, (-1, len(atoms))), []
    for kept, alpha in itertools.product((used + used // 5, 2 * used), (0.5, 1.5)):
        ratio = (
            power_iteration(Y.to(torch.complex64), atoms.to(torch.complex64), kept, alpha, steps)
            / data.h
        )
        energy = torch.fft.fft(ratio).abs().square()
        found.append(1 - energy.amax(-1) / energy.sum(-1) < NEAR**2)
    return share(max(found, key=torch.sum))


def recoveries() -> Iterator[list[str]]:
    B, C = (gaussian(100, 100, seed=SEED + i, dtype=F64) for i in (0, 1))
    for values in ("gaussian", "signs"):
        data = sparse_problems(B, C, 200, sparsity=5, values=values, seed=SEED)
        yield [f"Real and sparse, {values}", ours(data, B, C), ""]
    for L in (125, 115):
        C = gaussian(L, 50, seed=SEED, dtype=C128)
        B = as_matrix(Fourier(L, 50), C)
        data = sparse_problems(B, C, 60, sparsity=None, values="gaussian", seed=SEED)
        peer = recovery_error(*wirtinger_descent(data.y, B, C), data.h, data.m) < NEAR
        yield [f"Complex subspaces, L = {L}", ours(data, B, C, priors=DENSE), share(peer)]
    atoms = gaussian(64, 128, seed=SEED, dtype=C128)
    data = calibration_problems(atoms, 40, snapshots=8, sparsity=5, signs="unknown", seed=SEED)
    maps = Repeated(Identity(64), 8), BlockDiagonal(atoms, 8)
    yield ["64 sensors", ours(data, *maps), best_power_iteration(data, atoms, 5, 1500)]
    data, maps = channels(10, SEED), (Repeated(Identity(200), 50), BlockDiagonal(Fourier(200), 50))
    peer_share = best_power_iteration(data, as_matrix(Fourier(200), atoms), 50, 400)
    yield ["50 channels", ours(data, *maps), peer_share]


def responses(path: Path, N: int = 64) -> str:
    taps = torch.from_numpy(np.load(path)).to(C128)
    L, generator = 2 * (taps.shape[1] + N), torch.Generator().manual_seed(SEED)
    B, C = (
        Fourier(L, taps.shape[1]),
        torch.fft.fft(gaussian(L, N, seed=SEED, dtype=F64), dim=0, norm="ortho"),
    )
    message = torch.randn(len(taps), N, generator=generator, dtype=F64).sign().to(C128)
    y = B(taps) * (message @ C.T)
    y = y + 0.01 * y.std(-1, keepdim=True) * torch.randn(y.shape, generator=generator, dtype=C128)
    fit = torchbh.recover(y, B, C, priors=DENSE)
    errors = recovery_error(fit.h, fit.m, taps, message)
    peer = recovery_error(*wirtinger_descent(y, as_matrix(B, y), C), taps, message)
    return (
        f"Measured responses: median {errors.median():.2%}, worst {errors.max():.2%}, "
        f"{share(fit.trusted)} trusted; descent {peer.median():.2%}, worst {peer.max():.2%}"
    )


def varied(seed: int, count: int = 30) -> tuple[SparseProblems, dict[str, Any], float]:
    """A batch of any kind, what `recover` is told, and its noise. A third have too few rows."""
    rng = np.random.default_rng([seed, 2])
    dtype, hopeless = (F64, C128)[rng.integers(2)], seed % 3 == 0
    noise, kind = (
        float(rng.choice([0, 0, 0.003, 0.03])),
        rng.choice(["sparse", "dense", "snapshots"]),
    )
    if kind == "snapshots":
        sensors, snapshots = (
            int(rng.integers(16, 33)),
            int(rng.integers(2, 4) if hopeless else rng.integers(6, 12)),
        )
        atoms = gaussian(sensors, int(sensors * rng.uniform(1, 2)), seed=seed, dtype=dtype)
        used = sensors // (3 if hopeless else 10)
        data = calibration_problems(
            atoms,
            count,
            snapshots=snapshots,
            sparsity=used,
            signs="unknown",
            noise=noise,
            seed=seed,
        )
        return (
            data,
            {"B": Repeated(Identity(sensors), snapshots), "C": BlockDiagonal(atoms, snapshots)},
            noise,
        )
    K, N = (int(v) for v in rng.integers(*((6, 25) if kind == "dense" else (25, 70)), 2))
    S = None if kind == "dense" else int(rng.integers(2, 6))
    entries, (least, most) = (
        (K + N if S is None else 2 * S),
        ((0.6, 1.0) if hopeless else (1.3, 4.0)),
    )
    L = max(K, N, 8) if S is None else 8
    L = max(
        L,
        round(entries * rng.uniform(least, most) * (1 if S is None else 2.5 + 2 * (not hopeless))),
    )
    B, C = gaussian(L, K, seed=seed, dtype=dtype), gaussian(L, N, seed=seed + SEED, dtype=dtype)
    if dtype == C128 and S is None and rng.random() < 0.5:
        B = as_matrix(Fourier(L, K), C)
    data = sparse_problems(
        B,
        C,
        count,
        sparsity=S,
        values=str(rng.choice(["signs", "gaussian"])),
        noise=noise,
        seed=seed,
    )
    return data, {"B": B, "C": C, "priors": DENSE if S is None else None}, noise


def verdicts(problems: int = 3000, first: int = SEED) -> str:
    counts: collections.Counter[str] = collections.Counter()
    for seed in range(first, first + problems // 30):
        data, given, noise = varied(seed)
        fit = torchbh.recover(data.y, t="unknown", **given)
        errors = recovery_error(fit.h, fit.m, data.h, data.m)
        wrong = fit.trusted & ~(errors <= (3 * fit.error if noise else EXACT))
        tally = {
            "All": errors,
            "Off by over 0.1": errors[~(errors < 0.1)],
            "Trusted": errors[fit.trusted],
        }
        counts.update(
            {name: len(v) for name, v in (tally | {"Trusted and wrong": errors[wrong]}).items()}
        )
    return table(list(counts), [list(counts.values())])


class Coded(Operator):
    """A message of N symbols, spread over L frequencies with random phases."""

    turns: Tensor

    def __init__(self, L: int, N: int) -> None:
        super().__init__(L, N)
        self.spread, generator = Fourier(L, N), torch.Generator().manual_seed(SEED)
        self.register_buffer(
            "turns", torch.randn(2, L, generator=generator, dtype=torch.complex64).sgn()
        )

    def forward(self, z: Tensor) -> Tensor:
        return torch.fft.fft(self.spread(z) * self.turns[0], norm="ortho") * self.turns[1]

    def adjoint(self, u: Tensor) -> Tensor:
        return self.spread.adjoint(
            torch.fft.ifft(u * self.turns[1].conj(), norm="ortho") * self.turns[0].conj()
        )

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        return rhs / (1 + shift)


@torch.no_grad()
def long_signal(L: int) -> float:
    """The error of the layers, with K = N = L / 4."""
    B, C = Fourier(L, L // 4), Coded(L, L // 4)
    h, m = torch.randn(2, L // 4, dtype=torch.complex64, generator=torch.Generator().manual_seed(L))
    net = torchbh.BranchHull.tuned(B, C, signs="unknown", priors=DENSE)
    net.num_layers = 400
    found = net(B(h) * C(m))
    return float(recovery_error(found.h, found.m, h, m))


def long_signals() -> str:
    short, long = (fastest(functools.partial(long_signal, L), 2) for L in (6_554, 65_536))
    memory = peak_growth("from benchmarks.blind import long_signal", "long_signal(65_536)") / 1e9
    return (
        f"L = 65,536: error {long_signal(65_536):.0e}, {long:.1f} s, {memory:.2f} GB; "
        f"{long / short:.1f} times as long as a tenth of it"
    )


def wider(L: int = 200, count: int = 8) -> str:
    """Ten times K and N, with five entries in each signal."""
    rows = []
    for dtype in (F64, C128):
        seconds, found = [], []
        for columns in (200, 2000):
            B, C = (gaussian(L, columns, seed=SEED + i, dtype=dtype) for i in (0, 1))
            data = sparse_problems(B, C, count, sparsity=5, values="gaussian", seed=SEED)
            found.append(ours(data, B, C))
            seconds.append(fastest(functools.partial(ours, data, B, C), 1))
        rows.append([dtype, *found, f"{seconds[1] / seconds[0]:.1f}"])
    return table(["Values", "Recovered at K = N = 200", "At 2,000", "Time grows by"], rows)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["long", "wider", "recoveries", "verdicts"])
    parser.add_argument("--responses", type=Path, help="a .npy file of measured filters, in rows")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchbh.ConvergenceWarning)
    parts: dict[str, Any] = {
        "long": long_signals,
        "wider": wider,
        "recoveries": lambda: table(["Problems", "`recover`", "Peer"], list(recoveries())),
        "verdicts": verdicts,
    }
    print(hardware(), responses(arguments.responses) if arguments.responses else "", sep="\n")
    for name in arguments.parts:
        print("", parts[name](), sep="\n", flush=True)


if __name__ == "__main__":
    main()
