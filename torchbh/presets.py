"""The paper's two image experiments, as they were run.

Their program has no minimiser: its cost falls without end as w grows flat and large. The pictures
are iterates that were stopped early, so the number of iterations is part of each recipe.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from tqdm import trange

from torchbh import checks, dictionaries
from torchbh.devices import no_autocast
from torchbh.linear import Block, factorise
from torchbh.operators import Differences, Identity
from torchbh.projection import METHODS, Branches
from torchbh.step import Program, step, zero_state
from torchbh.unrolled import paper_settings

__all__ = ["flatten"]

LAM = 1e3


class _Recipe(NamedTuple):
    side: int
    columns: int
    threshold: float  # what the paper calls rho here; the penalty is its inverse
    iterations: int


_RECIPES = {"dct": _Recipe(115, 300, 7e-4, 10_000), "bessel": _Recipe(128, 50, 1e-7, 1_000)}


@torch.no_grad()
def flatten(
    images: Tensor,
    preset: str = "dct",
    *,
    iterations: int | None = None,
    threshold: float | None = None,
    side: int | None = None,
    seed: int = 0,
    projection: str = "newton",
    progress: bool = False,
) -> Tensor:
    """The piecewise-constant picture `B h` of each image, up to scale.

    Args:
        images: (..., C, H, W). The channels are averaged.
        preset: "dct" for 300 random DCT columns, or "bessel" for 50 Bessel columns.
        iterations, threshold, side: Replace the recipe's own values.
        seed: Chooses the columns.
        projection: "companion" is the paper's route: the same iterates, far more slowly.
        progress: Show a progress bar.

    Returns:
        (..., 1, h, w), shrunk so that the longer side is at most the recipe's: 115 or 128.
    """
    checks.choice("preset", preset, _RECIPES)
    checks.choice("projection", projection, METHODS)
    recipe = _RECIPES[preset]
    threshold = checks.positive("threshold", recipe.threshold if threshold is None else threshold)
    side = checks.count("side", recipe.side if side is None else side)

    grey = checks.float_tensor("images", images, min_dims=3).double().mean(-3)
    height, width = (
        max(1, round(n * min(1, side / max(grey.shape[-2:])))) for n in grey.shape[-2:]
    )
    if iterations is None:  # a picture half as wide flattens in half the iterations
        iterations = recipe.iterations * max(height, width) // recipe.side
    iterations = checks.count("iterations", iterations)
    grey = grey.reshape(-1, 1, *grey.shape[-2:])
    grey = F.interpolate(grey, (height, width), mode="bilinear", antialias=True)
    y = grey.mT.flatten(1).clamp(min=0)  # column by column, as in the paper
    y = y / y.amax(-1, keepdim=True).clamp(min=1e-300)
    y = y.float() if threshold > 1e-5 else y  # float32 would lose a smaller threshold

    L = height * width
    C = _dictionary(preset, L, min(recipe.columns, L), seed).to(y)
    pixels, columns = Identity(L), Identity(C.shape[1])
    blocks = (
        Block(pixels, Differences(width, height).to(y)),
        Block(C, columns, factorise(C, columns)),
        Block(pixels, pixels),
    )
    program = Program(blocks, Branches.of(y, torch.ones_like(y)), projection=projection)
    state, settings = zero_state(program), paper_settings(1 / threshold, LAM)
    with no_autocast(y):
        for _ in trange(iterations, disable=not progress):
            state = step(program, state, settings)
    return state[0].Az.reshape(*images.shape[:-3], 1, width, height).mT.to(images.dtype)


def _dictionary(preset: str, L: int, columns: int, seed: int) -> Tensor:
    """A first column of ones, and the whole scaled to the Frobenius norm of B = I."""
    if preset == "dct":
        C = dictionaries.dct(L, columns, select="random", seed=seed, dtype=torch.float64)
        C[:, 0] = 1
    else:
        C = dictionaries.bessel(L, columns, seed=seed, dtype=torch.float64)
    return C * (L**0.5 / C.norm())
