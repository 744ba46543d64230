"""The stock network of a learned prior."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchbh.plumbing import checks

# Stored weights are relative to these values: to change one is to change the weights format.
FOLD = 4  # samples that enter as the channels of one place, which is what makes it quick
LEVELS = 3


class Denoiser(nn.Module):
    """A small 1-D U-Net, (batch, n) -> (batch, n), for any n. It starts at zero, and its output
    scales with its input. Real and imaginary parts go through it apart."""

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.width = checks.count("width", width)
        self.stem = nn.Conv1d(FOLD, width, 5, padding=2)
        self.down = nn.ModuleList(nn.Conv1d(width, width, 4, 2, 1) for _ in range(LEVELS))
        self.up = nn.ModuleList(nn.Conv1d(width, width, 3, padding=1) for _ in range(LEVELS))
        self.head = nn.Conv1d(width, FOLD, 3, padding=1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)  # type: ignore[arg-type]

    def forward(self, v: Tensor) -> Tensor:
        if v.is_complex():
            return torch.complex(self(v.real), self(v.imag))
        n, size = v.shape[-1], (v.square().mean(-1, keepdim=True) + 1e-12).sqrt()
        folded = F.pad(v / size, (0, -n % (FOLD << LEVELS))).unflatten(-1, (-1, FOLD)).mT
        skips = [F.silu(self.stem(folded))]
        for down in self.down:
            skips.append(F.silu(down(skips[-1])))
        features = skips.pop()
        for up in self.up:
            features = F.silu(up(skips.pop() + features.repeat_interleave(2, -1)))
        return self.head(features).mT.flatten(-2)[..., :n] * size
