"""The paper's two image recipes, each beside the default correction."""

from pathlib import Path

import numpy as np
import skimage.data
import torch
from matplotlib.figure import Figure
from PIL import Image, ImageDraw

from benchmarks.paper import common
from torchbh import ShadingCorrection
from torchbh.files.images import read_grey
from torchbh.presets import flatten
from torchbh.synthetic.scenes import Picture


def drawn_pad() -> Picture:
    picture = 1 - 0.45 * (np.mgrid[-1:1:115j, -1:1:115j] ** 2).sum(0)
    picture[40:75, 42:72] *= 0.05
    return picture


def drawn_grains() -> Picture:
    """Light grains under light that fades from left to right, the way the Bessel columns vary."""
    rng, canvas = np.random.default_rng(0), Image.new("F", (128, 128), 0.4)
    for centre in rng.uniform(4, 124, (45, 2)):
        half = 5 * np.array([np.cos(angle := rng.uniform(0, np.pi)), np.sin(angle)])
        ImageDraw.Draw(canvas).line([*(centre - half), *(centre + half)], 1.0, 4)
    return np.array(canvas) * np.linspace(1, 0.45, 128) + rng.normal(0, 0.01, (128, 128))


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--mousepad", type=Path, help="the paper's photograph; else one is drawn")
    arguments = parser.parse_args()
    pad = read_grey(arguments.mousepad) if arguments.mousepad else drawn_pad()
    cases = [
        ("dct", pad, 1e-4),
        ("bessel", drawn_grains(), 1e-3),
        ("bessel", skimage.data.coins(), 1e-3),
    ]
    layer = ShadingCorrection.pretrained().to(arguments.device)
    iterations = 10 if arguments.quick else None

    figure = Figure(figsize=(11, 8), layout="constrained")
    for row, (preset, picture, threshold) in zip(figure.subplots(3, 4), cases, strict=True):
        image = torch.tensor(picture.copy(), dtype=torch.float32, device=arguments.device)[None]
        panels = {
            "input": image,
            f'preset "{preset}"': flatten(image, preset, iterations=iterations, progress=True),
            f"with threshold {threshold:g}": flatten(
                image, preset, iterations=iterations, threshold=threshold, progress=True
            ),
            "default correction": layer(image),
        }
        for axes, (title, panel) in zip(row, panels.items(), strict=True):
            axes.imshow(panel[0].cpu().numpy(), cmap="gray")
            axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.output / "paper-images.png")
    print(f"wrote {arguments.output / 'paper-images.png'}")


if __name__ == "__main__":
    main()
