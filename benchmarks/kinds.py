"""The judge of `recover`'s verdict: problems that cross kinds of dictionary, signal, noise, sign,
prior and snapshot at random.

A third of the kinds are held out. The verdict is designed on problems that have none of those,
and reported on problems that have at least one.
"""

import argparse
import collections
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

import torchbh
from benchmarks.recovery import dictionary
from benchmarks.timing import table
from torchbh.dictionaries import polynomial
from torchbh.operators import BlockDiagonal, Repeated
from torchbh.priors import Dense, Sparse
from torchbh.synthetic import recovery_error

# For each trait, the kinds to design on and those held out. A plain kind is listed several times.
KINDS = {
    "dictionaries": (
        "gaussian, gaussian, complex, correlated, unequal, cosines on random, cosines on wavelets, "
        "cosines, nearly equal, same span, delayed codes, spikes, peaks, sensors, sensors",
        "polynomials, chirps, shared columns, steps on cosines, positive, harmonics",
    ),
    "signal": ("gaussian, gaussian, signs, decades, compressible", "clustered, positive"),
    "noise": ("none, none, none, added, added, proportional, coloured, outliers", "heavy, rounded"),
    "signs": ("known, known, unknown", "a few wrong"),
    "prior": ("right, right, right, none, centre, narrow", "wrong centre, needless"),
    "snapshots": ("one, one, one, several, alike", "two, fading"),
}
RIGHT = 0.05  # an answer with a smaller error deserves trust


class Case(NamedTuple):
    kinds: dict[str, str]
    arguments: dict[str, Any]
    h: Tensor
    m: Tensor

    def errors(self, h: Tensor, m: Tensor) -> Tensor:
        """A filter may lead as far as its spikes lag."""
        if self.kinds["dictionaries"] != "spikes":
            return recovery_error(h, m, self.h, self.m).nan_to_num(1)
        L = getattr(self.arguments["C"], "A", self.arguments["C"]).shape[-1]
        h, true_h = (torch.nn.functional.pad(v, (0, L - v.shape[-1])) for v in (h, self.h))
        m = m.unflatten(-1, (-1, L))
        shifted = [(h.roll(k, -1), m.roll(-k, -1).flatten(1)) for k in range(-8, 9)]
        return torch.stack([recovery_error(*v, true_h, self.m) for v in shifted]).amin(0)


def chosen(rng: Generator, *, held_out: bool) -> dict[str, str]:
    forced = rng.choice([*KINDS, "dictionaries", "dictionaries"]) if held_out else None
    kinds = {}
    for trait, (seen, unseen) in KINDS.items():
        listed = unseen if trait == forced else f"{seen}, {unseen}" if held_out else seen
        kinds[trait] = str(rng.choice(listed.split(", ")))
    if kinds["dictionaries"] == "sensors" and kinds["snapshots"] == "one":
        kinds["snapshots"] = "several"
    return kinds


