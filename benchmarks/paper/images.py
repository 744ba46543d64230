"""The paper's two image recipes, each beside the certified optimum and the layer."""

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
    cases = [("dct", pad), ("bessel", drawn_grains()), ("dct", skimage.data.page())]
    layer = ShadingCorrection.pretrained().to(arguments.device)
    iterations, side = (10, 24) if arguments.quick else (None, None)

    figure = Figure(figsize=(11, 8), layout="constrained")
    for row, (preset, picture) in zip(figure.subplots(3, 4), cases, strict=True):
        image = torch.tensor(picture.copy(), dtype=torch.float32, device=arguments.device)[None]
        panels = {
            "input": image,
            f'preset "{preset}"': flatten(image, preset, iterations=iterations, progress=True),
            "certified": flatten(image, preset, certified=True, side=side),
            "the layer": layer(image),
        }
        for axes, (title, panel) in zip(row, panels.items(), strict=True):
            axes.imshow(panel[0].cpu().numpy(), cmap="gray")
            axes.set(title=title, xticks=[], yticks=[])
    grains = torch.from_numpy(drawn_grains())[None]
    if not arguments.quick:
        light = grains / flatten(grains, "bessel", certified=True)
        print(
            f"field error on the grains: {(light / torch.linspace(1, 0.45, 128)).log().std():.3f}"
        )
    figure.savefig(arguments.output / "paper-images.png")
    print(f"wrote {arguments.output / 'paper-images.png'}")


if __name__ == "__main__":
    main()
