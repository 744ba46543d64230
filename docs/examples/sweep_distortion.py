"""Sweep-distortion removal in dielectric imaging, on simulated frames.

A pulse sweeps across a slightly warped sample. Frame j shows the reflectivity, which is not
negative and is the same in every frame, times a smooth distortion that changes sign. As the paper
assumes, each frame's distortion lies in a known subspace: that of the pulse's dominant wavelets.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchbh
from torchbh.dictionaries import wavelet
from torchbh.operators import Operator

SIDE, FRAMES, WAVELETS, NOISE = 24, 8, 8, 0.005


class Repeat(Operator):
    """One image, seen in every frame."""

    def __init__(self, pixels: int, frames: int) -> None:
        super().__init__(frames * pixels, pixels)
        self.frames = frames

    def forward(self, z: Tensor) -> Tensor:
        return z.tile(self.frames)

    def adjoint(self, u: Tensor) -> Tensor:
        return u.unflatten(-1, (self.frames, -1)).sum(-2)


def sweep() -> Tensor:
    """The pulse's value at each pixel in each frame, (FRAMES, pixels)."""
    angle = torch.arange(SIDE, dtype=torch.float64) * (2 * torch.pi / SIDE)
    delay = 0.8 * (angle + 0.5).sin() + 0.5 * angle[:, None].cos()
    time = torch.linspace(-1, 1, FRAMES)[:, None] - delay.flatten()
    beam = 1 + 0.35 * (angle[:, None] - 1).sin() + 0.2 * angle.cos()
    return beam.flatten() * time * (-(time**2) / 2).exp()


def error(estimate: Tensor, truth: Tensor) -> Tensor:
    """Relative, at the best scale."""
    scale = (estimate * truth).sum(-1, keepdim=True) / estimate.square().sum(-1, keepdim=True)
    return (scale * estimate - truth).norm(dim=-1) / truth.norm()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="a folder")
    output = parser.parse_args().output
    torch.manual_seed(0)
    reflectivity = torch.ones(SIDE, SIDE, dtype=torch.float64)
    reflectivity[5:9, 4:20] = reflectivity[5:19, 10:14] = 0.35  # a T in darker ink
    truth = reflectivity.flatten()

    pulse = sweep()
    subspaces = [
        wavelet((SIDE, SIDE), WAVELETS, name="sym8", dominant_in=frame, dtype=torch.float64)
        for frame in pulse
    ]
    B, C = Repeat(SIDE**2, FRAMES), torch.block_diag(*subspaces)
    distortion = (C @ (C.T @ pulse.flatten())).view(FRAMES, -1)
    frames = truth * distortion + NOISE * torch.randn(FRAMES, SIDE**2)

    # The subspaces are known and nothing is sparse within them, which is the case for "l2".
    solution = torchbh.solve(frames.flatten(), B, C, lam=20.0, norm="l2", tol=1e-5)

    raw = error(frames.abs(), truth)
    print(f"raw frames' magnitudes: error {raw.min():.3f} at best, {raw.mean():.3f} on average")
    print(f"their mean:             error {error(frames.abs().mean(0), truth):.3f}")
    print(f"recovered reflectivity: error {error(solution.h, truth):.3f}")

    figure = Figure(figsize=(12, 2.7), layout="constrained")
    panels = {f"frame {j + 1}": frames[j] for j in (0, FRAMES // 2, FRAMES - 1)}
    panels |= {"recovered": solution.h, "true": truth}
    for axes, (title, panel) in zip(figure.subplots(1, 5), panels.items(), strict=True):
        picture, signed = panel.view(SIDE, SIDE).numpy(), title.startswith("frame")
        limit = abs(picture).max()
        axes.imshow(picture, "RdBu" if signed else "gray", vmin=-limit * signed, vmax=limit)
        axes.set(title=title, xticks=[], yticks=[])
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "sweep-distortion.png")


if __name__ == "__main__":
    main()
