"""The page layer: find the light on a small view, and sharpen its edges on the full picture."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbh.plumbing import checks, weights
from torchbh.plumbing.devices import like_forward
from torchbh.vision.base import Correction
from torchbh.vision.field import View
from torchbh.vision.guide import CELL
from torchbh.vision.morphology import Window, closed, dilated, eroded, filled
from torchbh.vision.page_estimator import GRID, Estimate, PaperEstimator
from torchbh.vision.resampling import resize

STROKE = 1 / 50  # of the longer side: print up to this width keeps its tone along a shadow's edge
HEADROOM = 1.5  # white lies this many grains below the paper's mean
SOFT, HARD = 0.06, 0.2  # steps in the log of the light, across five pixels of the view


class PageField(NamedTuple):
    """A field of any size, with sharp edges. It lies between two bounds, which part only where
    the view is too coarse to place an edge. There it follows the picture's own paper."""

    low: Tensor  # (..., C, side, side)
    high: Tensor
    white: float  # the level that paper is to get

    def on(self, lit: Tensor) -> Tensor:
        """For pictures (..., C, H, W), less their dark level."""
        size = lit.shape[-2:]
        paper = closed(lit, self.window(*size)) / self.white
        # Up to torch 2.10, `clamp` loses the gradient of bounds that are equal.
        return paper.maximum(resize(self.low, *size)).minimum(resize(self.high, *size))

    @staticmethod
    def window(height: int, width: int) -> Window:
        side = 2 * max(2, round(STROKE * max(height, width) / 2)) + 1
        return side, side


class PageCorrection(Correction):
    """Remove shadows and coloured light from photographed pages. Paper comes out at 1.

    Most users want `PageCorrection.pretrained()`; a new layer is untrained.

    Args:
        guide_width: Of the U-Net that tells figures from shadows.
        num_layers: The number of ADMM iterations, which may be 0.

    Example:
        >>> page = 0.8 - 0.4 * torch.ones(3, 200, 150).triu(40)
        >>> bool((PageCorrection.pretrained()(page) - 1).abs().mean() < 0.02)
        True
    """

    kind = "PageCorrection"

    def __init__(self, *, guide_width: int = 24, num_layers: int = 3) -> None:
        super().__init__()
        width = checks.count("guide_width", guide_width, least=2)
        num_layers = checks.count("num_layers", num_layers, least=0)
        self._config = {"guide_width": width, "num_layers": num_layers}
        self.estimator = PaperEstimator(width=width, num_layers=num_layers)

    @classmethod
    def pretrained(cls, path: weights.PathLike | None = None) -> "PageCorrection":
        """The layer with the shipped weights, or with those in `path`."""
        path = weights.shipped("page-1.pt") if path is None else path
        return weights.load(path, cls.kind, lambda _, **config: cls(**config))

    def forward(self, pages: Tensor, mask: Tensor | None = None, *, offset: float = 0.0) -> Tensor:
        """The evened pages, (..., C, H, W). The arguments are those of `ShadingCorrection`."""
        return super().forward(pages, mask, offset=offset)

    @like_forward
    def field(self, pages: Tensor, mask: Tensor | None = None, *, offset: float = 0.0) -> Tensor:
        """The lighting that `forward` divides by, with the paper's own colour: (..., C, H, W)."""
        return super().field(pages, mask, offset=offset)

    def _arguments(self) -> dict[str, Any]:
        return self._config

    def _find(self, pages: Tensor, mask: Tensor | None, offset: float) -> Tensor:
        view = View.of(pages, mask, offset, per_channel=True)
        return self.estimate(view, 1 - offset).on(view.lit * view.unit)

    def estimate(self, view: View, white: float) -> PageField:
        """`white` is how far white lies above the dark level."""
        if white <= 0:
            raise ValueError("paper is scaled to white, so offset must lie below white")
        log, on_paper, grain = self.log_field(view)
        log = log - HEADROOM * grain  # or the darker half of the noise would be left as grey specks
        low, high = eroded(log, (5, 5)), dilated(log, (5, 5))
        step = (high - low).mean(-3, keepdim=True)
        parted = ((step - SOFT) / (HARD - SOFT)).clamp(0, 1) * (2 * on_paper).clamp(max=1)
        low, high = ((log + parted * (v - log)).exp() / white for v in (low, high))
        return PageField(low, high, white)

    def log_field(self, view: View) -> Estimate:
        """On a square, at the pictures' scale."""
        side = CELL * GRID * (1 if max(view.lit.shape[-2:]) <= CELL * GRID else 2)
        small, batch = view.resized(side, side), view.lit.shape[:-3]
        lit, coverage = (v.reshape(-1, *v.shape[-3:]) for v in small[:2])
        pixels = (-2, -1)
        mean = lit.mean(pixels, keepdim=True) / coverage.mean(pixels, keepdim=True).clamp(min=1e-9)
        mean = torch.where(mean > 1e-9, mean, 1)
        brightness = filled(lit / mean / coverage.clamp(min=1e-6), coverage.clamp(max=1))
        log, *rest = (v.reshape(*batch, *v.shape[1:]) for v in self.estimator(brightness, coverage))
        return Estimate(log + (mean.reshape(view.unit.shape) * view.unit).log(), *rest)
