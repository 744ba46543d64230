"""The total-variation program on the working grid, unrolled.

    minimise  sum(edge |D w|) + MASS sum(w) + sum(atom |m|) + lam |xi|_1   with (C m + xi) w >= y

The mass term and the weight on the constant atom give the program a minimiser.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchbh.admm.layers import Layers, unroll
from torchbh.admm.schedule import Schedule
from torchbh.admm.step import Program, Setting
from torchbh.operators import DCT2, Differences
from torchbh.problem.factors import IDENTITY
from torchbh.problem.terms import Shrinkage
from torchbh.vision.guide import CELL, Guide, on_edges

# Stored weights are relative to these values: to change one is to change the weights format.
MASS = 0.02
ATOM_WEIGHT = 0.004
EDGE_CONTRAST = 0.06
DARKEST_FIELD, SHARPNESS = 0.05, 40  # a floor under the field, and how sharply that sets in
BLACK = 0.02  # of the mean brightness, added before the logarithm
GUIDE_RANGE = 4  # the most that the guide moves the log of anything
SCENE_PENALTY, FIELD_PENALTY = 4, 1 / 8  # on the two sparse splits, over rho
RELAXATION = 1.5


class FieldEstimator(nn.Module):
    """From a square view of an image to the logarithm of its field on the working grid."""

    def __init__(
        self,
        *,
        grid: int,
        atoms: int,
        rho: float,
        lam: float,
        num_layers: int,
        learnable: bool,
        per_split: bool,
        guide_width: int,
        projection: str,
        checkpoint: bool,
        colour: bool = False,
    ) -> None:
        super().__init__()
        self.grid, self.atoms, self.rho, self.lam = grid, atoms, rho, lam
        self.num_layers, self.projection, self.checkpoint = num_layers, projection, checkpoint
        dtype = torch.get_default_dtype()  # or their tables would be cast in every layer
        self.P = Differences(grid, grid, mass=MASS).to(dtype)
        self.C = DCT2(grid, grid, atoms=atoms).to(dtype)
        self.schedule = Schedule(num_layers, slack=True, per_split=per_split) if learnable else None
        self.log_atom_weights = nn.Parameter(torch.zeros(atoms * atoms)) if per_split else None
        self.guide = Guide(guide_width, outputs=5, colour=colour) if guide_width else None

    def forward(self, brightness: Tensor, coverage: Tensor, colours: Tensor | None) -> Tensor:
        """(batch, 1, CELL grid, CELL grid), with a mean of 1 -> (batch, grid, grid).

        `coverage` is the share of each pixel that counts. A cell with none has y = 0, which
        the program leaves unconstrained. `colours` is `brightness` in red, green and blue.
        """
        y = F.avg_pool2d(brightness * coverage, CELL) / F.avg_pool2d(coverage, CELL).clamp(min=1e-3)
        ones = torch.ones_like(y).flatten(1)
        edges, lam, x = _edge_weights(y), None, ones
        if self.guide is not None:
            said = self.guide(brightness, coverage, colours)
            gains = (GUIDE_RANGE * (said / GUIDE_RANGE).tanh()).exp()
            edges, y = edges * on_edges(gains[:, :2])[:, 0], y * gains[:, 3:4]
            lam, x = gains[:, 2].flatten(1), gains[:, 4].flatten(1)
        y, edges = y.flatten(1), torch.cat([edges, ones], 1)

        rho, depth = self.rho, self.num_layers
        base = (
            Setting(rho, SCENE_PENALTY * rho, 1.0, RELAXATION),
            Setting(rho, FIELD_PENALTY * rho, 1.0, RELAXATION),
            Setting(rho, rho, self.lam, RELAXATION),
        )
        layers = (Layers.fixed if self.schedule is None else self.schedule)(base, y, depth)
        y = F.threshold(y, 1e-6, 0.0)  # the projection's slope in y is unbounded at zero
        maps = IDENTITY, self.C, self.P
        terms = [Shrinkage(1, weight) for weight in (edges, self._atom_weights(y), lam)]
        program = Program.of(y, ones, maps, slack=True, terms=terms, projection=self.projection)
        state = program.start_at(y / x, self.C.adjoint(x))

        x = unroll(program, state, layers, checkpointed=self.checkpoint)[1].Az
        x = x / x.mean(-1, keepdim=True).clamp(min=1e-3)
        x = DARKEST_FIELD + F.softplus(x - DARKEST_FIELD, beta=SHARPNESS)
        return x.log().unflatten(-1, (self.grid, self.grid))

    def _atom_weights(self, like: Tensor) -> Tensor:
        """Growing with frequency; the constant atom's mirrors the mass term."""
        squared = torch.arange(self.atoms, dtype=like.dtype, device=like.device).square()
        weights = ATOM_WEIGHT * (squared[:, None] + squared).flatten()
        weights = F.pad(weights[1:], (1, 0), value=MASS * self.grid)
        if self.log_atom_weights is None:
            return weights
        return weights * self.log_atom_weights.to(like.dtype).exp()


def _edge_weights(y: Tensor) -> Tensor:
    """Small across a sharp step, which is scene and not lighting."""
    log = (y + BLACK).log()
    steps = torch.cat([log.diff(dim=dim).flatten(1) for dim in (-2, -1)], 1)
    return (1 + (steps / EDGE_CONTRAST).square()).reciprocal()
