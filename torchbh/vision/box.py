"""Where a picture lies in its tensor. Padding is no part of it.

A box is held in tensors, so it may differ from picture to picture, and no size is ever compared:
one exported graph serves every size.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.vision.resampling import taken, triangles


class Span(NamedTuple):
    """Along one axis, of n pixels."""

    places: Tensor  # (..., 1, 1, n): each pixel's centre, from the start of the span
    nearest: Tensor  # the same, with those outside moved to the nearer end
    length: Tensor  # (..., 1, 1, 1)

    @classmethod
    def over(cls, used: Tensor) -> "Span":
        """From the first 1 in (..., 1, 1, n) to the last; or all of it, if there is none."""
        before, after = (v.argmax(-1, keepdim=True) for v in (used, used.flip(-1)))
        places = _centres(used.shape[-1], used) - before
        last = places[..., -1:] - after
        return cls(places, places.clamp(min=0.5).minimum(last), last + 0.5)

    def shrinking(self, centres: Tensor) -> Tensor:
        """(..., 1, side, n), which resizes the span to the samples of a side."""
        step = self.length / len(centres)
        weights = triangles(centres[:, None] * step, self.places, step.clamp(min=1))
        weights = weights * (self.nearest == self.places)
        return weights / weights.sum(-1, keepdim=True)

    def growing(self, centres: Tensor) -> Tensor:
        """(..., 1, n, side), which resizes them back, and continues them outside."""
        step = len(centres) / self.length
        weights = triangles(self.nearest.mT * step, centres, step.clamp(min=1))
        return weights / weights.sum(-1, keepdim=True)


class Box:
    """The least that holds every 1 of a coverage, (..., C, H, W)."""

    def __init__(self, coverage: Tensor) -> None:
        self.down = Span.over(coverage.amax((-3, -1), True).mT)
        self.across = Span.over(coverage.amax((-3, -2), True))
        self.spans = self.down, self.across
        self._series: list[Tensor] = []

    def shrunk(self, side: int, *images: Tensor) -> list[Tensor]:
        """What it holds of each, as a square."""
        centres = _centres(side, self.down.places)
        down, across = (span.shrinking(centres) for span in self.spans)
        return [down @ v @ across.mT for v in images]

    def series(self, grid: Tensor) -> Tensor:
        """The cosine series through a square grid, spread over the box and continued outside."""
        side = grid.shape[-1]
        if not self._series:  # a layer asks twice
            frequency = torch.arange(side, dtype=grid.dtype, device=grid.device) * torch.pi
            waves = ((_centres(side, grid) / side)[:, None] * frequency).cos()
            analysis = (waves / waves.square().sum(0)).T
            spread = (((v.nearest / v.length).mT * frequency).cos() for v in self.spans)
            self._series = [v @ analysis for v in spread]
        return self._series[0] @ grid @ self._series[1].mT

    def continued(self, images: Tensor, margin: Tensor | int = 0, more: int = 0) -> Tensor:
        """With its nearest pixel in each place outside. The result begins a `margin` earlier than
        the images, and has `more` rows and columns."""
        for axis, span in zip((-2, -1), self.spans, strict=True):
            first = (0.5 - span.places[..., :1]).long()
            places = torch.arange(images.shape[axis] + more, device=images.device) - margin
            places = places.maximum(first).minimum(first + span.length.long() - 1)
            images = taken(images, places, axis)
        return images

    def grown(self, *squares: Tensor) -> list[Tensor]:
        centres = _centres(squares[0].shape[-1], squares[0])
        down, across = (span.growing(centres) for span in self.spans)
        return [down @ (v @ across.mT) for v in squares]


def _centres(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device) + 0.5
