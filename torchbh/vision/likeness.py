"""Whether pictures were taken under the same light, from a coarse sketch of each."""

import torch
from torch import Tensor

from torchbh.vision.field import View, series

SIDE, ATOMS = 12, 5  # along a side: the blocks of a sketch, and the cosines that count as smooth
BLOCK = 8  # samples along the side of a block
BLACK = 0.02  # of the mean brightness, added before the logarithm
CHANCE = 6  # times the variance that the scenes alone would give a difference
DIFFERENT = 0.05  # the standard deviation of the log of one field over another
SMOOTH = 0.8  # of a difference in light, this share lies in the lowest atoms. A scene's does not.
APART = 7.0  # standard deviations between two sets, along the line that joins them
FEWEST = 3  # pictures that make a set


def sketch(view: View) -> Tensor:
    """The log of the median of each block, less their mean: (SIDE, SIDE), on the host."""
    small = view.resized(BLOCK * SIDE, BLOCK * SIDE)
    grey, counted = small.brightness.mean(0), small.coverage.mean(0) > 0.5
    blocks = grey.where(counted, torch.nan).cpu().view(SIDE, BLOCK, SIDE, BLOCK)
    level = blocks.transpose(1, 2).flatten(2).nanmedian(-1).values
    log = (level + BLACK * level.nanmean()).log()
    return (log - log.nanmean()).nan_to_num(0, 0, 0).float()


def two_lights(sketches: Tensor) -> tuple[int, int] | None:
    """A typical picture of each, if the pictures fall into two sets under different fields."""
    if len(sketches) < 2 * FEWEST:
        return None
    smooth = _smooth(sketches).flatten(1)
    smooth = smooth - smooth.median(0).values
    for direction in torch.linalg.svd(smooth - smooth.mean(0), full_matrices=False).Vh[:2]:
        along, order = (smooth @ direction).sort()
        # Lights may be more than two, so a gap is judged beside the spread of its neighbours.
        for cut in (
            along[FEWEST - 1 : 1 - FEWEST].diff().argsort(descending=True)[:2] + FEWEST
        ).tolist():
            size = max(FEWEST, min(cut, len(along) - cut))
            low, high = slice(max(0, cut - size), cut), slice(cut, cut + size)
            spread = ((along[low].var() + along[high].var()) / 2).sqrt()
            clear = along[high].mean() - along[low].mean() > APART * spread
            if clear and _differ(sketches[order[low]], sketches[order[high]]):
                return int(order[low][size // 2 - 1]), int(order[high][size // 2])
    return None


def stranger(sketches: Tensor, new: Tensor) -> int | None:
    """One of the `new` pictures, (count,) of booleans, if they have another light than the rest."""
    if new.any() and not new.all() and _differ(sketches[~new], sketches[new]):
        return int(new.nonzero()[0])
    return next((one for one in two_lights(sketches) or () if new[one]), None)


def _differ(ours: Tensor, theirs: Tensor) -> bool:
    """Clearly, smoothly, and by more than their scenes explain."""
    difference = ours.mean(0) - theirs.mean(0)
    size = _smooth(difference).square().mean()
    rest = torch.cat([_smooth(v - v.mean(0)) for v in (ours, theirs)])
    scatter = rest.square().mean((1, 2)).sum() / max(1, len(rest) - 2)
    chance = scatter * (1 / len(ours) + 1 / len(theirs))
    smooth = size > SMOOTH * difference.square().mean()
    return bool(smooth and size > DIFFERENT**2 and size > CHANCE * chance and size > scatter)


def _smooth(sketches: Tensor) -> Tensor:
    onto = series(SIDE, ATOMS, sketches) @ series(ATOMS, SIDE, sketches)
    return onto @ sketches @ onto.T
