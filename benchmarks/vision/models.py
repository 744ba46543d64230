"""Does the layer help what comes after it? Text recognition, cell counts and a ResNet-18.

It needs the `tesseract` program, and `timm`, which downloads `timm/resnet18.a1_in1k`.
"""

import argparse
import io
import subprocess
import textwrap
from collections.abc import Callable
from pathlib import Path

import numpy as np
import skimage.data
import skimage.filters
import timm
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont, ImageOps
from scipy import ndimage
from timm.data import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD

from benchmarks.timing import table
from torchbh import ShadingCorrection
from torchbh.synthetic.lighting import light
from torchbh.synthetic.scenes import Picture
from train.photographs import split

WORDS = "light page field scene lamp shadow measure product signal convex layer even paper black"
Example = tuple[Picture, Callable[[Picture], float]]  # (C, H, W), and what scores a version of it


def edits(a: str, b: str) -> int:
    row = list(range(len(b) + 1))
    for i, letter in enumerate(a, 1):
        above, row = row, [i]
        for j, other in enumerate(b):
            row.append(min(above[j + 1] + 1, row[j] + 1, above[j] + (letter != other)))
    return row[-1]


def printed_page(rng: Generator) -> Example:
    lines = textwrap.wrap(" ".join(rng.choice(WORDS.split(), 120)), 62)[:12]
    canvas = Image.new("L", (800, 480), 225)
    ImageDraw.Draw(canvas).text(
        (25, 25), "\n".join(lines), 50, ImageFont.load_default(24), spacing=12
    )

    def score(picture: Picture) -> float:
        file = io.BytesIO()
        Image.fromarray((255 * picture[0].clip(0, 1)).astype("u1")).save(file, "PNG")
        command = ["tesseract", "-", "-", "--psm", "6"]
        read = subprocess.run(command, input=file.getvalue(), capture_output=True, check=True)
        text = " ".join(lines)
        return min(1, edits(text, " ".join(read.stdout.decode().split())) / len(text))

    return np.asarray(canvas, "f")[None] / 255, score


def dish(rng: Generator) -> Example:
    """Cells that do not touch, on a glowing background."""
    down, across = np.mgrid[:256, :256]
    picture, sites = np.full((256, 256), rng.uniform(0.05, 0.3), "f"), rng.permutation(100)
    count = rng.integers(20, 70)
    for site in sites[:count]:
        y, x = np.multiply(divmod(site, 10), 25) + rng.uniform(11, 19, 2)
        picture[np.hypot(down - y, across - x) < rng.uniform(4, 7)] = rng.uniform(0.6, 0.9)

    def score(picture: Picture) -> float:
        labels, _ = ndimage.label(picture[0] > skimage.filters.threshold_otsu(picture))
        return min(1, abs((np.bincount(labels.ravel())[1:] >= 12).sum() - count) / count)

    return ndimage.gaussian_filter(picture, 1)[None], score


def photographs(folder: Path | None) -> list[Example]:
    """The score is whether the network's answer differs from that on the original."""
    net = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    mean, spread = torch.tensor([IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD])[..., None, None]

    def answer(picture: Picture) -> int:
        return int(net(((torch.tensor(picture).clamp(0, 1) - mean) / spread)[None]).argmax())

    def example(image: Image.Image) -> Example:
        picture = (
            np.moveaxis(np.asarray(ImageOps.fit(image.convert("RGB"), (224, 224)), "f"), -1, 0)
            / 255
        )
        original = answer(picture)
        return picture, lambda version: answer(version) != original

    names = ("astronaut", "coffee", "chelsea", "rocket", "camera", "clock")
    images = [Image.fromarray(getattr(skimage.data, name)()) for name in names]
    images += [Image.open(path) for path in split(folder, 0.2)[1]] if folder else []
    return [example(image) for image in images]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photos", type=Path, help="the training photographs; uses those held out")
    folder, rng = parser.parse_args().photos, np.random.default_rng(0)
    layer, rows = ShadingCorrection.pretrained(), []
    tasks = {
        "Tesseract: wrong characters": [printed_page(rng) for _ in range(20)],
        "Otsu's threshold: error of the cell count": [dish(rng) for _ in range(100)],
        "ResNet-18: changed answers": photographs(folder) * 8,
    }
    for name, examples in tasks.items():
        scores = []
        for picture, score in examples:
            grain = 0.005 * rng.standard_normal(picture.shape, "f")
            lit = [(picture * v + grain).astype("f") for v in (light(rng, *picture.shape[1:]), 1)]
            scores.append(
                [score(v) for one in lit for v in (one, layer(torch.tensor(one)).numpy())]
            )
        rows.append([name, *(f"{v:.1%}" for v in np.mean(scores, 0))])
    print(table(["", "Shaded", "Shaded, corrected", "Even", "Even, corrected"], rows))


if __name__ == "__main__":
    main()
