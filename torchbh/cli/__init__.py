"""The command line. This file only parses: each command imports torch when it runs."""

import argparse
import importlib
import math
import re
import signal
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from torchbh import __version__
from torchbh.plumbing.errors import describe


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, such as `main(["correct", "a.jpg", "-o", "b.jpg"])`.

    Returns:
        The exit code: 0 on success, 1 on failure and 130 if interrupted. Misuse exits with 2.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["train"]:  # whose arguments are Lightning's to parse
        arguments = argparse.Namespace(command="train", rest=words[1:])
    else:
        arguments = _parser().parse_args(words)
    command = vars(arguments).pop("command")
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that partial files go
    try:
        return importlib.import_module(f"torchbh.cli.{command}").run(arguments)
    except (MemoryError, OSError, RuntimeError, TypeError, ValueError, Warning) as error:
        print(f"torchbh: error: {describe(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        hint = "; add --resume to go on" if command == "correct" else ""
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

    summary = "Remove uneven lighting from pictures, videos, stacks and volumes."
    _correct_options(command("correct", summary, "a folder, or a file name for one input file"))
    summary = "Fit a field to pictures that were taken under the same light, one for each channel."
    _picture_options(command("fit", summary, "a .tif file; a picture of it is written beside it"))

    summary = "Find the pairs in an .npz or .mat file."
    add = command("recover", summary, "an .npz or .mat file").add_argument
    add("problem", type=Path, help="holds y, B and C, real or complex; may hold t and weights")
    add("--dense", choices=("h", "m", "both"), help="these are not sparse: every entry may count")
    add("--no-signs", action="store_true", help="the signs of w are unknown, and t is not used")
    add("--plot", type=Path, metavar="FILE", help="also draw y, w, x and the outliers")

    summary = "Solve the programs in an .npz or .mat file to the optimum."
    add = command("solve", summary, "an .npz or .mat file").add_argument
    add("problem", type=Path, help="holds y, B and C, and optionally t, P and lam")
    add("--lam", type=_positive, help="the price of slack, for noise and wrong signs")
    add("--tol", type=_positive, help="the relative duality gap to reach")
    add("--max-iter", type=int, help="the most iterations for one problem")
    add("--norm", choices=("l1", "l2"), default="l1", help="l2 suits known subspaces")
    engines = ("auto", "compiled", "tensor")
    add("--engine", choices=engines, default="auto", help="compiled suits dense problems on a CPU")

    summary = "Take a drifting gain off recordings, by a network from `train fit --config signals`."
    add = command("restore", summary, "a folder, or a file name for one input file").add_argument
    add("input", type=Path, help="a .npy, .npz, .mat or .wav file, or a folder of them")
    add("--weights", type=Path, required=True, help="the file that `train export` wrote")
    add("--save-gain", action="store_true", help="also write NAME.gain in the same format")

    summary = "Recover a piecewise-constant picture by a recipe of the paper."
    add = command("flatten", summary, "a picture").add_argument
    add("input", type=Path, help="a picture")
    add("--preset", choices=("dct", "bessel"), default="dct", help="the dictionary (default dct)")
    add("--certified", action="store_true", help="solve to the optimum; write the picture evened")
    add("--iterations", type=int, help="when to stop; the result depends on it")
    add("--side", type=int, help="shrink the longer side to this (default 115, or 128 for bessel)")
    add("--seed", type=int, default=0, help="chooses the dictionary's columns")

    summary = "Recover a sparse pair and correct a shaded picture."
    command("demo", summary, "the picture (default torchbh-demo.png)")
    summary = "Print the versions and the engine, and run each main job on a device and on the CPU."
    check = commands.add_parser("check", help=summary, description=summary, allow_abbrev=False)
    check.add_argument("--device", default="cpu", help="cpu (default), cuda, mps, ...")
    commands.add_parser("train", help="Train a network (fit), or write its weights (export).")
    return parser


def _picture_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="files, or folders to search")
    add("--quiet", action="store_true", help="show no progress bar")
    add = parser.add_argument_group("which files").add_argument
    add("--exclude", metavar="GLOB", action="append", default=[], help="leave these out")
    add("--group", metavar="REGEX", type=_regex, help="a field for each capture, and each channel")
    add("--max-megapixels", type=_positive, default=250, help="refuse larger pages (250)")
    known = parser.add_argument_group("what is known")
    add, add_dark = known.add_argument, known.add_mutually_exclusive_group().add_argument
    add_dark("--offset", type=_finite, help="the camera's dark level, in pixel values")
    add_dark("--dark", metavar="FILE|fit", type=_dark, help="a dark frame, or `fit` for its level")
    add("--mask", type=Path, help="a picture of the same size; where it is black is left out")
    add("--weights", type=Path, help="a weights file to use in place of the shipped one")


def _correct_options(parser: argparse.ArgumentParser) -> None:
    source = parser.add_argument_group("what the pictures are", "by default, each stands alone")
    add = source.add_mutually_exclusive_group().add_argument
    add("--page", action="store_true", help="photographed pages: remove shadows, whiten paper")
    add("--shared", action="store_true", help="under one light: fit a field for each channel")
    add("--field", type=Path, help="under a known light: this field, or this blank frame")
    add("--tiles", metavar="HxW|auto", type=_pitch, help="stitched mosaics, with this pitch")
    add("--volume", action="store_true", help="z stacks: one smooth field through each")
    _picture_options(parser)
    add = parser.add_argument_group("how to correct").add_argument
    add("--video", action="store_true", help="each folder holds frames: keep the field steady")
    add("--exposure", action="store_true", help="also bring dark pictures up")
    add("--per-channel", action="store_true", help="a field for each colour, for coloured light")
    add("--white", action="store_true", help="scale paper to white, and clip what is brighter")
    add("--only-brighten", action="store_true", help="darken nothing, so that white stays white")
    add("--max-gain", type=_positive, help="brighten nothing by more than this factor")
    add("--subtract-dark", action="store_true", help="take the dark level off for good")
    add("--baseline", action="store_true", help="take each frame's background off; write a CSV")
    add = parser.add_argument_group("what to write").add_argument
    add("--resume", action="store_true", help="keep existing outputs, and do the rest")
    add("--float", dest="as_float", action="store_true", help="write floating point, unclipped")
    add("--save-field", action="store_true", help="also write NAME.field.tif")
    add("--side-by-side", action="store_true", help="also write NAME.compare.png")


def _regex(text: str) -> str:
    try:
        return re.compile(text).pattern
    except re.error as error:
        raise argparse.ArgumentTypeError(f"{text!r} is no regular expression: {error}") from error


def _dark(text: str) -> str | Path:
    return text if text == "fit" else Path(text)


def _pitch(text: str) -> str | tuple[float, ...]:
    if text != "auto" and len(sizes := text.lower().split("x")) != 2:
        raise argparse.ArgumentTypeError(f"expected HEIGHTxWIDTH in pixels, or auto, got {text!r}")
    return text if text == "auto" else tuple(map(_positive, sizes))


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
