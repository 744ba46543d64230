"""Each version of the weights on what holds little evidence: photographs, and cells on black.

`--photos` names the training photographs, of which only the fifth that was held out is used.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from scipy import ndimage
from torch import Tensor

from benchmarks.timing import hardware, table
from benchmarks.vision.shading import (
    MORE_PICTURES,
    SIZE,
    best,
    mean_error,
    n4,
    sample_pictures,
    under_lights,
)
from torchbh import ShadingCorrection
from torchbh.files.images import read_grey
from torchbh.synthetic.lighting import ShadedScenes, field_error, light, shaded_scenes
from torchbh.synthetic.scenes import Picture
from train.photographs import split


def cells(rng: Generator, side: int = 192) -> Picture:
    """3 to 50 round cells of unequal brightness. Not the drawing that the weights trained on."""
    down, across = np.mgrid[:side, :side]
    picture = np.zeros((side, side), "f")
    for _ in range(round(np.exp(rng.uniform(np.log(3), np.log(50))))):
        distance = np.hypot(*(axis - rng.uniform(0, side) for axis in (down, across)))
        picture = np.maximum(picture, (distance < rng.uniform(4, 10)) * rng.uniform(0.4, 1))
    return ndimage.gaussian_filter(picture, 1).astype("f")


def cells_on_black(count: int, *, shaded: bool) -> ShadedScenes:
    rng, examples = np.random.default_rng(5), []
    for scene in (cells(rng) for _ in range(count)):
        field = light(rng, *scene.shape) if shaded else np.ones_like(scene)
        image = scene * field + 0.005 * rng.standard_normal(scene.shape)
        examples.append((image.clip(0), scene, field))
    return ShadedScenes(*torch.from_numpy(np.array(examples, "f")).unsqueeze(2).unbind(1))


def in_colour(paths: list[Path], grey: ShadedScenes) -> Tensor:
    """The same pictures under the same light."""
    images = (Image.open(path).convert("RGB").resize(SIZE[::-1]) for path in paths)
    colours = torch.from_numpy(np.array([np.asarray(v, "f") + 1 for v in images])).movedim(-1, 1)
    hues = colours / colours.mean(1, keepdim=True)
    return grey.images * hues.repeat_interleave(len(grey.images) // len(paths), 0)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photos", type=Path)
    parser.add_argument("--weights", help="a weights file; by default the shipped one")
    parser.add_argument("--quick", action="store_true", help="leave N4 out")
    arguments = parser.parse_args()
    layers = [ShadingCorrection.pretrained(version=version) for version in (1, 2, 3)]
    layers.append(ShadingCorrection.pretrained(arguments.weights))
    held_out = split(arguments.photos, 0.2)[1] if arguments.photos else []
    sets = {"scikit-image's photographs": sample_pictures("camera " + MORE_PICTURES)}
    if held_out:
        sets["Held-out photographs"] = [read_grey(v) for v in held_out]

    def row(name: str, images: Tensor, data: ShadedScenes, peer: str = "") -> list[str]:
        return [name, *(f"{mean_error(v.field(images), data):.3f}" for v in layers), peer]

    drawn = shaded_scenes(48, size=SIZE, unshaded=0, seed=0)
    rows = [row("Synthetic scenes", drawn.images, drawn)]
    for name, pictures in sets.items():
        shaded, even = under_lights(pictures, 4), under_lights(pictures, 1, shaded=False)
        peer = "" if arguments.quick else f"{best(n4, shaded, 1, 2, 3, 4, 5)[0]:.3f}"
        rows += [row(name, shaded.images, shaded, peer), row("Unshaded", even.images, even)]
    if held_out:
        rows.append(row("Held-out, in colour", in_colour(held_out, shaded), shaded))
        rows.append(row("Unshaded", in_colour(held_out, even), even))

    even, shaded = (cells_on_black(200, shaded=shaded) for shaded in (False, True))
    for name, data in (("Cells on black, even", even), ("The same, shaded", shaded)):
        errors = [field_error(v.field(data.images), data.fields, data.scenes) for v in layers]
        rows.append([name, *(f"{v.mean():.3f}" for v in errors), ""])
    untouched = field_error(torch.ones_like(shaded.fields), shaded.fields, shaded.scenes)
    worse = (f"{(v > untouched + 0.02).float().mean():.1%}" for v in errors)
    rows.append(["Share of those that end worse by 0.02", *worse, ""])
    print(hardware(), table(["Set", "Version 1", "2", "3", "4", "N4"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
