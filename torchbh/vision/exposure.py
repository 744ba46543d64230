"""Bring a dark picture up: one gain, under a shoulder that keeps white at white.

    out = v (KEPT + (1 - KEPT) g / sqrt(1 + (g^2 - 1) v^2))

with v as a share of white. At g = 1 that is v itself.
"""

from typing import NamedTuple

import torch
from torch import Tensor

AIM = 0.68  # the mean after the gain alone; the shoulder takes it to about 0.45
KEPT = 0.15  # of their contrast, which highlights keep under any gain
DARK, LIT = 0.125, 0.21  # of the glow: the gain is whole below the one, and gone above the other
NOISE = 0.006  # of white: a mean below this is a black frame's noise, and the gain fades again
_ALL = (-3, -2, -1)


class Exposure(NamedTuple):
    """How bright pictures are. Their glow is a root mean square in which nothing counts for over
    half of white, so that a lit subject on black glows, and a night with a lamp in it does not."""

    levels: Tensor  # (..., 2, 1, 1): the logs of the mean and of the glow, as shares of white
    white: float  # how far that lies above the dark level

    @classmethod
    def of(cls, lit: Tensor, coverage: Tensor, white: float) -> "Exposure":
        """From a small view, (..., C, h, w), times its `coverage`."""
        values = lit / coverage.clamp(min=1e-6) / white
        area = coverage.mean(_ALL, True).clamp(min=1e-9)
        mean, square = (
            ((v * coverage).mean(_ALL, True) / area + 1e-12).log()
            for v in (values, (2 * values).tanh().square() / 4)
        )
        return cls(torch.cat([mean, square / 2], -3), white)

    @property
    def gain(self) -> Tensor:
        """(..., 1, 1, 1)"""
        mean, glow = self.levels.exp().split(1, -3)
        share = ((LIT - glow) / (LIT - DARK)).clamp(0, 1)
        mean = mean.clamp(max=AIM)
        whole = 1 + (AIM - mean) * mean**3 / (mean**4 + NOISE**4)
        return whole ** (share.square() * (3 - 2 * share))

    def lifting(self, field: Tensor, lit: Tensor) -> Tensor:
        """The field that both evens `lit` and brings it up."""
        gain, values = self.gain, (lit / (field * self.white)).clamp(-1e4, 1e4)
        shoulder = (1 + (gain.square() - 1) * values.square()).rsqrt()
        return field / (1 + (1 - KEPT) * (gain * shoulder - 1))
