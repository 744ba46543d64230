"""Where a picture lies in its tensor. Padding and letterbox bars are no part of it.

A box is held in tensors, so it may differ from picture to picture, and no size is ever compared:
one exported graph serves every size.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.vision.resampling import triangles

SAMPLES = 64  # along a line, which must all be equal for it to lie in a bar
# A bar ends in a step: this many lines further in, most pixels differ from it by this share. The
# second looks past a codec's block.
STEPS = {0: 0.02, 16: 0.2}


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
        return cls(Span.over(coverage.amax((-3, -1), True).mT), Span.over(coverage.amax((-3, -2), True)))

    def shrunk(self, side: int, *images: Tensor) -> list[Tensor]:
        """What it holds of each, as a square."""
        down, across = (span.shrinking(side) for span in self)
        return [down @ v @ across.mT for v in images]

    def grown(self, *squares: Tensor) -> list[Tensor]:
        down, across = (span.growing(squares[0].shape[-1]) for span in self)
        return [down @ (v @ across.mT) for v in squares]


def inside_bars(images: Tensor, lightest: float = torch.inf) -> tuple[Tensor, Tensor]:
    """Of (..., C, H, W): True for the rows (..., H) and the columns (..., W) that lie in no
    letterbox bar. A bar has one colour, no lighter than `lightest`, and ends in a step."""
    strides = [max(1, n // SAMPLES) for n in images.shape[-2:]]
    rows, columns = images[..., :: strides[1]].float(), images.mT[..., :: strides[0]].float()
    varied = [(v != v[..., :1]).any(-1).any(-2) for v in (rows, columns)]

    def inside(lines: Tensor, telling: Tensor) -> Tensor:
        last = _in_first_bar(lines.flip(-2), telling, lightest).flip(-1)
        return ~(_in_first_bar(lines, telling, lightest) | last)

    return inside(rows, varied[1][..., :: strides[1]]), inside(columns, varied[0][..., :: strides[0]])


def _in_first_bar(lines: Tensor, telling: Tensor, lightest: float) -> Tensor:
    """(..., C, n, samples) -> (..., n). The `telling` samples lie in no bar of the other axis."""
    colour = lines[..., :1, :1]
    in_bar = (lines != colour).any(-1).any(-2).cumsum(-1) == 0
    depth, ends = in_bar.sum(-1, keepdim=True), []
    for further, share in STEPS.items():
        place = (depth + further).clamp(max=lines.shape[-2] - 1)
        line = lines.take_along_dim(place[..., None, None], -2)
        differs = ((line - colour).abs() > share * line.abs().maximum(colour.abs())).any(-3)[..., 0, :]
        ends.append(2 * (differs & telling).sum(-1, True) > telling.sum(-1, True))
    return in_bar & (ends[0] | ends[1]) & (depth > 1) & (colour[..., 0].amax(-2) <= lightest)
