"""What the solver, the network and `recover` return."""

import dataclasses
import enum
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor


class Status(enum.IntEnum):
    """How one problem ended. `Solution.status` holds these values as integers."""

    CONVERGED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    NOT_FINITE = 3
    STALLED = 4

    @property
    def message(self) -> str:
        """The cause, and the remedy."""
        return MESSAGES[self]


MESSAGES = {
    Status.CONVERGED: "feasible, with a gap within tol",
    Status.MAX_ITER: "out of iterations; raise max_iter or loosen tol",
    Status.INFEASIBLE: (
        "infeasible, as no point has the given signs; set lam to let slack absorb wrong signs "
        "in y, and if it is set, check t against B"
    ),
    Status.NOT_FINITE: "the data hold NaN or infinity; remove those measurements",
    Status.STALLED: (
        "out of precision before the gap closed, so raising max_iter will not help; loosen tol, "
        "or check that the program has a minimiser (total variation needs a mass term)"
    ),
}


class ConvergenceWarning(UserWarning):
    """Some problems of a batch did not converge, or are not trusted."""


def warn_of(codes: Tensor, causes: Mapping[Any, str], verdict: str, stacklevel: int) -> None:
    """One warning, which counts the problems that have each cause."""
    found = codes.flatten().tolist()
    lines = [
        f"{found.count(code)} of {len(found)} problems{verdict}: {cause}"
        for code, cause in causes.items()
        if code and code in found
    ]
    if lines:
        warnings.warn(". ".join(lines), ConvergenceWarning, stacklevel=stacklevel + 1)


@dataclasses.dataclass(frozen=True, kw_only=True, init=False)
class Solution:
    """One answer for each problem of a batch of shape (...).

    Attributes:
        h: The coefficients of w, (..., K).
        m: The coefficients of x, (..., N).
        w: `B h`, (..., L).
        x: `C m`, (..., L).
        xi: The slack, (..., L); zero when `lam` is None.
        objective: The objective at that point, (...).
        gap: How far the objective may be from the optimum, relative to the objective, (...).
            Infinite where nothing is certified, as after a fixed number of layers.
        iterations: How many iterations the problem took, (...).
        status: `Status` values, (...).
        duals: Multipliers that let a later `solve` start warm. Their layout is private.
    """

    h: Tensor
    m: Tensor
    w: Tensor
    x: Tensor
    xi: Tensor
    objective: Tensor
    gap: Tensor
    iterations: Tensor
    status: Tensor
    duals: tuple[Tensor, ...] = dataclasses.field(repr=False)

    def __init__(self, values: Iterable[Any] = (), /, **named: Any) -> None:
        """By name; or in order, which is how `DataParallel` puts its replicas' answers together."""
        given = {_FIELDS[place]: value for place, value in enumerate(values)} | named
        if len(given) != len(_FIELDS) or not all(name in given for name in _FIELDS):
            raise TypeError(f"a Solution has {', '.join(_FIELDS)}; got {', '.join(given)}")
        for name in _FIELDS:
            object.__setattr__(self, name, given[name])

    def __iter__(self) -> Iterator[Any]:
        return iter([getattr(self, name) for name in _FIELDS])

    @property
    def converged(self) -> Tensor:
        """Whether the point is feasible and its gap within the tolerance, (...)."""
        return self.status == Status.CONVERGED.value


_FIELDS = tuple(field.name for field in dataclasses.fields(Solution))
_ABSENT = torch.empty(0, device="cpu")  # in a `Recovery` that an earlier release stored


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recovery:
    """The pair that `recover` found for each problem of a batch of shape (...).

    Attributes:
        h: The coefficients of w, (..., K). `|h|_1 = |m|_1`, unless a prior has a centre.
        m: The coefficients of x, (..., N).
        w: `B h`, (..., L).
        x: `C m`, (..., L).
        trusted: True if the pair explains y and a search for a rival has failed, (...). This is
            a statistical verdict, not a certificate.
        error: An estimate of the relative error of `h m^T`, (...). It holds only where trusted,
            and leaves out entries that no measurement touches.
        noise: The root mean square of the noise over that of y, without the outliers, (...).
        outliers: True for the measurements that the fit left out, (..., L).
        undetermined_h: True for the entries of h that y leaves open, (..., K). One that no
            measurement touches, as a masked sensor's gain, is 0 or its prior's centre.
        undetermined_m: Those of m, (..., N).
        rival_h: With `rival_m`, another pair that explains y about as well and as briefly,
            (..., K). NaN where none was found.
        rival_m: Its m, (..., N).
    """

    h: Tensor
    m: Tensor
    w: Tensor
    x: Tensor
    trusted: Tensor
    error: Tensor
    noise: Tensor
    outliers: Tensor
    undetermined_h: Tensor = _ABSENT
    undetermined_m: Tensor = _ABSENT
    rival_h: Tensor = _ABSENT
    rival_m: Tensor = _ABSENT


torch.export.register_dataclass(Solution, serialized_type_name="torchbh.Solution")
torch.serialization.add_safe_globals([Solution, Recovery])
