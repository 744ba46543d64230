"""The paper's two image recipes, each beside the certified optimum and the layer."""

from pathlib import Path

import numpy as np
import skimage.data
import torch
from matplotlib.figure import Figure
from PIL import Image, ImageDraw

from benchmarks.paper import common
from benchmarks.timing import table
from torchbh import ShadingCorrection
from torchbh.files.images import read_grey
from torchbh.presets import flatten
from torchbh.synthetic.scenes import Picture


def synthetic_pad() -> Picture:
    picture = 1 - 0.45 * (np.mgrid[-1:1:115j, -1:1:115j] ** 2).sum(0)
    picture[40:75, 42:72] *= 0.05
    return picture


def synthetic_grains() -> Picture:
    """Light grains under light that fades from left to right, the way the Bessel columns vary."""
    rng, canvas = np.random.default_rng(0), Image.new("F", (128, 128), 0.4)
    for centre in rng.uniform(4, 124, (45, 2)):
        half = 5 * np.array([np.cos(angle := rng.uniform(0, np.pi)), np.sin(angle)])
        ImageDraw.Draw(canvas).line([*(centre - half), *(centre + half)], 1.0, 4)
    return np.array(canvas) * np.linspace(1, 0.45, 128) + rng.normal(0, 0.01, (128, 128))


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--mousepad", type=Path, help="the paper's photograph; else a synthetic one"
    )
    arguments = parser.parse_args()
    pad = read_grey(arguments.mousepad) if arguments.mousepad else synthetic_pad()
    cases = [("dct", pad), ("bessel", synthetic_grains()), ("dct", skimage.data.page())]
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
    grains = torch.from_numpy(synthetic_grains())[None]
    certified = grains / flatten(grains, "bessel", certified=True)
    fields = torch.ones(128), certified, layer.field(grains.float().to(arguments.device)).cpu()
    errors = [f"{(v / torch.linspace(1, 0.45, 128)).log().std():.3f}" for v in fields]
    print(table(["Field error on the grains, uncorrected", "Certified", "The layer"], [errors]))
    figure.savefig(arguments.output / "paper-images.png")
    print(f"wrote {arguments.output / 'paper-images.png'}")


if __name__ == "__main__":
    main()
