"""The stock networks of a learned prior, for signals and for pictures."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchbh.plumbing import checks

# Stored weights are relative to these values: to change one is to change the weights format.
FOLD = 8  # samples that enter as the channels of one place, which is what makes it quick
PICTURE_FOLD = 2  # likewise, along each side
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


class PictureDenoiser(nn.Module):
    """The same in two dimensions, (batch, channels, H, W), for any H and W."""

    def __init__(self, channels: int = 1, width: int = 48) -> None:
        super().__init__()
        self.channels, self.width = checks.count("channels", channels), checks.count("width", width)
        folded = channels * PICTURE_FOLD**2
        self.stem = nn.Conv2d(folded + 1, width, 3, padding=1)
        self.down = nn.ModuleList(nn.Conv2d(width, width, 3, 2, 1) for _ in range(LEVELS))
        self.middle = nn.Conv2d(2 * width, width, 1)
        self.up = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(LEVELS))
        self.fine = nn.Conv2d(width, width, 3, padding=1)
        self.head = nn.Conv2d(width, folded + 1, 3, padding=1)
        for weight in self.head.parameters():
            nn.init.zeros_(weight)

    def forward(self, v: Tensor) -> Tensor:
        if v.is_complex():
            return torch.complex(self(v.real), self(v.imag))
        (height, width), whole = v.shape[-2:], PICTURE_FOLD << LEVELS
        size = (v.square().mean((1, 2, 3), keepdim=True) + 1e-12).sqrt()
        padded = F.pad(v / size, (0, -width % whole, 0, -height % whole), "replicate")
        folded = F.pixel_unshuffle(padded, PICTURE_FOLD)
        brightness = (folded.square().mean(1, keepdim=True) + QUIET).log()
        # Pictures are positive, with a root mean square of 1 here: training is quicker about 0.
        seen = torch.cat([folded - 1, brightness], 1).contiguous(memory_format=torch.channels_last)
        skips = [F.silu(self.stem(seen))]
        for down in self.down:
            skips.append(F.silu(down(skips[-1])))
        features = skips.pop()
        overall = features.mean((2, 3), keepdim=True).expand_as(features)
        features = features + F.silu(self.middle(torch.cat([features, overall], 1)))
        for up in self.up:
            features = skips.pop() + F.interpolate(F.silu(up(features)), scale_factor=2.0)
        found = self.head(features + F.silu(self.fine(features)))
        change = F.pixel_shuffle(found[:, 1:] + found[:, :1] * folded, PICTURE_FOLD)
        return change[..., :height, :width] * size


def _windows(features: Tensor, size: int, stride: int) -> Tensor:
    """Each place with its neighbours. With a `Linear` this is a convolution, which at these small
    sizes is far quicker than `Conv1d`."""
    padded, count = F.pad(features, (0, 0, 1, 1)), features.shape[1]
    return torch.cat([padded[:, first : first + count : stride] for first in range(size)], -1)