def dictionaries(rng: Generator, kind: str, L: int) -> tuple[np.ndarray, np.ndarray]:
    """Either is narrow, and its factor then dense, or wide."""
    few, some = (int(v) for v in rng.integers(3, 9, 2))
    wide, near = int(rng.integers(L // 2, 3 * L // 2)), rng.choice([0, 0.003, 0.03, 0.3])
    place = np.linspace(-1, 1, L)[:, None]
    waves = np.exp(-2j * np.pi * np.outer(np.arange(L), np.arange(L)) / L) / L**0.5

    def made(name: str, columns: int) -> np.ndarray:
        return dictionary(rng, name, L, columns)

    def beside(A: np.ndarray) -> np.ndarray:
        return A + near * made("gaussian", A.shape[1])

    def complex_(columns: int) -> np.ndarray:
        return made("gaussian", columns) + 1j * made("gaussian", columns)

    either, random = int(rng.choice([few, wide])), made("gaussian", wide)
    match kind:
        case "gaussian" | "unequal":
            return made(kind, either), made(kind, wide)
        case "complex":
            return complex_(either), complex_(int(rng.choice([some, wide])))
        case "correlated":
            return made("correlated 0.9", either), made("correlated 0.95", wide)
        case "cosines on random":
            return made("dct", few), random
        case "cosines on wavelets":
            return made("dct", few), made("db4", L)
        case "cosines":
            return made("dct", few), beside(made("dct", int(rng.choice([some, L]))))
        case "nearly equal":
            return random, beside(random)
        case "same span":
            return random[:, :few], beside(random[:, :few] @ rng.standard_normal((few, few)))
        case "delayed codes":
            return waves[:, :few], beside(waves[:, :some] * complex_(1) * L**0.5)
        case "spikes":
            return waves[:, :few], waves
        case "peaks":
            peaks = np.exp(-(((place - place[::3].T) * L / rng.uniform(4, 12)) ** 2))
            return polynomial(L, 3, dtype=torch.float64).numpy(), peaks
        case "sensors":
            return np.eye(L), random
        case "polynomials":
            B, C = (polynomial(L, n - 1, dtype=torch.float64).numpy() for n in (few, some))
            return B, beside(C)
        case "chirps":
            chirp = np.exp(1j * rng.uniform(10, 60) * place**2)
            return waves[:, :few] * chirp, beside(waves[:, :some] * chirp)
        case "shared columns":
            B = np.hstack([random[:, ::-1][:, : wide * 3 // 4], made("gaussian", 4)])
            return B, random
        case "steps on cosines":
            return made("haar", few), made("dct", L)
        case "positive":
            return rng.random((L, few)), rng.random((L, wide))
    return waves[:, : 2 * few : 2], beside(waves[:, : 2 * some : 2])


def coefficients(rng: Generator, kind: str, shape: tuple[int, ...], used: int) -> np.ndarray:
    v, order = rng.standard_normal(shape), rng.random(shape).argsort()
    match kind:
        case "signs":
            v = np.sign(v)
        case "decades":
            v = np.sign(v) * 10 ** -rng.uniform(0, 2, shape)
        case "compressible":
            return np.sign(v) * (1 + order / 2) ** -rng.uniform(2, 4)
        case "clustered":
            order = (np.arange(shape[-1]) + order[..., :1]) % shape[-1]
        case "positive":
            v = 0.2 + np.abs(v)
    return v * (order < used)


def spoilt(rng: Generator, kind: str, y: np.ndarray) -> np.ndarray:
    level, noise = rng.choice([0.002, 0.01, 0.04]), rng.standard_normal((2, *y.shape))
    if kind == "heavy":
        noise = rng.standard_t(3, noise.shape)
    if kind == "coloured":
        noise = gaussian_filter1d(noise, rng.uniform(1, 4))
    added = noise[0] + 1j * noise[1] if np.iscomplexobj(y) else noise[0]
    added, size = level * added / added.std(), y.std(-1, keepdims=True)
    match kind:
        case "none":
            return y
        case "proportional":
            return y * (1 + added)
        case "outliers":
            return y + size * added * np.where(rng.random(y.shape) < 0.04, 2 / level, 1)
        case "rounded":
            return np.round(y / (3 * level * size)) * 3 * level * size
    return y + size * added


def draw(seed: int, count: int = 6, *, held_out: bool = False) -> Case:
    rng = np.random.default_rng([seed, 3, held_out])
    kinds = chosen(rng, held_out=held_out)
    S = {"one": 1, "two": 2}.get(kinds["snapshots"], int(rng.integers(4, 8)))
    L = int(rng.choice([48, 64, 96] if S <= 2 else [24, 32]))
    B, C = dictionaries(rng, kinds["dictionaries"], L)
    (K, N), used = (B.shape[1], C.shape[1]), int(rng.integers(2, 3 + L // 24))
    dense = [K < 9 or kinds["dictionaries"] == "sensors", N < 9]
    h, m = (
        coefficients(rng, "gaussian", shape, L) if whole else coefficients(rng, name, shape, used)
        for shape, whole, name in zip(
            ((count, K), (count, S, N)), dense, [kinds["signal"]] * 2, strict=True
        )
    )
    if np.iscomplexobj(B):
        h, m = (v * np.exp(2j * np.pi * rng.random(v.shape)) for v in (h, m))
    if kinds["snapshots"] == "alike":
        m = m[:, :1] * (1 + rng.choice([0.01, 0.05, 0.3]) * rng.standard_normal(m.shape))
    if kinds["snapshots"] == "fading":
        m = m * 0.5 ** np.arange(S)[:, None]

    priors: Any = [Dense() if whole else Sparse() for whole in dense]
    centre = np.linalg.lstsq(B, np.ones(L))[0]
    smooth = np.allclose(B @ centre, 1)
    centre = centre if smooth else rng.standard_normal(K)
    spread = rng.choice([0.03, 0.1, 0.25]) * np.linalg.norm(centre) / K**0.5
    about_centre = kinds["prior"] in ("centre", "narrow", "wrong centre")
    if dense[0] and (about_centre or (smooth and not np.iscomplexobj(B))):
        h = centre + spread * h
    if dense[0] and about_centre:
        stated = spread / rng.choice([3, 10]) if kinds["prior"] == "narrow" else spread
        centre = centre + 5 * spread * rng.standard_normal(K) * (kinds["prior"] == "wrong centre")
        priors[0] = Dense(float(stated), centre=torch.from_numpy(centre))
    if kinds["prior"] == "needless":
        priors[0] = Dense()

    w = np.tile(h @ B.T, S)
    y, t = spoilt(rng, kinds["noise"], w * (m @ C.T).reshape(count, -1)), np.sign(w.real)
    if kinds["signs"] == "a few wrong":
        t = np.where(rng.random(t.shape) < 0.04, -t, t)
    maps: Any = [torch.from_numpy(A.astype(y.dtype)) for A in (B, C)]
    if S > 1:
        maps = Repeated(maps[0], S), BlockDiagonal(maps[1], S)
    arguments = {
        "y": torch.from_numpy(y),
        "B": maps[0],
        "C": maps[1],
        "t": "unknown" if kinds["signs"] == "unknown" or np.iscomplexobj(y) else t,
        "priors": None if kinds["prior"] == "none" else tuple(priors),
    }
    return Case(kinds, arguments, *(torch.from_numpy(v.reshape(count, -1)) for v in (h, m)))


def tally(case: Case, fit: torchbh.Recovery) -> dict[str, int]:
    errors = case.errors(fit.h, fit.m)
    marks = {
        "Problems": errors >= 0,
        "Right to 5%": errors < RIGHT,
        "Trusted": fit.trusted,
        "Trusted, and off by over 3 `error`": fit.trusted & (errors > 3 * fit.error + 1e-9),
        "Right, and not trusted": (errors < RIGHT) & ~fit.trusted,
    }
    return {name: int(v.sum()) for name, v in marks.items()}


def counted(seeds: Iterable[int], *, held_out: bool) -> collections.Counter[str]:
    counts: collections.Counter[str] = collections.Counter()
    for seed in seeds:
        case = draw(seed, held_out=held_out)
        with warnings.catch_warnings(action="ignore", category=torchbh.ConvergenceWarning):
            counts.update(tally(case, torchbh.recover(**case.arguments)))
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=150, help="of six problems each")
    seeds = range(parser.parse_args().cases)
    found = {
        "Designed on": counted(seeds, held_out=False),
        "Held out": counted(seeds, held_out=True),
    }
    print(table(["Kinds", *found["Held out"]], [[k, *v.values()] for k, v in found.items()]))


if __name__ == "__main__":
    main()
