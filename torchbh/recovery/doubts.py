"""Why a fit is not trusted, and the remedy."""

import enum

REMEDIES = (
    "state what you know of the gain with a prior such as Dense(spread, centre=1), take more "
    "snapshots, or train a BranchHull on such signals"
)


class Doubt(enum.IntEnum):
    NONE = 0
    NOT_FINITE = 1
    FEW = 2
    UNEXPLAINED = 3
    UNDETERMINED = 4
    IMITATED = 5
    FACTORISATIONS = 6
    AGAINST_PRIOR = 7


CAUSES = {
    Doubt.NOT_FINITE: "the data hold NaN or infinity; mask those measurements",
    Doubt.FEW: (
        "too few measurements for so many unknowns, as zeros and repeated rows do not count; "
        "take more measurements or snapshots. A dense factor needs fewer with a Dense prior"
    ),
    Doubt.UNEXPLAINED: (
        "no sparse pair was found that explains y; the signals may not be sparse in B and C, or "
        "the measurements too few, or the noise or the wrong signs in t too many. If a factor is "
        "dense, say so with a Dense prior"
    ),
    Doubt.UNDETERMINED: (
        "y does not determine the pair, as another fits about as well; look for repeated columns, "
        "many zeros in y, or too few snapshots"
    ),
    Doubt.IMITATED: (
        f"y does not determine the pair, as another signal under another gain fits as well; "
        f" {REMEDIES}"
    ),
    Doubt.FACTORISATIONS: (
        "y does not determine the pair, as it has other factorisations, like any product of "
        f"polynomials or cosines; {REMEDIES}"
    ),
    Doubt.AGAINST_PRIOR: "y contradicts a Dense prior; widen its spread, or check its centre",
}
