"""What is read off a page before anything is learned: its closings, and what a guide sees."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.vision.guide import CELL, slopes, squashed
from torchbh.vision.morphology import closed
from torchbh.vision.resampling import pooled, resize

# Stored weights are relative to these values: to change one is to change the weights format.
GRID = 64
WINDOWS = (1 / 128, 1 / 32)  # of the two closings, as shares of the side
GRAIN = 0.04  # what lies this little below a closing is paper
BLACK = 0.02  # of the mean brightness, added before any logarithm
TONE, TINT, SLOPE = 4, 8, 25  # reciprocals of a telling step in the log, for the guides


class Look(NamedTuple):
    """Logarithms, each (n, C, side, side), and the share of each pixel that counts."""

    picture: Tensor
    narrow: Tensor  # its two closings
    wide: Tensor
    coverage: Tensor  # in one channel

    @classmethod
    def at(cls, brightness: Tensor, coverage: Tensor) -> tuple["Look", Tensor]:
        """And how far the paper's noise reaches, as a share of its brightness."""
        log, side = (brightness + BLACK).log(), brightness.shape[-1]
        (narrow, _), (wide, grain) = (_envelope(log, 2 * round(side * v / 2) + 1) for v in WINDOWS)
        return cls(log, narrow, wide, coverage.amin(1, keepdim=True)), grain

    def pooled(self) -> "Look":
        """To the size that a guide sees."""
        return Look(*(pooled(v, CELL * GRID) for v in self))

    def planes(self) -> list[Tensor]:
        picture, narrow, wide = (v.mean(1, keepdim=True) for v in self[:3])
        steps = [TONE * (wide - narrow), TONE * (narrow - picture), *tints(self.narrow)]
        steps += [SLOPE * slope for slope in slopes(narrow)]
        return [wide, *map(squashed, steps), 1 - self.coverage]

    def mixed(self, light: Tensor, shares: Tensor) -> Tensor:
        """On open paper a closing has the detail that a grid lacks. The light takes these shares
        of the two, (n, 2, side, side), and nothing is whiter than paper."""
        on_narrow, on_wide = shares.split(1, 1)
        light = light + on_narrow * (self.narrow - light) + on_wide * (self.wide - light)
        return torch.maximum(light, self.narrow)


def tints(log: Tensor) -> tuple[Tensor, ...]:
    """How red and how blue."""
    if log.shape[1] != 3:
        return (torch.zeros_like(log[:, :1]),) * 2
    return (TINT * (log[:, ::2] - log.mean(1, keepdim=True))).split(1, 1)


def _envelope(log: Tensor, window: int) -> tuple[Tensor, Tensor]:
    """A closing rides on the peaks of the noise, so it is lowered to the paper's mean. Also gives
    by how much, over the whole picture."""
    closing = closed(log, (window, window))
    depth = closing - log
    is_paper = (-(depth.mean(1, keepdim=True) / GRAIN).square()).exp()
    share = pooled(is_paper, GRID // 4) + 1e-3
    sunk = pooled(is_paper * depth, GRID // 4)
    grain = sunk.mean((1, 2, 3), keepdim=True) / share.mean((1, 2, 3), keepdim=True)
    return closing - resize(sunk / share, *log.shape[-2:]), grain
