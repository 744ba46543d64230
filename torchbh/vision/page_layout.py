"""What a picture shows besides dark print on paper: a border, a desk, or a board.

Each is a yes or a no for the whole picture, so a rule decides, and not the guide.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchbh.vision.morphology import closed, dilated, eroded, opened
from torchbh.vision.resampling import resize

BLANK = 0.95  # of the peak: JPEG's ringing in a white border stays above this
RIM = 0.9  # of the peak: a page that is brighter than this at its edge only fades into white
LEAST_PAGE = 0.25  # of the picture: anything smaller is a figure on white paper
RAGGED = 0.03  # of the page's area: print on white paper leaves far more white bays than this
MARK = 0.25  # a step in the log of the brightness that is writing, and not grain
LETTER = 1 / 12  # of the side: no stroke is wider
MAJORITY = 1.5  # that light writing needs, so that doubt means paper
WRITTEN, MOST_LIGHT = 0.85, 0.25  # a board has less than that share nearly as light as its writing
LEAST_WRITING = 1e-3  # of the votes, so that specks do not make a blank page a board
FLOOD_SIDE = 128  # of the grid on which a desk is traced
OUTLINE = 0.2  # a step in the log of the brightness, across three of its cells, that ends a desk
DARK, WHITE = 0.5, 0.15  # how far below the light's log a desk lies at least, and paper at most
AROUND = 0.4  # of the frame is on a desk. A banner or a figure touches less.
SPILLED = 0.1  # of the print, which the flood may cover before it counts as having leaked
BARE = 1e-3  # the amount of print that bare paper counts for in that
PRINT = 1 / 32  # of the side: the closing that takes it off
SWEEPS = 4  # of the flood, which turns a corner in each
NEAR, FAR = (3, 3), (7, 7)  # windows that reach just across an edge, and well beyond it
BOARD_BLACK, DESK_BLACK = 0.05, 0.03  # of the mean brightness, added before a logarithm
_PIXELS = (-2, -1)


def white_border(brightness: Tensor, coverage: Tensor) -> Tensor:
    """(n, C, h, w) -> (n, 1, h, w): True on blank white around one convex page, as a scanner's
    lid, padding or a rotation leaves it."""
    level = (brightness / brightness.amax(_PIXELS, True).clamp(min=1e-9)).amin(1, True)
    seen = coverage.amin(1, True) > 0
    page = ((level < BLANK) & seen).to(level.dtype)
    down, across = (_spanned(page, axis) for axis in _PIXELS)
    inside = down * across
    outside = (1 - inside) * seen
    bays = (torch.maximum(down, across) * outside).mean(_PIXELS, True)
    rim = (dilated(outside, FAR) - dilated(outside, NEAR)) * page
    steps = (rim * (RIM - level)).sum(_PIXELS, True) > 0
    area = inside.mean(_PIXELS, True)
    return (outside > 0) & steps & (area > LEAST_PAGE) & (bays < RAGGED * area)


def is_board(brightness: Tensor) -> Tensor:
    """(n, C, h, w), with a mean of 1 -> (n, 1, 1, 1). Writing covers less than its ground does,
    so most pixels near it have the ground's tone. Each votes, and the edge of a desk has no say."""
    grey = brightness.mean(1, keepdim=True) + BOARD_BLACK
    side = 2 * round(LETTER * grey.shape[-1] / 2) + 1
    lightest, darkest = closed(grey, (side, side)), opened(grey, (side, side))
    say = ((lightest / darkest).log() - MARK).clamp(0, 1)
    height = (grey - darkest) / (lightest - darkest + 1e-6)
    votes = say * (0.5 - height)
    # Bold print, or white letters in a dark box, may win. Then open paper is as light as they are.
    light = votes.clamp(min=0)
    writing = (light * lightest).sum(_PIXELS, True) / (light.sum(_PIXELS, True) + 1e-6)
    paper = (grey > WRITTEN * writing).to(grey.dtype).mean(_PIXELS, True)
    ayes, noes = light.mean(_PIXELS, True), (light - votes).mean(_PIXELS, True)
    return (ayes > MAJORITY * noes + LEAST_WRITING) & (paper < MOST_LIGHT)


def desk(picture: Tensor, light: Tensor) -> Tensor:
    """(..., C, h, w) -> (..., 1, h, w): True on a dark surface around the page.

    The guide finds most of a desk, but may take a part for paper in shade. So what it finds at the
    frame is flooded up to the page's outline. A flood that reaches the print is given up.
    """
    grey, light = (v.mean(-3, keepdim=True) for v in (picture, light))
    grey = grey + DESK_BLACK * grey.mean(_PIXELS, True) + 1e-20
    side = 2 * int(PRINT * grey.shape[-1] / 2) + 1
    ground = closed(grey, (side, side)).log()
    small, printed, depth = (
        resize(v, FLOOD_SIDE, FLOOD_SIDE)
        for v in (ground, (ground - grey.log()).clamp(max=1), light.log() - ground)
    )
    plain = dilated(small, NEAR) - eroded(small, NEAR) < OUTLINE
    frame = F.pad(torch.zeros_like(small[..., 1:-1, 1:-1]), (1, 1, 1, 1), value=1)
    flood = _flooded((frame > 0) & (depth > DARK) & plain, plain).to(small.dtype)

    def share(part: Tensor, whole: Tensor) -> Tensor:
        return (part * whole).sum(_PIXELS, True) / (whole.sum(_PIXELS, True) + 1e-6)

    spilled = share(flood, (printed - WHITE / 2).clamp(min=BARE) * (depth < WHITE))
    found = (share(flood, frame) > AROUND) & (share(depth > WHITE, flood) > 0.5)
    # The outline is some cells wide. Its darker half is the desk's.
    inner, outer = (resize(v, *grey.shape[-2:]) > 0.5 for v in (flood, dilated(flood, FAR)))
    darker = 2 * ground < dilated(ground, (side, side)) + eroded(ground, (side, side)) + OUTLINE
    return (inner | (outer & darker)) & found & (spilled < SPILLED)


def _flooded(seeds: Tensor, free: Tensor) -> Tensor:
    """What the seeds reach through free cells, in a few sweeps along the rows and the columns."""
    for _ in range(SWEEPS):
        run = (~free).long().cumsum(-1).clamp(max=FLOOD_SIDE - 1)
        sown = torch.zeros_like(run).scatter_add(-1, run, seeds.long())
        seeds, free = ((sown.gather(-1, run) > 0) & free).mT, free.mT
    return seeds


def _spanned(page: Tensor, axis: int) -> Tensor:
    """1 from the first pixel of the page in each line to the last."""
    count = page.cumsum(axis)
    return ((count > 0) & (count - page < page.sum(axis, keepdim=True))).to(page.dtype)
