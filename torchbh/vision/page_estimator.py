"""The light on a page: the same product, with the smooth factor and the sparse one exchanged.

    minimise  sum(edge |D light|) + sum(paper light)   with  light >= envelope

The envelope is the picture without its print. The hull keeps the light above it, since nothing is
whiter than paper, and the second term is the l1 norm of the marks, `light - envelope`. A guide
says cell by cell where it expects paper, and which edges are those of a shadow.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbh.admm.layers import unroll
from torchbh.admm.schedule import Schedule
from torchbh.admm.step import Program, Setting
from torchbh.operators import DCT2, Differences
from torchbh.plumbing.legacy import Unpickled
from torchbh.problem.factors import IDENTITY
from torchbh.problem.terms import Shrinkage
from torchbh.vision.field import ramp
from torchbh.vision.guide import UNet, on_edges, stacked
from torchbh.vision.page_look import BLACK, GRID, Look
from torchbh.vision.page_review import Review, summed
from torchbh.vision.resampling import pooled, resize

# Stored weights are relative to these values: to change one is to change the weights format.
RHO = 30.0
EDGE_PRICE, EDGE_RANGE = 1 / 4, 3  # the guide moves the log of the first by at most the second
PAPER_PRICE = 1 / 20
TINTED = 0.15, 0.3  # how far below the light's log a surface is no longer paper
STAINS = 1.5  # times the grain, which the review's faint remains of a shadow reach
NOISIEST = 4  # times the grain in the mean light, which that in a deep shadow is taken to reach
MOST_SLACK = 0.1  # by which the guide may lower the log of the envelope


class Estimate(NamedTuple):
    log: Tensor  # of the light
    on_paper: Tensor  # how far that is read off open paper
    grain: Tensor  # how far the paper's noise reaches, as a share of its brightness


class PaperEstimator(Unpickled, nn.Module):
    """From a square view of a page to the logarithm of its light, at the same size."""

    def __init__(self, *, width: int, num_layers: int, review_width: int = 0) -> None:
        super().__init__()
        self.guide, self.num_layers = UNet(8, width, outputs=9, levels=5), num_layers
        self.P, self.C = Differences(GRID, GRID, mass=1.0), DCT2(GRID, GRID, atoms=1)
        self.D = Differences(GRID, GRID)
        self.schedule = Schedule(num_layers, slack=False, per_split=True) if num_layers else None
        self.review = Review(review_width) if review_width else None

    def forward(self, brightness: Tensor, coverage: Tensor) -> Estimate:
        """Both are (n, C, side, side), with a mean of 1."""
        look, grain = Look.at(brightness, coverage)
        light, on_paper = self.first(look)
        if self.review is not None:
            light = self.review(look, light)
            grain = grain * _graininess(light, look.wide)
        return Estimate((light.exp() - BLACK).clamp(min=BLACK).log(), on_paper, grain)

    def first(self, look: Look) -> tuple[Tensor, Tensor]:
        """The log of the light before any review, and how far it is read off open paper."""
        small, size = look.pooled(), look.wide.shape[-2:]
        said = self.guide(stacked(small.planes())).to(look.wide.dtype)
        paper, shares, printed, prices = said.split([1, 3, 2, 3], 1)
        counted, envelope = pooled(small.coverage, GRID), pooled(small.wide, GRID)
        paper = paper.sigmoid() * counted

        # The start: summing up the printed share of each edge gives the marks.
        edges = on_edges(printed.sigmoid()) * self.D(envelope.flatten(2))
        light = envelope - summed(self.D, edges, paper)
        if self.schedule is not None:
            light = self._unrolled(self.schedule, light, envelope, paper, prices.tanh())
        shares = resize(shares.softmax(1)[:, :2] * counted, *size)
        return look.mixed(resize(light, *size), shares), shares.sum(1, keepdim=True)

    def _unrolled(
        self, schedule: Schedule, start: Tensor, envelope: Tensor, paper: Tensor, said: Tensor
    ) -> Tensor:
        """The other factor, `C m`, is the one brightness of the paper."""
        edges = EDGE_PRICE * on_edges((EDGE_RANGE * said[:, :2]).exp())
        weights = torch.cat([edges, PAPER_PRICE * paper.flatten(2)], -1)
        y = (envelope + MOST_SLACK / 2 * (said[:, 2:] - 1)).exp().flatten(2)
        base, maps = (Setting(RHO, RHO), Setting(RHO, RHO, 0.0)), (IDENTITY, self.C, self.P)
        terms = Shrinkage(1, weights), Shrinkage(1)
        program = Program.of(y, torch.ones_like(y), maps, slack=False, terms=terms)
        state = program.start_at(start.exp().flatten(2), self.C.adjoint(torch.ones_like(y)))
        # For so few layers, a CPU's kernels do not repay the second and 90 MB that Numba takes.
        option = "torch" if y.is_cpu and not torch.compiler.is_compiling() else "auto"
        light, white = unroll(program, state, schedule(base, y, self.num_layers), option=option)
        return (light.Az * white.Az).clamp(min=BLACK).log().view_as(start)


def _graininess(light: Tensor, surface: Tensor) -> Tensor:
    """Of each pixel, beside the whole page's. Noise grows as the light falls, and a figure has no
    white to keep clean."""
    paper = 1 - ramp((light - surface).amax(1, keepdim=True), *TINTED)
    return STAINS * paper * (-light.mean(1, keepdim=True)).exp().clamp(1, NOISIEST)
