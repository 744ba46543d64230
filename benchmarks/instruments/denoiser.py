"""Zhang's DnCNN (`dncnn_25.pth` of KAIR) as the prior, beside the denoiser alone."""

import argparse
import itertools

import skimage.data
import torch
from torch import Tensor, nn

from benchmarks.timing import table
from torchbh import BranchHull
from torchbh.operators import Identity
from torchbh.priors import Dense, PlugAndPlay
from train.pictures import psnr

NOISE, SIDE = 25 / 255, 64


class DnCNN(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        widths = [1, *[64] * 16, 1]
        layers = [nn.Conv2d(a, b, 3, padding=1) for a, b in itertools.pairwise(widths)]
        self.model = nn.Sequential(*[v for layer in layers for v in (layer, nn.ReLU())][:-1])

    def forward(self, v: Tensor) -> Tensor:
        return v - self.model(v)


@torch.no_grad()
def row(denoiser: nn.Module, name: str) -> list[str]:
    """On the middle of the picture, at half its size."""
    whole = torch.tensor(getattr(skimage.data, name)() / 255).float()
    whole = whole.mean(-1) if whole.ndim == 3 else whole
    top, left = (n // 2 - SIDE for n in whole.shape)
    clean = nn.functional.avg_pool2d(whole[None, top:, left:], 2)[0, :SIDE, :SIDE].flatten()
    y, kept = clean + NOISE * torch.randn(SIDE**2), torch.rand(SIDE**2) > 1 / 3
    priors = Dense(0.001, centre=1.0), PlugAndPlay(denoiser, shape=(SIDE, SIDE))
    net = BranchHull(torch.ones(SIDE**2, 1), Identity(SIDE**2), noise=NOISE, priors=priors)
    found = y, denoiser(y.view(1, 1, SIDE, SIDE)).flatten(), net(y).x, net(y, mask=kept).x
    return [name, *(f"{psnr(v, clean):.1f}" for v in found)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights")
    torch.manual_seed(0)
    dncnn = DnCNN()
    dncnn.load_state_dict(torch.load(parser.parse_args().weights, weights_only=True))
    rows = [row(dncnn, name) for name in ("astronaut", "coins", "chelsea")]
    print(table(["dB", "Noisy", "DnCNN", "As the prior", "With a third missing"], rows))
