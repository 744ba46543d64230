"""`restore` on the last fifth of a real ECG, under gains that reach 50% from 1.

Train on the first 160,000 samples by `torchbh train fit --config signals`, and export the weights.
The 40,000 between were used to choose the constants.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from benchmarks.timing import table
from torchbh import BranchHull
from torchbh.presets.restoring import restore

RATE = 360


def error(found: np.ndarray, true: np.ndarray) -> str:
    """After the best common factor."""
    scaled = found * (found @ true) / (found @ found)
    return f"{np.linalg.norm(scaled - true) / np.linalg.norm(true):.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds ecg.npy")
    parser.add_argument("weights", type=Path)
    arguments, rows = parser.parse_args(), []
    net = BranchHull.pretrained(arguments.weights)
    ecg = np.load(arguments.folder / "ecg.npy")[200_000:].astype(float)
    turns = 2 * np.pi * np.arange(len(ecg)) / RATE
    gains = {f"A period of {v} s": 1 + 0.5 * np.sin(turns / v) for v in (1, 4, 20)}
    wander = gaussian_filter1d(np.random.default_rng(1).standard_normal(len(ecg)), RATE / 2)
    gains |= {"At random": np.exp(0.3 * wander / wander.std()), "None": np.ones(len(ecg))}
    for name, gain in gains.items():
        signal, found = (v.numpy() for v in restore(net, gain * ecg))
        rows.append([name, error(gain * ecg, ecg), error(signal, ecg), error(found, gain)])
    print(table(["The gain", "Error before", "After", "Of the gain"], rows))


if __name__ == "__main__":
    main()
