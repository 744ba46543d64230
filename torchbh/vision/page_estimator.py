"""The light on a page: the same product, with the smooth factor and the sparse one exchanged.

    minimise  sum(edge |D light|) + sum(paper light)   with  light >= envelope

The envelope is the picture without its print. The hull keeps the light above it, since nothing is
whiter than paper, and the second term is the l1 norm of the marks, `light - envelope`. A guide
says cell by cell where it expects paper, and which edges are those of a shadow.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchbh.admm.layers import unroll
from torchbh.admm.schedule import Schedule
from torchbh.admm.step import Program, Setting
from torchbh.operators import DCT2, Differences
from torchbh.problem.factors import IDENTITY
from torchbh.problem.terms import Shrinkage
from torchbh.vision.guide import CELL, UNet
from torchbh.vision.morphology import closed, filled
from torchbh.vision.resampling import resize

# Stored weights are relative to these values: to change one is to change the weights format.
GRID = 64
WINDOWS = (1 / 128, 1 / 32)  # of the two closings, as shares of the side
GRAIN = 0.04  # what lies this little below a closing is paper
BLACK = 0.02  # of the mean brightness, added before any logarithm
RHO = 30.0


class Estimate(NamedTuple):
    log: Tensor  # of the light
    on_paper: Tensor  # how far that is read off open paper
    grain: Tensor  # how far the paper's noise reaches, as a share of its brightness


class PaperEstimator(nn.Module):
    """From a square view of a page to the logarithm of its light, at the same size."""

    def __init__(self, *, width: int, num_layers: int) -> None:
        super().__init__()
        self.guide, self.num_layers = UNet(8, width, outputs=9, levels=5), num_layers
        self.P, self.C = Differences(GRID, GRID, mass=1.0), DCT2(GRID, GRID, atoms=1)
        self.D = Differences(GRID, GRID)
        self.schedule = Schedule(num_layers, slack=False, per_split=True) if num_layers else None

    def forward(self, brightness: Tensor, coverage: Tensor) -> Estimate:
        """Both are (n, C, side, side), with a mean of 1."""
        side = brightness.shape[-1]
        log = (brightness + BLACK).log()
        (narrow, _), (wide, grain) = (_envelope(log, 2 * round(side * v / 2) + 1) for v in WINDOWS)
        said = self.guide(_features(log, narrow, wide, coverage)).to(log.dtype)
        counted = _pooled(coverage.amin(1, keepdim=True), GRID)
        paper, shares = said[:, :1].sigmoid() * counted, said[:, 1:4].softmax(1)

        envelope = _pooled(wide, GRID)
        light = self._carried(envelope, paper, said[:, 4:6].sigmoid())
        if self.schedule is not None:
            light = self._unrolled(self.schedule, light, envelope, paper, said[:, 6:].tanh())

        # On open paper a closing has the detail that the grid lacks.
        on_narrow, on_wide = resize(shares[:, :2] * counted, side, side).split(1, 1)
        light = resize(light, side, side)
        light = light + on_narrow * (narrow - light) + on_wide * (wide - light)
        light = torch.maximum(light, narrow).exp() - BLACK
        return Estimate(light.clamp(min=BLACK).log(), on_narrow + on_wide, grain)

    def _carried(self, envelope: Tensor, paper: Tensor, printed: Tensor) -> Tensor:
        """The start. Summing up the printed share of each edge gives the marks, but for a drift,
        which shows on paper."""
        shares = torch.cat([printed[:, :1, 1:].flatten(2), printed[:, 1:, :, 1:].flatten(2)], -1)
        marks = self.D.solve_shifted(self.D.adjoint(shares * self.D(envelope.flatten(2))), 1e-4)
        marks = marks.view_as(envelope)
        return envelope - marks + filled(marks, paper)

    def _unrolled(
        self, schedule: Schedule, start: Tensor, envelope: Tensor, paper: Tensor, said: Tensor
    ) -> Tensor:
        """The other factor, `C m`, is the one brightness of the paper."""
        down, across, slack = said.split(1, 1)
        edges = [(3 * down[..., 1:, :]).exp() / 4, (3 * across[..., 1:]).exp() / 4]
        weights = torch.cat([v.flatten(2) for v in (*edges, paper / 20)], -1)
        y = (envelope + (slack - 1) / 20).exp().flatten(2)
        base, maps = (Setting(RHO, RHO), Setting(RHO, RHO, 0.0)), (IDENTITY, self.C, self.P)
        terms = Shrinkage(1, weights), Shrinkage(1)
        program = Program.of(y, torch.ones_like(y), maps, slack=False, terms=terms)
        state = program.start_at(start.exp().flatten(2), self.C.adjoint(torch.ones_like(y)))
        light, white = unroll(program, state, schedule(base, y, self.num_layers))
        return (light.Az * white.Az).clamp(min=BLACK).log().view_as(start)


def _envelope(log: Tensor, window: int) -> tuple[Tensor, Tensor]:
    """A closing rides on the peaks of the noise, so it is lowered to the paper's mean. Also gives
    by how much, over the whole picture."""
    closing = closed(log, (window, window))
    depth = closing - log
    is_paper = (-(depth.mean(1, keepdim=True) / GRAIN).square()).exp()
    share = _pooled(is_paper, GRID // 4) + 1e-3
    sunk = _pooled(is_paper * depth, GRID // 4)
    grain = sunk.mean((1, 2, 3), keepdim=True) / share.mean((1, 2, 3), keepdim=True)
    return closing - resize(sunk / share, *log.shape[-2:]), grain


def _features(log: Tensor, narrow: Tensor, wide: Tensor, coverage: Tensor) -> Tensor:
    """What the guide sees, with the channels last in memory, which is quicker."""
    log, narrow, wide, coverage = (_pooled(v, CELL * GRID) for v in (log, narrow, wide, coverage))
    grey, level = narrow.mean(1, keepdim=True), wide.mean(1, keepdim=True)
    tint = (
        (narrow - grey)[:, ::2] if log.shape[1] == 3 else torch.zeros_like(grey).repeat(1, 2, 1, 1)
    )
    slopes = F.pad(grey.diff(dim=-2), (0, 0, 0, 1)), F.pad(grey.diff(dim=-1), (0, 1))
    planes = [
        level,
        F.softsign(4 * (level - grey)) * 2,
        F.softsign(4 * (grey - log.mean(1, keepdim=True))) * 2,
        *F.softsign(8 * tint).mul(2).split(1, 1),
        *(F.softsign(25 * slope) * 2 for slope in slopes),
        1 - coverage.amin(1, keepdim=True),
    ]
    return torch.stack(planes, -1)[:, 0].permute(0, 3, 1, 2)


def _pooled(images: Tensor, side: int) -> Tensor:
    return images if images.shape[-1] == side else F.avg_pool2d(images, images.shape[-1] // side)
