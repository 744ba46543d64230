"""The stock network of a learned prior."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchbh.plumbing import checks

# Stored weights are relative to these values: to change one is to change the weights format.
FOLD = 8  # samples that enter as the channels of one place, which is what makes it quick
LEVELS = 3
QUIET = 0.01  # of the mean square: where the log of the loudness levels off


class Denoiser(nn.Module):
    """A small 1-D U-Net, (batch, n) -> (batch, n), for any n. It starts at zero, and its output
    scales with its input. Real and imaginary parts go through it apart.

    A wrong gain multiplies a signal. So it also sees the log of the loudness, and a part of its
    output is a factor on its input.
    """

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.width = checks.count("width", width)
        self.stem = nn.Linear(3 * (FOLD + 1), width)
        self.down = nn.ModuleList(nn.Linear(4 * width, width) for _ in range(LEVELS))
        self.middle = nn.Linear(2 * width, width)
        self.up = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(LEVELS))
        self.head = nn.Linear(3 * width, FOLD + 1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, v: Tensor) -> Tensor:
        if v.is_complex():
            return torch.complex(self(v.real), self(v.imag))
        n, size = v.shape[-1], (v.square().mean(-1, keepdim=True) + 1e-12).sqrt()
        folded = F.pad(v / size, (0, -n % (FOLD << LEVELS))).unflatten(-1, (-1, FOLD))
        loudness = (folded.square().mean(-1, keepdim=True) + QUIET).log()
        skips = [F.silu(self.stem(_windows(torch.cat([folded, loudness], -1), 3, 1)))]
        for down in self.down:
            skips.append(F.silu(down(_windows(skips[-1], 4, 2))))
        features = skips.pop()
        whole = features.mean(1, keepdim=True).expand_as(features)
        features = features + F.silu(self.middle(torch.cat([features, whole], -1)))
        for up in self.up:
            features = skips.pop() + F.silu(up(_windows(features, 3, 1))).repeat_interleave(2, 1)
        added, factor = self.head(_windows(features, 3, 1)).split([FOLD, 1], -1)
        return (added + factor * folded).flatten(-2)[..., :n] * size


def _windows(features: Tensor, size: int, stride: int) -> Tensor:
    """Each place with its neighbours. With a `Linear` this is a convolution, which at these small
    sizes is far quicker than `Conv1d`."""
    padded, count = F.pad(features, (0, 0, 1, 1)), features.shape[1]
    return torch.cat([padded[:, first : first + count : stride] for first in range(size)], -1)
