"""A pair is trusted if it explains y, if y bears out its priors, and if it has no rival."""

import enum
from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.problem.pairs import Problems
from torchbh.recovery.accuracy import MOST_ERROR
from torchbh.recovery.explanation import FINEST, Explanation
from torchbh.recovery.scaling import normalised

LEAST_SAVING = 20.0  # nats: a search saves nearly that much on a y that is only noise
MOST_TAIL = 0.005  # of y: if more is missing, wrong entries may be making up for it
LOUD = 0.1  # noise that may as well be signal which the dictionaries cannot hold
NEAR = 0.15  # a distance within which the covariance describes all the pairs that fit
SLIGHT = 0.01  # noise: a fit this close that saves nothing has too few measurements


class Doubt(enum.IntEnum):
    NONE = 0
    NOT_FINITE = 1
    FEW = 2
    UNEXPLAINED = 3
    AGAINST_PRIOR = 4
    UNDETERMINED = 5


CAUSES = {
    Doubt.NOT_FINITE: "the data hold NaN or infinity; mask those measurements",
    Doubt.FEW: (
        "too few measurements for so many unknowns, as zeros and repeated rows do not count; "
        "take more measurements or snapshots. A dense factor needs fewer with a Dense prior"
    ),
    Doubt.UNEXPLAINED: (
        "no sparse pair was found that explains y; the signals may not be sparse in B and C, or "
        "the measurements too few, or the noise or the wrong signs in t too many. If the signals "
        "lie between the columns, use a finer dictionary; if a factor is dense, a Dense prior"
    ),
    Doubt.AGAINST_PRIOR: "y contradicts a Dense prior; widen its spread, or check its centre",
    Doubt.UNDETERMINED: (
        "y does not determine the pair: see rival_h, rival_m and the undetermined entries. It may "
        "have other factorisations, or be another signal under another gain. Look for repeated "
        "columns and many zeros in y. If the signals lie between the columns, use a finer "
        "dictionary. Otherwise state what you know of the gain with a prior such as "
        "Dense(spread, centre=1), take more snapshots, or train a BranchHull on such signals"
    ),
}


class Verdict(NamedTuple):
    best: Explanation
    rival: Tensor
    doubt: Tensor


def explains(found: Explanation) -> Tensor:
    return found.saving > LEAST_SAVING


def judged(problems: Problems, best: Explanation, rival: Tensor, distance: Tensor) -> Verdict:
    """A fit as short as the best that lies within three times its error, or near it under
    noise, only widens that error."""
    far = distance > (3 * best.error).maximum(NEAR * (best.noise > FINEST))
    close = (best.noise < SLIGHT) | best.noise.isinf()
    doubt = torch.zeros_like(best.faint)
    for holds, cause in (  # the last that holds gives the cause
        (far | best.vague, Doubt.UNDETERMINED),
        (best.incomplete & (best.noise > MOST_TAIL), Doubt.UNEXPLAINED),
        ((best.noise > LOUD) & (best.noise + best.error > MOST_ERROR), Doubt.UNEXPLAINED),
        (distance > 2 * MOST_ERROR, Doubt.UNDETERMINED),
        (~explains(best), Doubt.UNEXPLAINED),
        (~explains(best) & close, Doubt.FEW),
        (best.contradicted, Doubt.AGAINST_PRIOR),
    ):
        doubt = doubt.masked_fill(holds, cause.value)
    rival = rival.where((far | (distance > 2 * MOST_ERROR))[:, None], torch.nan)
    ours, theirs = (
        problems.split(v * problems.units) for v in (normalised(problems, best.z), rival)
    )
    differ = [
        (a - b).abs() > MOST_ERROR * a.abs().amax(-1, True)
        for a, b in zip(ours, theirs, strict=True)
    ]
    best = best._replace(
        error=best.error.maximum(distance),
        undetermined=best.undetermined | torch.cat(differ, -1),
    )
    return Verdict(best, rival, doubt)
