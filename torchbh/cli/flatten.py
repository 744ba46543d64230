"""`torchbh flatten`."""

import argparse
import sys
import warnings

import numpy as np
import torch

from torchbh.files import images
from torchbh.files.frame import Frame
from torchbh.plumbing import checks
from torchbh.plumbing.atomic import check_output
from torchbh.plumbing.devices import has_float64, named_device
from torchbh.presets import flatten
from torchbh.solution import ConvergenceWarning


def run(arguments: argparse.Namespace) -> int:
    check_output(arguments.output, arguments.input, overwrite=arguments.overwrite)
    grey = torch.from_numpy(images.read_grey(arguments.input).copy())
    checks.finite(str(arguments.input), grey)
    device = named_device(arguments.device)
    strict = warnings.catch_warnings(action="error", category=ConvergenceWarning)
    with images.writer(arguments.output) as write, strict:
        flat = flatten(
            (grey if has_float64(device) else grey.float()).to(device)[None],
            arguments.preset,
            certified=arguments.certified,
            iterations=arguments.iterations,
            side=arguments.side,
            seed=arguments.seed,
            progress=sys.stderr.isatty(),
        )
        if not arguments.certified:
            flat = flat - flat.min()  # stretched to the full range, as in the paper's figures
        scaled = (255 * flat / flat.max().clamp(min=1e-30)).round()
        write(Frame(scaled.movedim(0, -1).cpu().numpy().astype(np.uint8), "grey"))
    print(f"wrote {arguments.output}")
    return 0
