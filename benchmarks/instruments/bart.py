"""BART's nonlinear inversion (Uecker and others, 2008), through its command line."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor


def nlinv(kspace: Tensor, sampled: Tensor, steps: int) -> tuple[Tensor, float]:
    """The root sum of squares with the measured samples put back, and BART's own seconds."""
    measured = (kspace * sampled).numpy()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(folder / "kspace", measured.transpose(1, 2, 0)[:, :, None])
        command = ["bart", "nlinv", "-N", "-i", str(steps), "kspace", "image", "coils"]
        start = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        seconds = time.perf_counter() - start
        image, coils = (_read(folder / v, kspace.shape[1:]) for v in ("image", "coils"))
    found = np.fft.fft2(np.fft.ifftshift(image * coils, (1, 2)), norm="ortho")
    found = np.fft.fftshift(found, (1, 2))
    # BART scales its data, so its samples are first brought to the scale of those measured.
    found *= np.vdot(found * sampled.numpy(), measured) / np.sum(abs(found * sampled.numpy()) ** 2)
    whole = np.fft.ifftshift(np.where(sampled.numpy(), measured, found), (1, 2))
    pictures = np.fft.fftshift(np.fft.ifft2(whole, norm="ortho"), (1, 2))
    return torch.from_numpy(np.linalg.norm(pictures, axis=0)).float(), seconds


def _write(path: Path, values: np.ndarray) -> None:
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")
    values.astype(np.complex64).T.tofile(path.with_suffix(".cfl"))


def _read(path: Path, size: tuple[int, ...]) -> np.ndarray:
    values = np.fromfile(path.with_suffix(".cfl"), np.complex64)
    return values.reshape(-1, size[1], size[0]).transpose(0, 2, 1)
