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
    length: Tensor  # (..., 1, 1, 1)

    @classmethod
    def over(cls, used: Tensor) -> "Span":
        """From the first 1 in (..., 1, 1, n) to the last; or all of it, if there is none."""
        size = used.shape[-1]
        before, after = (v.argmax(-1, keepdim=True).to(used.dtype) for v in (used, used.flip(-1)))
        centres = torch.arange(size, dtype=used.dtype, device=used.device) + 0.5
        return cls(centres - before, size - before - after)

    @property
    def nearest(self) -> Tensor:
        """The places, with those outside moved to the nearer end."""
        return self.places.clamp(min=0.5).minimum(self.length - 0.5)

    def shrinking(self, side: int) -> Tensor:
        """(..., 1, side, n), which resizes the span to `side` samples."""
        step = self.length / side
        weights = triangles(self._centres(side)[:, None] * step, self.places, step.clamp(min=1))
        weights = weights * (self.nearest == self.places)
        return weights / weights.sum(-1, keepdim=True)

    def growing(self, side: int) -> Tensor:
        """(..., 1, n, side), which resizes them back, and continues them outside."""
        step = side / self.length
        weights = triangles(self.nearest.mT * step, self._centres(side), step.clamp(min=1))
        return weights / weights.sum(-1, keepdim=True)

    def waves(self, count: int) -> Tensor:
        """(..., 1, n, count): the lowest cosines of the span, likewise continued."""
        frequency = torch.arange(count, dtype=self.places.dtype, device=self.places.device)
        return ((self.nearest * (torch.pi / self.length)).mT * frequency).cos()

    def _centres(self, side: int) -> Tensor:
        return torch.arange(0.5, side, dtype=self.places.dtype, device=self.places.device)


class Box(NamedTuple):
    down: Span
    across: Span

    @classmethod
    def around(cls, coverage: Tensor) -> "Box":
        """The least that holds every 1 of (..., C, H, W)."""
        return cls(
            Span.over(coverage.amax((-3, -1), True).mT), Span.over(coverage.amax((-3, -2), True))
        )

    def shrunk(self, side: int, *images: Tensor) -> list[Tensor]:
        """What it holds of each, as a square."""
        down, across = (span.shrinking(side) for span in self)
        return [down @ v @ across.mT for v in images]

    def continued(self, images: Tensor, margin: Tensor | int = 0, more: int = 0) -> Tensor:
        """With its nearest pixel in each place outside. The result begins a `margin` earlier than
        the images, and has `more` rows and columns."""
        for axis, span in zip((-2, -1), self, strict=True):
            first = (0.5 - span.places[..., :1]).long()
            places = torch.arange(images.shape[axis] + more, device=images.device) - margin
            places = places.maximum(first).minimum(first + span.length.long() - 1)
            images = taken(images, places, axis)
        return images

    def grown(self, *squares: Tensor) -> list[Tensor]:
        down, across = (span.growing(squares[0].shape[-1]) for span in self)
        return [down @ (v @ across.mT) for v in squares]
