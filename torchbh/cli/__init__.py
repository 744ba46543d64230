"""The command line. This file only parses: each command imports torch when it runs."""

import argparse
import importlib
import math
import signal
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from torchbh import __version__
from torchbh.cli.common import describe


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The exit code is 0 on success, 1 on failure, 2 on misuse."""
    arguments = _parser().parse_args(argv)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that partial files go
    try:
        return importlib.import_module(f"torchbh.cli.{arguments.command}").run(arguments)
    except (MemoryError, OSError, RuntimeError, TypeError, ValueError, Warning) as error:
        print(f"torchbh: error: {describe(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        hint = "; add --resume to go on" if arguments.command == "correct" else ""
        print(f"torchbh: interrupted{hint}", file=sys.stderr)
        return 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchbh",
        description="Recover two signals from their product, or remove uneven lighting.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchbh {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, output: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("-o", "--output", type=Path, required=name != "demo", help=output)
        sub.add_argument("--overwrite", action="store_true", help="replace existing outputs")
        sub.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1, ...")
        return sub

    add = command(
        "correct",
        "Remove uneven lighting from PNG, JPEG and TIFF files.",
        "a folder, or a file name if there is one input file",
    ).add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="files, or folders to search")
    add("--resume", action="store_true", help="keep existing outputs, and do the rest")
    add("--weights", type=Path, help="a weights file to use in place of the shipped one")
    add("--mask", type=Path, help="a picture of the same size; where it is black is left out")
    add("--offset", type=_finite, default=0.0, help="the camera's dark level, in pixel values")
    add("--float", action="store_true", help="write floating-point TIFF, which never clips")
    add("--save-field", action="store_true", help="also write NAME.field.tif")
    add("--side-by-side", action="store_true", help="also write NAME.compare.png")
    add("--max-megapixels", type=_positive, default=250, help="refuse larger pages (default 250)")
    add("--quiet", action="store_true", help="show no progress bar")

    add = command(
        "solve", "Solve the problems in an .npz or .mat file.", "an .npz or .mat file"
    ).add_argument
    add("problem", type=Path, help="holds y, B and C, and optionally t, P and lam")
    add("--lam", type=_positive, help="the price of slack, for noise and wrong signs")
    add("--tol", type=_positive, help="the relative duality gap to reach")
    add("--max-iter", type=int, help="the most iterations for one problem")
    add("--norm", choices=("l1", "l2"), default="l1", help="l2 suits known subspaces")

    add = command(
        "flatten", "Recover a piecewise-constant picture by a recipe of the paper.", "a picture"
    ).add_argument
    add("input", type=Path, help="a picture")
    add("--preset", choices=("dct", "bessel"), default="dct", help="the dictionary (default dct)")
    add("--certified", action="store_true", help="solve to the optimum; write the picture evened")
    add("--iterations", type=int, help="when to stop; the result depends on it")
    add("--seed", type=int, default=0, help="chooses the dictionary's columns")

    command(
        "demo",
        "Recover a sparse pair and correct a shaded picture.",
        "the picture (default torchbh-demo.png)",
    )
    return parser


def _finite(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"expected a finite number, got {text!r}")
    return value


def _positive(text: str) -> float:
    if _finite(text) <= 0:
        raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")
    return float(text)
