"""`torchbh recover`."""

import argparse
import importlib.util
import sys

from torchbh.cli import solve
from torchbh.files.problems import write_recovery
from torchbh.plumbing.atomic import check_output
from torchbh.priors import Dense, Sparse
from torchbh.recovery.entry import recover


def run(arguments: argparse.Namespace) -> int:
    if arguments.plot:
        if importlib.util.find_spec("matplotlib") is None:
            raise ValueError("--plot needs matplotlib: pip install matplotlib")
        from torchbh.files import plots

        plots.check_name(arguments.plot)
        check_output(arguments.plot, arguments.problem, overwrite=arguments.overwrite)
    stored = solve.problem_of(arguments)
    given = stored.arguments
    if "P" in given:
        raise ValueError(f"{arguments.problem} holds P, but recover seeks a sparse h; use solve")
    if given.pop("lam", None) is not None:
        print(f"torchbh: {arguments.problem}: not used: lam", file=sys.stderr)
    if arguments.no_signs:
        if "t" in given:
            print(f"torchbh: {arguments.problem}: not used: t", file=sys.stderr)
        given["t"] = "unknown"
    if arguments.dense:
        given["priors"] = [Dense() if arguments.dense in (v, "both") else Sparse() for v in "hm"]

    with solve.warnings_told():
        fit = recover(**given, progress=sys.stderr.isatty())
        write_recovery(arguments.output, fit, in_columns=stored.in_columns)
        if arguments.plot and fit.trusted.numel():
            plots.draw(arguments.plot, given["y"], fit)
        trusted, summary = fit.trusted, f"{int(fit.trusted.sum())} of {fit.trusted.numel()} trusted"
        if trusted.any():
            summary += f", with an error of at most about {fit.error[trusted].max():.1e}"
            summary += f", noise of {fit.noise[trusted].median():.1%}"
            summary += f" and {int(fit.outliers[trusted].sum())} outlier(s)"
        print(f"{summary}; wrote {arguments.output}")
    return 0 if trusted.all() else 1
