"""`torchbh solve`."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Iterator

from torch import Tensor

from torchbh.exact.solver import solve
from torchbh.files.problems import SUFFIXES, StoredProblem, read_problem, write_result
from torchbh.plumbing import checks
from torchbh.plumbing.atomic import check_output
from torchbh.plumbing.devices import named_device
from torchbh.solution import ConvergenceWarning


def run(arguments: argparse.Namespace) -> int:
    stored = problem_of(arguments)
    if stored.arguments.pop("weights", None) is not None:
        print(f"torchbh: {arguments.problem}: not used: weights", file=sys.stderr)
    flags = {k: vars(arguments)[k] for k in ("lam", "tol", "max_iter", "norm", "engine")}
    options = stored.arguments | {name: v for name, v in flags.items() if v is not None}
    with warnings_told():
        solution = solve(**options, progress=sys.stderr.isatty())
        write_result(arguments.output, solution, in_columns=stored.in_columns)
        solved = solution.converged
        print(f"{int(solved.sum())} of {solved.numel()} converged; wrote {arguments.output}")
    return 0 if solved.all() else 1


def problem_of(arguments: argparse.Namespace) -> StoredProblem:
    """On the chosen device, once the output is known to be free."""
    if arguments.output.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{arguments.output} must end in .npz or .mat")
    check_output(arguments.output, arguments.problem, overwrite=arguments.overwrite)
    device = named_device(arguments.device)
    stored = read_problem(arguments.problem)
    for note in stored.notes:
        print(f"torchbh: {arguments.problem}: {note}", file=sys.stderr)
    tensors = {k: v.to(device) for k, v in stored.arguments.items() if isinstance(v, Tensor)}
    if tensors["y"].ndim == 1:  # in a batch, such a problem fails alone
        for name, value in tensors.items():
            checks.finite(name, value)
    return stored._replace(arguments=stored.arguments | tensors)


@contextlib.contextmanager
def warnings_told() -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always", category=ConvergenceWarning) as seen:
        yield
    for warning in seen or ():
        print(f"torchbh: {warning.message}", file=sys.stderr)
