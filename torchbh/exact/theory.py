"""How many measurements recovery takes."""

import math

from torchbh.plumbing import checks


def sample_bound(S1: int, S2: int, K: int, N: int, *, constant: float = 0.25) -> float:
    """The paper's line `L = constant (S1 + S2) log^2(K + N)`.

    With Gaussian dictionaries of widths K and N, and S1 and S2 non-zero entries in h and m,
    recovery is likely from about this many measurements on. The theorem leaves the constant
    open; 0.25 is the paper's fit to its phase portrait. It errs on the safe side for wide
    dictionaries: at K = N = 300 and S1 = S2 = 15, under half as many are often enough.

    Example:
        >>> round(sample_bound(5, 5, 100, 100))
        70
    """
    sparsity = checks.count("S1", S1) + checks.count("S2", S2)
    width = checks.count("K", K) + checks.count("N", N)
    return checks.positive("constant", constant) * sparsity * math.log(width) ** 2
