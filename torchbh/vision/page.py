"""The page layer: find the light on a small view, and sharpen its edges on the full picture."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbh.plumbing import checks, weights
from torchbh.plumbing.devices import like_forward
from torchbh.vision.base import PictureCorrection
from torchbh.vision.box import Box
from torchbh.vision.field import Sight, View, ramp
from torchbh.vision.guide import CELL
from torchbh.vision.morphology import Window, closed, closed_within, dilated, eroded, filled, opened
from torchbh.vision.page_estimator import PaperEstimator
from torchbh.vision.page_layout import desk, is_board, white_border
from torchbh.vision.page_look import GRID
from torchbh.vision.resampling import is_fixed

STROKE = 1 / 50  # of the longer side: print up to this width keeps its tone along a shadow's edge
HEADROOM = 1.5  # grains from the paper's mean down to white, or half its noise would stay as specks
SOFT, HARD = 0.06, 0.2  # steps in the log of the light, across five pixels of the view
EDGE = (5, 5)  # pixels of the view, within which it places an edge
DEEPEST = 0.05  # of a board's mean brightness: below this its reciprocal would be mere noise
BOARD = 0.12, 0.3  # the darkest and the lightest that a board comes out
OPEN = 0.5  # a share of the light that is read off paper, from which the bounds part fully
NEWEST_WEIGHTS = 3
_PIXELS = (-2, -1)


class Reading(NamedTuple):
    """An `Estimate`, whose light includes the colour of the paper or the board."""

    log: Tensor
    on_paper: Tensor
    grain: Tensor
    board: Tensor
    picture: Tensor  # that it was read from, with a peak of 1


class PageField(NamedTuple):
    """A field of any size, with sharp edges. It lies between two bounds, which part only where
    the view is too coarse to place an edge. There it follows the picture's own paper."""

    low: Tensor  # (..., C, side, side)
    high: Tensor
    white: float  # the level that paper is to get

    def on(self, lit: Tensor, box: Box | None = None, *, padded: bool = False) -> Tensor:
        """For pictures (..., C, H, W), less their dark level. If they may be `padded`, each gets
        the window that suits its box, which is slower."""
        size, box = lit.shape[-2:], box or Box(torch.ones_like(lit))
        if is_fixed(*size) and not padded:
            paper = closed(box.continued(lit), self.window(*size))
        else:
            radius = (STROKE * box.down.length.maximum(box.across.length) / 2).round().clamp(min=2)
            longer: Any = torch.sym_max(*size)
            paper = closed_within(lit, box, radius, longer // round(2 / STROKE) + 2)
        low, high = box.grown(self.low, self.high)
        # Up to torch 2.10, `clamp` loses the gradient of bounds that are equal.
        return (paper / self.white).maximum(low).minimum(high)

    def logs(self) -> list[Tensor]:
        """What `Steady` holds."""
        return [self.low.log(), self.high.log()]

    def with_logs(self, logs: list[Tensor]) -> "PageField":
        return PageField(logs[0].exp(), logs[1].exp(), self.white)

    @staticmethod
    def window(height: int, width: int) -> Window:
        side = 2 * max(2, round(STROKE * max(height, width) / 2)) + 1
        return side, side


class PageCorrection(PictureCorrection):
    """Remove shadows and coloured light from photographed pages. Paper comes out at 1.

    A desk stays dark, a white border stays white, and a dark board stays dark under light writing.

    Most users want `PageCorrection.pretrained()`; a new layer is untrained.

    Args:
        guide_width: Of the U-Net that tells figures from shadows.
        num_layers: The number of ADMM iterations, which may be 0.
        thin_shadows: Keep shadows in the field that are as thin as print, for weights that can
            tell the two apart.
        review_width: If not 0, that of a second U-Net, which sees the evened page and mends it.

    Example:
        >>> page = 0.8 - 0.4 * torch.ones(3, 200, 150).triu(40)
        >>> bool((PageCorrection.pretrained()(page) - 1).abs().mean() < 0.02)
        True
    """

    kind = "PageCorrection"
    per_channel = white = True
    thin_shadows = False  # for pickles that lack it

    def __init__(
        self,
        *,
        guide_width: int = 24,
        num_layers: int = 3,
        thin_shadows: bool = False,
        review_width: int = 0,
    ) -> None:
        super().__init__()
        width = checks.count("guide_width", guide_width, least=2)
        num_layers = checks.count("num_layers", num_layers, least=0)
        self._config = {"guide_width": width, "num_layers": num_layers}
        self.thin_shadows = bool(thin_shadows)
        if review_width:
            self._config["review_width"] = checks.count("review_width", review_width, least=2)
        self.estimator = PaperEstimator(
            width=width, num_layers=num_layers, review_width=review_width
        )

    @classmethod
    def pretrained(
        cls, path: weights.PathLike | None = None, *, version: int | None = None
    ) -> "PageCorrection":
        """The layer with the shipped weights of a `version`, by default the newest, or with those
        in `path`."""
        path = weights.chosen(path, version, "page", NEWEST_WEIGHTS)
        return weights.load(path, cls.kind, lambda _, **config: cls(**config))

    def forward(self, pages: Tensor, mask: Tensor | None = None, *, offset: float = 0.0) -> Tensor:
        """The evened pages, (..., C, H, W). The arguments are those of the image layer's call."""
        return super().forward(pages, mask, offset=offset)

    @like_forward
    def field(self, pages: Tensor, mask: Tensor | None = None, *, offset: float = 0.0) -> Tensor:
        """The lighting that `forward` divides by, with the paper's own colour: (..., C, H, W)."""
        return super().field(pages, mask, offset=offset)

    def _arguments(self) -> dict[str, Any]:
        return self._config | ({"thin_shadows": True} if self.thin_shadows else {})

    def side_for(self, height: int, width: int) -> int:
        small = is_fixed(height, width) and max(height, width) <= CELL * GRID
        return CELL * GRID * (1 if small else 2)

    def spread(self, field: PageField, sight: Sight, pages: Tensor, offset: float) -> Tensor:
        return field.on(sight.view.lit * sight.view.unit, sight.box, padded=sight.masked)

    def estimate(self, sight: Sight, white: float) -> PageField:
        if white <= 0:
            raise ValueError("paper is scaled to white, so offset must lie below white")
        log, on_paper, grain, board, picture = self.log_field(sight.small)
        picture = picture * sight.small.unit
        around = desk(picture.detach(), log.detach().exp()) & ~board
        log = torch.where(around, torch.maximum(log, _full_light(log, on_paper * ~around)), log)
        on_paper = torch.maximum(on_paper, dilated(around.to(log.dtype), EDGE))
        log = log - torch.where(board, _board_tone(log, picture), HEADROOM * grain)
        low, high = eroded(log, EDGE), dilated(log, EDGE)
        step = (high - low).mean(-3, keepdim=True)
        parted = ramp(step, SOFT, HARD) * ramp(on_paper, 0, OPEN)
        if self.thin_shadows:  # the closing in `PageField.on` would fill them, so the bounds shut
            grey = log.mean(-3, keepdim=True)
            depth = closed(grey, PageField.window(*grey.shape[-2:])) - grey
            parted = parted * (1 - ramp(dilated(depth, EDGE), SOFT, HARD))
        low, high = ((log + parted * (v - log)).exp() / white for v in (low, high))
        return PageField(low, high, white)

    def log_field(self, view: View) -> Reading:
        """Of a square view, at the pictures' scale."""
        batch = view.lit.shape[:-3]
        found = self._read(
            *(v.reshape(-1, *v.shape[-3:]) for v in (view.brightness, view.coverage))
        )
        log, *rest = (v.reshape(*batch, *v.shape[1:]) for v in found)
        return Reading(log + view.unit.log(), *rest)

    def _read(self, picture: Tensor, coverage: Tensor) -> Reading:
        """A border is masked out. A board's reciprocal is a page, under the reciprocal light."""
        brightness, mean, coverage, border, margin = inside_border(picture, coverage)
        board = is_board(brightness.detach())
        inverse, inverse_mean = _levelled(1 / (brightness + DEEPEST), coverage)
        log, on_paper, grain = self.estimator(torch.where(board, inverse, brightness), coverage)

        ground = ((-log).exp() / inverse_mean - DEEPEST).clamp(min=DEEPEST)
        light = torch.where(board, ground, log.exp()) * mean
        light = torch.where(border, picture.amax(_PIXELS, True).clamp(min=1e-9), light)
        return Reading(light.log(), torch.maximum(on_paper * ~board, margin), grain, board, picture)


def inside_border(picture: Tensor, coverage: Tensor) -> tuple[Tensor, ...]:
    """The picture over its mean, that mean, what counts, a white border, and that with a margin."""
    border = white_border(picture.detach(), coverage)
    margin = dilated(border.to(picture.dtype), EDGE)
    coverage = coverage.clamp(max=1) * (1 - margin)
    return *_levelled(filled(picture, coverage), coverage), coverage, border, margin


def _full_light(log: Tensor, on_paper: Tensor) -> Tensor:
    """On the better lit parts of the paper. Under it, a desk keeps its shadows and stays dark."""
    grey = log.mean(-3, keepdim=True)
    weight = (on_paper + 1e-6) * (2 * (grey - grey.amax(_PIXELS, True))).exp()
    return (weight * log).sum(_PIXELS, True) / weight.sum(_PIXELS, True)


def _board_tone(log: Tensor, picture: Tensor) -> Tensor:
    """The log of the colour that a board is to get: its own, and so dark that chalk is white."""
    ground = log.exp()
    colour = ground.mean(_PIXELS, True)
    evened = picture.mean(-3, True) / ground.mean(-3, True)
    wide = opened(evened, PageField.window(*(2 * n for n in log.shape[-2:])))  # such as a frame
    contrast = (evened / wide.clamp(min=1)).amax(_PIXELS, True)
    return (colour / colour.mean(-3, True) / contrast.clamp(1 / BOARD[1], 1 / BOARD[0])).log()


def _levelled(picture: Tensor, coverage: Tensor) -> tuple[Tensor, Tensor]:
    """With a mean of 1 in what counts, and the mean that it had."""
    mean = (picture * coverage).mean(_PIXELS, True) / coverage.mean(_PIXELS, True).clamp(min=1e-9)
    mean = torch.where(mean > 1e-9, mean, 1)
    return picture / mean, mean
