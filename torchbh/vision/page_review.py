"""A second look at a page, now evened by the first. What that got wrong is plain to see there: a
shadow's remains on the paper, or a figure's outline in the light."""

from torch import Tensor, nn
from torch.nn import functional as F

from torchbh.operators import Differences
from torchbh.vision.guide import CELL, UNet, on_edges, slopes, squashed, stacked
from torchbh.vision.morphology import filled
from torchbh.vision.page_look import GRID, SLOPE, Look, tints
from torchbh.vision.resampling import pooled, resize

# Stored weights are relative to these values: to change one is to change the weights format.
TRUST = 3.0  # the log odds of the first look against a closing, before any training
ANCHOR = 1e-4  # the price of a sum's own size, without which its edges would not fix it
STAIN = 16  # the reciprocal of a step in the log that shows on paper


class Review(nn.Module):
    """From a look, and the log of the light that was first found there, to a better one."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.guide, self.D = UNet(16, width, outputs=13, levels=5), Differences(GRID, GRID)

    def forward(self, look: Look, first: Tensor) -> Tensor:
        small, light = look.pooled(), pooled(first, CELL * GRID)
        said = self.guide(stacked(small.planes() + _planes(small, light))).to(light.dtype)
        from_light, from_page, paper, odds = said.split([2, 2, 1, 8], 1)

        # Edges move from the light to the page, and back. On paper that changes nothing.
        light, page = pooled(light, GRID), pooled(small.wide - light, GRID)
        edges = on_edges(from_light.tanh()) * self.D(light.flatten(2))
        edges = edges + on_edges(from_page.tanh()) * self.D(page.flatten(2))
        moved = summed(self.D, edges, paper.sigmoid())

        odds = F.pad(F.pixel_shuffle(odds, 2), (0, 0, 0, 0, 0, 1), value=TRUST)
        shares = odds.softmax(1)[:, :2] * pooled(small.coverage, 2 * GRID)
        size = first.shape[-2:]
        return look.mixed(first + resize(moved, *size), resize(shares, *size))


def summed(D: Differences, edges: Tensor, paper: Tensor) -> Tensor:
    """The picture that has these edges, less the drift, which shows where there is paper."""
    picture = D.solve_shifted(D.adjoint(edges), ANCHOR).unflatten(-1, (GRID, GRID))
    return picture - filled(picture, paper)


def _planes(look: Look, light: Tensor) -> list[Tensor]:
    even = look.narrow - light
    grey, light = even.mean(1, keepdim=True), light.mean(1, keepdim=True)
    steps = [STAIN * grey, *tints(even), *(SLOPE * v for v in (*slopes(grey), *slopes(light)))]
    return [grey, *map(squashed, steps)]
