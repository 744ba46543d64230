"""`parallel_mri` beside BART's `nlinv`, on a fully sampled scan: centred, (coils, H, W), .npy."""

import argparse
import functools

import numpy as np
import torch
from torch import Tensor

from benchmarks.instruments.bart import nlinv
from benchmarks.timing import fastest, hardware, table
from torchbh.presets import parallel_mri
from torchbh.synthetic.coils import PATTERNS, sampling

FIRST_STEPS = 15  # of nlinv: the search for its best number starts here


def row(kspace: Tensor, pattern: str, every: int) -> list[str]:
    sampled = sampling((kspace.shape[1], kspace.shape[2]), pattern, every=every)
    truth = zero_filled(kspace)

    def error(image: Tensor) -> float:
        """After the best common factor."""
        scaled = image * (image * truth).sum() / image.square().sum()
        return float((scaled - truth).norm() / truth.norm())

    @functools.cache
    def bart(steps: int) -> tuple[float, float]:
        image, seconds = nlinv(kspace, sampled, steps)
        return error(image), seconds

    steps = FIRST_STEPS
    for direction in (1, -1):
        while bart(steps + direction)[0] < bart(steps)[0]:
            steps += direction
    ours = error(parallel_mri(kspace, sampled)[0])
    seconds, (theirs, their_seconds) = (
        fastest(lambda: parallel_mri(kspace, sampled), 1),
        bart(steps),
    )
    return [
        f"{pattern}, {sampled.float().mean():.0%}",
        f"{error(zero_filled(kspace * sampled)):.3f}",
        f"{theirs:.4f} at {steps} steps, {their_seconds:.1f} s",
        f"{ours:.4f}, {seconds:.1f} s",
        f"{ours / theirs:.2f}",
    ]


def zero_filled(kspace: Tensor) -> Tensor:
    pictures = torch.fft.ifft2(torch.fft.ifftshift(kspace, (-2, -1)), norm="ortho")
    return torch.fft.fftshift(pictures, (-2, -1)).norm(dim=-3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kspace")
    parser.add_argument("--every", type=int, default=4, help="about one sample in this many")
    parser.add_argument("--patterns", nargs="+", choices=PATTERNS, default=PATTERNS)
    given = parser.parse_args()
    scan = torch.from_numpy(np.load(given.kspace)).to(torch.complex64)
    rows = [row(scan, pattern, given.every) for pattern in given.patterns]
    print(hardware())
    print(table(["Samples", "Zero-filled", "BART", "`parallel_mri`", "Error over BART's"], rows))
