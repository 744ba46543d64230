"""`torchbh demo`."""

import argparse
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont

from torchbh.dictionaries import gaussian
from torchbh.exact.solver import solve
from torchbh.files import correction, images
from torchbh.files.estimation import estimate
from torchbh.files.frame import Frame
from torchbh.files.preview import side_by_side
from torchbh.jobs.results import field_frame
from torchbh.plumbing.atomic import check_output
from torchbh.plumbing.devices import named_device
from torchbh.synthetic import field_error, sparse_problems
from torchbh.synthetic.scenes import Picture, grains, regions
from torchbh.vision.image import ShadingCorrection

_SIDE = 360


def run(arguments: argparse.Namespace) -> int:
    output = arguments.output or Path("torchbh-demo.png")
    # The default name is the demo's own, so a second run may replace it.
    check_output(output, None, overwrite=arguments.overwrite or not arguments.output)
    device = named_device(arguments.device)

    B, C = (gaussian(140, 100, seed=seed, dtype=torch.float64).to(device) for seed in (0, 1))
    truth = sparse_problems(B, C, 1, sparsity=5)
    solution = solve(truth.y, B, C, truth.t)
    error = torch.cat([solution.h - truth.h, solution.m - truth.m], -1).norm()
    print("Sparse pair: 140 products of two signals, each 5 of 100 atoms")
    print(f"  recovery error {error:.1e}, duality gap {solution.gap.item():.1e}")

    rng = np.random.default_rng(3)
    scene, lamp = _poster(rng), _lamp()
    lit = 255 * scene * lamp + rng.normal(0, 1, scene.shape)
    before = Frame(lit.round().clip(0, 255).astype(np.uint8)[..., None], "grey")
    light = estimate(ShadingCorrection.pretrained().to(device), before, None, 0)
    after, _ = correction.divide(before, light)
    found = field_frame(before, light).pixels
    with images.writer(output) as write:
        write(side_by_side(before, found, after))

    true_field, clean, field = (torch.tensor(v)[None] for v in (lamp, scene, found[..., 0]))
    errors = [field_error(v, true_field, clean) for v in (torch.ones_like(field), field)]
    print(f"Shaded picture: unevenness {errors[0]:.3f} before, {errors[1]:.3f} after")
    print(f"  input, field and result are in {output}")
    return 0


def _poster(rng: Generator) -> Picture:
    canvas = Image.new("F", (_SIDE, _SIDE), 0.95)
    for left, draw in ((24, regions), (190, grains)):
        canvas.paste(Image.fromarray(draw(rng, 146).astype(np.float32).clip(0, 1)), (left, 190))
    lines = {"y = w * x": 54, "A scene times its lighting.": 25, "BranchHull parts the two.": 25}
    for top, (text, size) in zip((20, 95, 132), lines.items(), strict=True):
        ImageDraw.Draw(canvas).text((24, top), text, 0.1, ImageFont.load_default(size))
    return np.array(canvas)


def _lamp() -> Picture:
    down, across = np.mgrid[: 1 : _SIDE * 1j, : 1 : _SIDE * 1j]
    return 0.25 + 0.75 * np.exp(-2.5 * ((down - 0.25) ** 2 + (across - 0.2) ** 2))
