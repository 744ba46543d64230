"""The paper's two image experiments: as they were run, or by a certified optimum.

The paper's program has no minimiser: its cost falls without end as w grows flat and large. Its
pictures are iterates that were stopped early. A mass term gives the program an optimum, at which
w is nearly flat and x is a smooth upper envelope of the picture.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchbh import dictionaries
from torchbh.admm.hull import METHODS
from torchbh.admm.layers import Layers, unroll
from torchbh.admm.schedule import paper_settings
from torchbh.admm.step import Program
from torchbh.exact.solver import solve
from torchbh.operators import Differences, Identity
from torchbh.plumbing import checks
from torchbh.plumbing.devices import free_memory, has_float64, no_autocast
from torchbh.problem.factors import IDENTITY, factorise
from torchbh.vision.resampling import resize

LAM = 1e3
MASS = 0.02
STRETCH = 50  # iterations between two moves of the progress bar
FLOOR = 0.01  # added to the picture, since a black pixel would not constrain x
ABOVE = 0.3  # with DCT columns, about this share of the pixels may stand above the envelope
FACTOR_BYTES, PIXEL_BYTES = 8000, 500  # for each pixel of the certified program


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
    certified: bool = False,
    iterations: int | None = None,
    threshold: float | None = None,
    side: int | None = None,
    seed: int = 0,
    projection: str = "companion",
    progress: bool = False,
) -> Tensor:
    """The piecewise-constant picture `B h` of each image, up to scale.

    Args:
        images: (..., C, H, W). The channels are averaged.
        preset: "dct" for DCT columns, or "bessel" for Bessel columns.
        certified: Solve to the optimum, and return the evenly lit picture `y / x` instead.
        iterations, threshold, side: Replace the recipe's own values.
        seed: Chooses the columns.
        projection: "companion", as in the paper, or "newton". The iterates are the same.
        progress: Show a progress bar.

    Returns:
        (..., 1, h, w), shrunk so that the longer side is at most the recipe's: 115 or 128.
    """
    checks.choice("preset", preset, _RECIPES)
    checks.choice("projection", projection, METHODS)
    if certified and not (iterations is None and threshold is None):
        raise ValueError("the certified optimum has no iterations or threshold to choose")
    recipe = _RECIPES[preset]
    threshold = checks.positive("threshold", recipe.threshold if threshold is None else threshold)
    side = checks.count("side", recipe.side if side is None else side)

    device = checks.float_tensor("images", images, min_dims=3).device
    if not has_float64(device) and (certified or threshold <= 1e-5):
        images = images.cpu()  # float32 would lose so small a threshold, or the certificate
    dtype = torch.float64 if has_float64(images.device) else torch.float32
    height, width = (
        max(1, round(n * min(1, side / max(images.shape[-2:])))) for n in images.shape[-2:]
    )
    if certified:
        _check_fits(images.shape[:-3].numel(), height, width, images.device)
    grey = resize(images.to(dtype).mean(-3), height, width)
    y = grey.mT.reshape(-1, height * width).clamp(min=0)  # column by column, as in the paper
    y = y / y.amax(-1, keepdim=True).clamp(min=torch.finfo(dtype).tiny)
    if certified:
        flat = _optimum(y, (width, height), preset, seed, progress)
    else:
        if iterations is None:  # a picture half as wide flattens in half the iterations
            iterations = recipe.iterations * max(height, width) // recipe.side
        y = y.float() if threshold > 1e-5 else y
        program = _papers_program(y, (width, height), preset, seed, projection)
        state, settings = program.start_at(), paper_settings(1 / threshold, LAM)
        checks.count("iterations", iterations)
        with no_autocast(y), tqdm(total=iterations, disable=not progress) as bar:
            for done in range(0, iterations, STRETCH):
                count = min(STRETCH, iterations - done)
                state = unroll(program, state, Layers.fixed(settings, y, count))
                bar.update(count)
        flat = state[0].Az
    return flat.reshape(*images.shape[:-3], 1, width, height).mT.to(images.dtype).to(device)


def _papers_program(
    y: Tensor, shape: tuple[int, int], preset: str, seed: int, projection: str
) -> Program:
    """C has a first column of ones, and the Frobenius norm of B = I."""
    L = y.shape[-1]
    count = min(_RECIPES[preset].columns, L)
    if preset == "dct":
        C = dictionaries.dct(L, count, select="random", seed=seed, dtype=y.dtype)
        C[:, 0] = 1
    else:
        C = dictionaries.bessel(L, count, seed=seed, dtype=y.dtype)
    C = (C * (L**0.5 / C.square().sum().sqrt())).to(y.device)
    maps, factors = (Identity(L), C, Differences(*shape).to(y)), (None, factorise(C, IDENTITY))
    return Program.of(y, torch.ones_like(y), maps, factors, slack=True, projection=projection)


def _check_fits(count: int, height: int, width: int, device: torch.device) -> None:
    """The factors are made a few pictures at a time."""
    needed, free = height * width * (FACTOR_BYTES + count * PIXEL_BYTES), free_memory(device)
    if needed > free:
        raise ValueError(
            f"the certified optimum at {height} x {width} needs about {needed / 1e9:.3g} GB of "
            f"memory, and {free / 1e9:.3g} GB are free; choose a smaller side"
        )


def _optimum(y: Tensor, shape: tuple[int, int], preset: str, seed: int, progress: bool) -> Tensor:
    """Only the relative lengths of C's columns matter: a short one is dear."""
    L, lam = y.shape[-1], None
    if preset == "dct":
        C = dictionaries.dct(shape, min(25, L), dtype=y.dtype).to(y.device)
        C[:, 0] /= 100  # the envelope then lies close
        lam = 100 * L**0.5 / (ABOVE * L)  # lifting all of it by 1 costs 100 sqrt(L)
    else:
        # Left at its length, the column of ones would be the only one in use.
        C = dictionaries.bessel(L, min(50, L), seed=seed, dtype=y.dtype).to(y.device)
        C = C / C.norm(dim=0)
    P = Differences(*shape, mass=MASS)
    x = solve(y + FLOOR, Identity(L), C, P=P, lam=lam, tol=1e-6, progress=progress).x
    return y / (x / x.amax(-1, keepdim=True)).clamp(min=FLOOR)
