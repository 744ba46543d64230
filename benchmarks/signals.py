"""`recover` on real signals, and on the faults that real data have.

The folder holds ecg.npy, speech.npz, sinogram.npz and spectrum.npz; docs/benchmarks.md names their
sources. The verdict's rules were set on the first half of each, and this reports on the second.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

import torchbh
from benchmarks.recovery import draw
from benchmarks.timing import hardware, table
from torchbh.dictionaries import dct, gaussian, polynomial, wavelet
from torchbh.operators import BlockDiagonal, Identity, Repeated
from torchbh.priors import Dense, Sparse
from torchbh.synthetic import calibration_problems, recovery_error, smooth_gains

F64 = torch.float64


class Trial(NamedTuple):
    name: str
    arguments: dict[str, Any]
    h: Tensor
    m: Tensor

    def run(self) -> tuple[torchbh.Recovery, Tensor]:
        """The fit, and its true errors."""
        fit = torchbh.recover(**self.arguments)
        return fit, recovery_error(fit.h.double(), fit.m.double(), self.h, self.m)


def recordings(folder: Path, half: int) -> dict[str, np.ndarray]:
    speech, sinogram = (np.load(folder / f"{name}.npz") for name in ("speech", "sinogram"))
    speaker = ("jackson", "nicolas")[half]
    whole = {
        "ECG": np.load(folder / "ecg.npy"),
        "sinogram rows": (sinogram["counts"] / sinogram["flat"])[:, 190:446].ravel(),
        "spectrum": np.load(folder / "spectrum.npz")["flux"],
    }
    found = {name: np.array_split(v, 2)[half] for name, v in whole.items()}
    found["speech"] = np.concatenate([speech[k] for k in speech.files if speaker in k])
    return {name: v.astype(float) for name, v in found.items()}


def frames(rng: Generator, recording: np.ndarray, count: int, length: int) -> Tensor:
    starts = rng.integers(len(recording) - length, size=count)
    return torch.from_numpy(recording[starts[:, None] + np.arange(length)])


def under_a_smooth_gain(folder: Path, half: int, count: int) -> Iterator[Trial]:
    rng = np.random.default_rng([half, 1])
    for name, recording in recordings(folder, half).items():
        for L, B, atoms in (
            (256, dct(256, 6, dtype=F64), "db4"),
            (128, polynomial(128, 3, dtype=F64), "dct"),
            (128, dct(128, 3, dtype=F64), "haar"),
        ):
            C = dct(L, L, dtype=F64) if atoms == "dct" else wavelet(L, name=atoms, dtype=F64)
            x, h = (
                frames(rng, recording, count, L),
                smooth_gains(B, count, seed=int(rng.integers(2**31))),
            )
            given = {"y": h @ B.T * x, "B": B, "C": C}
            yield Trial(f"{name}, {atoms}", given, h, x @ C)
            yield Trial(
                f"{name}, {atoms}, Dense", given | {"priors": (Dense(), Sparse())}, h, x @ C
            )


def behind_a_matrix(folder: Path, half: int, count: int, L: int = 160) -> Iterator[Trial]:
    rng, B = np.random.default_rng([half, 2]), dct(L, 6, dtype=F64)
    A, atoms = gaussian(L, 256, seed=half, dtype=F64), wavelet(256, name="db4", dtype=F64)
    x, h = (
        frames(rng, recordings(folder, half)["ECG"], 4 * count, 256),
        smooth_gains(B, 4 * count, seed=int(rng.integers(2**31))),
    )
    given = {"y": h @ B.T * (x @ A.T), "B": B, "C": A @ atoms}
    yield Trial("no priors", given, h, x @ atoms)
    yield Trial("Dense", given | {"priors": (Dense(), Sparse())}, h, x @ atoms)


def as_snapshots(counts: Tensor) -> dict[str, Any]:
    angles, columns = counts.shape[-2:]
    C = BlockDiagonal(wavelet(columns, name="db2", dtype=F64), angles)
    return {"y": counts.flatten(-2), "B": Repeated(Identity(columns), angles), "C": C}


def sinogram_windows(folder: Path, half: int, count: int) -> Iterator[Trial]:
    rng, stored = np.random.default_rng([half, 3]), np.load(folder / "sinogram.npz")
    counts, flat = (torch.from_numpy(stored[name]).double() for name in ("counts", "flat"))
    for angles, stride, width in ((8, 1, 64), (12, 7, 32)):
        first = rng.integers(90 - angles * stride, size=count) + 90 * half
        columns = torch.from_numpy(rng.integers(640 - width, size=(count, 1)) + np.arange(width))
        rows = torch.from_numpy(first[:, None] + stride * np.arange(angles))
        window, h = counts[rows[..., None], columns[:, None]], flat[columns]
        given = as_snapshots(window)
        m = given["C"].adjoint((window / h[:, None]).flatten(1))
        for prior in (None, Dense(centre=1.0), Dense(0.025, centre=1.0)):
            yield Trial(
                f"{angles} x {width}, {prior}",
                given | {"priors": prior and (prior, Sparse())},
                h,
                m,
            )


def faults(_: Path, half: int, count: int) -> Iterator[Trial]:
    """Other factorisations, overlapping peaks, coloured noise, clipping and an offset."""
    rng, count = np.random.default_rng([half, 4]), 2 * count

    def normal(*shape: int) -> Tensor:
        return torch.from_numpy(rng.standard_normal(shape))

    def sparse(size: int, used: int = 5) -> Tensor:
        return normal(count, size) * (normal(count, size).argsort() < used)

    def trial(
        name: str, B: Tensor, C: Tensor, m: Tensor, spoil: Callable[[Tensor], Tensor]
    ) -> Trial:
        h = smooth_gains(B, count, seed=int(rng.integers(2**31)))
        return Trial(name, {"y": spoil(h @ B.T * (m @ C.T)), "B": B, "C": C}, h, m)

    def rms(y: Tensor) -> Tensor:
        return y.square().mean(-1, keepdim=True).sqrt()

    def white(level: float) -> Callable[[Tensor], Tensor]:
        return lambda y: y + level * rms(y) * normal(*y.shape)

    def coloured(width: float, level: float) -> Callable[[Tensor], Tensor]:
        def spoil(y: Tensor) -> Tensor:
            noise = torch.from_numpy(gaussian_filter1d(rng.standard_normal(y.shape), width))
            return y + level * rms(y) * noise / rms(noise)

        return spoil

    def clipped(y: Tensor) -> Tensor:
        limit = y.abs().quantile(0.8, -1, keepdim=True)
        return y.clamp(-limit, limit)

    cosines, cubic = dct(100, 100, dtype=F64), polynomial(200, 3, dtype=F64)
    for level in (0, 0.003):
        yield trial(
            f"cosines, {level}", cosines[:, :4], cosines[:, :7], normal(count, 7), white(level)
        )
        yield trial(
            f"polynomials, {level}",
            cubic,
            polynomial(200, 5, dtype=F64),
            normal(count, 6),
            white(level),
        )
    for width in (3, 5, 8):
        peaks = (
            -((torch.arange(200.0)[:, None] - 4 * torch.arange(50)) / width).square() / 2
        ).exp()
        yield trial(f"peaks of width {width}", cubic, peaks.double(), sparse(50).abs(), white(0.01))
    for width, level in ((1, 0.05), (3, 0.02), (3, 0.1), (10, 0.05)):
        yield trial(
            f"coloured noise, {width}, {level}",
            cosines[:, :4],
            cosines,
            sparse(100),
            coloured(width, level),
        )
    spoilers = {
        "clipped": clipped,
        "offset": lambda y: y + 0.1 * rms(y),
        "coloured": coloured(3, 0.05),
    }
    for name, spoil in spoilers.items():
        yield trial(f"{name}, cosines", cosines[:, :4], cosines, sparse(100), spoil)
        for kinds in (
            ("gaussian", "gaussian"),
            ("dct", "gaussian"),
            ("dct", "db4"),
            ("haar", "dct"),
        ):
            case = draw(int(rng.integers(2**31)), count, 96, 48, 4, kinds)
            given = {"y": spoil(case.y), "B": case.B, "C": case.C, "t": case.t}
            yield Trial(f"{name}, {kinds}", given, case.h, case.m)


def roundings(_: Path, half: int, count: int) -> Iterator[Trial]:
    case = draw(50_000 + half, 12 * count, 80, 48, 4)
    given = dict(zip("yBCt", case[:4], strict=True))
    for bits in (8, 6):
        unit = case.y.abs().amax(-1, keepdim=True) / 2 ** (bits - 1)
        yield Trial(
            f"y rounded to {bits} bits", given | {"y": (case.y / unit).round() * unit}, *case[4:]
        )
    yield Trial(
        "float32 cast to float64", {k: v.float().double() for k, v in given.items()}, *case[4:]
    )
    yield Trial("float16", {k: v.half() for k, v in given.items()}, *case[4:])
    case = draw(50_002 + half, 12 * count, 100, 64, 4, ("signs", "signs"), values="signs")
    yield Trial("entries of -1 and 1", dict(zip("yBCt", case[:4], strict=True)), *case[4:])
    atoms = gaussian(64, 128, seed=half, dtype=F64)
    data = calibration_problems(atoms, 4 * count, snapshots=12, sparsity=5, seed=half)
    maps = {"B": Repeated(Identity(64), 12), "C": BlockDiagonal(atoms, 12)}
    yield Trial("clean calibration", {"y": data.y, **maps}, data.h, data.m)


FAMILIES = (under_a_smooth_gain, sinogram_windows, faults, behind_a_matrix, roundings)


def verdicts(folder: Path, half: int, count: int) -> str:
    rows = []
    for family in FAMILIES:
        found: list[tuple[Any, ...]] = []
        for trial in family(folder, half, count):
            fit, errors = trial.run()
            found.append(
                (trial.name, errors, fit.trusted, fit.trusted & ~(errors <= 3 * fit.error))
            )
        if family not in (behind_a_matrix, roundings):
            found = [(family.__name__, *(torch.cat(v) for v in list(zip(*found, strict=True))[1:]))]
        for name, errors, trusted, misled in found:
            rows.append(
                [name, len(errors), f"{errors.median():.2g}", int(trusted.sum()), int(misled.sum())]
            )
    return table(["Data", "Count", "Median error", "Trusted", "And off by over 3 `error`"], rows)


def spectrum(folder: Path) -> str:
    from pybaselines import Baseline

    flux, truth = (np.load(folder / "spectrum.npz")[name] for name in ("flux", "continuum"))
    L, found = len(flux), {}
    ours = torchbh.solve(
        gaussian_filter1d(flux, 10),
        polynomial(L, 8, dtype=F64),
        np.ones((L, 1)),
        priors=(Dense(), Dense()),
    )
    found["`solve`"] = [(ours.w * ours.x).numpy()]
    found["pybaselines"] = [
        Baseline(np.arange(L)).quant_reg(flux, poly_order=order, quantile=share)[0]
        for order in (6, 8, 10)
        for share in (0.8, 0.9, 0.95)
    ]
    rows = [
        [name, f"{min(np.mean(np.log(v / truth) ** 2) ** 0.5 for v in fits):.2%}"]
        for name, fits in found.items()
    ]
    return table(["Continuum", "Error"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--half", type=int, choices=(0, 1), default=1)
    parser.add_argument("--count", type=int, default=4)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchbh.ConvergenceWarning)
    print(hardware(), spectrum(arguments.folder), sep="\n\n", flush=True)
    print("", verdicts(arguments.folder, arguments.half, arguments.count), sep="\n")


if __name__ == "__main__":
    main()
