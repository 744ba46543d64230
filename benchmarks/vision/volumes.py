"""`VolumeCorrection` beside N4, on a brain template under smooth coil fields and Rician noise.

`--template` names the MNI152 T1 template (ICBM 2009a), which ships inside the nilearn package.
`--scans` names two real scans of one head on one grid, under different fields.
"""

import argparse
import functools
import time
from collections.abc import Callable

import nibabel
import numpy as np
import SimpleITK as sitk
import torch
from numpy.random import Generator
from scipy import ndimage

import torchbh
from benchmarks.timing import hardware, table
from torchbh.synthetic.scenes import Picture


def coil(rng: Generator, shape: tuple[int, ...], brain: np.ndarray, strength: float) -> Picture:
    """The sum of a few receivers outside the head, or else a slow swell."""
    points = np.stack(np.meshgrid(*[np.linspace(-1, 1, 24)] * 3, indexing="ij"), -1)
    if rng.random() < 0.5:
        places = rng.normal(size=(rng.integers(1, 5), 3))
        places *= 1.3 / np.linalg.norm(places, axis=1, keepdims=True)
        log = np.log(sum((0.5 + ((points - v) ** 2).sum(-1)) ** -1.5 for v in places))
    else:
        log = sum(np.sin(points @ rng.normal(0, 1.3, 3) + rng.uniform(0, 7)) for _ in range(5))
    log = ndimage.zoom(log.astype("f"), np.divide(shape, 24), order=1)
    return np.exp(strength * (log - log[brain].mean()) / log[brain].std())


def scanned(rng: Generator, volume: Picture, noise: float) -> Picture:
    real, imaginary = noise * rng.standard_normal((2, *volume.shape), "f")
    return np.hypot(volume + real, imaginary)


def n4(volume: Picture, brain: np.ndarray, levels: int, shrink: int = 4) -> Picture:
    image, mask = sitk.GetImageFromArray(volume), sitk.GetImageFromArray(brain.astype("u1"))
    corrector = sitk.N4BiasFieldCorrectionImageFilter()
    corrector.SetMaximumNumberOfIterations([50] * levels)
    corrector.Execute(*(sitk.Shrink(v, [shrink] * 3) for v in (image, mask)))
    return np.exp(sitk.GetArrayFromImage(corrector.GetLogBiasFieldAsImage(image)))


def read(path: str) -> Picture:
    volume = nibabel.Nifti1Image.from_filename(path).get_fdata(dtype="f")
    return np.ascontiguousarray(volume / volume.max())


def on_scans(scans: list[Picture], layer: torchbh.VolumeCorrection) -> str:
    """The spread of the log of their ratio, where both are positive, less the rim. They are taken
    to have voxels of 3 mm. At 2 mm N4 takes every second voxel, or it would need many minutes."""

    def ours(volume: Picture, *, masked: bool) -> Picture:
        given = torch.from_numpy(volume)
        return layer.field(given[None], given > 0 if masked else None)[0].numpy()

    rows = []
    for size in (2, 3, 4):
        pair = scans if size == 3 else [ndimage.zoom(v, 3 / size, order=1) for v in scans]
        inside = ndimage.binary_erosion((pair[0] > 0) & (pair[1] > 0))
        fields = [
            [np.ones_like(v) for v in pair],
            *([ours(v, masked=masked) for v in pair] for masked in (False, True)),
            *([n4(v, v > 0, levels, 2 if size == 2 else 1) for v in pair] for levels in (5, 6)),
        ]
        ratios = ((pair[0] / one / (pair[1] / other + 1e-30))[inside] for one, other in fields)
        rows.append([f"{size} mm", *(f"{np.log(v).std():.3f}" for v in ratios)])
    return table(["", "Uncorrected", "Ours", "With a mask", "N4, 5 levels", "6 levels"], rows)


def on_template(template: Picture, layer: torchbh.VolumeCorrection) -> str:
    brain = template > 0.1

    def ours(volume: Picture, mask: torch.Tensor | None = None) -> Picture:
        return layer.field(torch.from_numpy(volume)[None], mask)[0].numpy()

    methods: dict[str, Callable[[Picture], Picture]] = {
        "Ours": ours,
        "Ours, with the mask": functools.partial(ours, mask=torch.from_numpy(brain)),
        **{f"N4, {n} levels": functools.partial(n4, brain=brain, levels=n) for n in (1, 2, 3, 4)},
    }
    rng, strengths = np.random.default_rng(0), (0, 0.1, 0.1, 0.2, 0.2, 0.3, 0.3)
    fields = [coil(rng, template.shape, brain, strength) for strength in strengths]
    volumes = [scanned(rng, template * field, 0.02) for field in fields]
    rows = []
    for name, method in methods.items():
        errors, seconds = [], []
        for volume, field in zip(volumes, fields, strict=True):
            start, found = time.perf_counter(), method(volume)
            seconds.append(time.perf_counter() - start)
            errors.append(np.log(found[brain] / field[brain]).std())
        rows.append(
            [name, f"{np.mean(errors[1:]):.3f}", f"{errors[0]:.3f}", f"{np.median(seconds):.2f}"]
        )
    return table(["Method", "Field error", "With no field", "Seconds"], rows)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--template")
    parser.add_argument("--scans", nargs=2)
    arguments, layer = parser.parse_args(), torchbh.VolumeCorrection.pretrained()
    print(hardware())
    if arguments.template:
        print(on_template(read(arguments.template), layer))
    if arguments.scans:
        print(on_scans([read(path) for path in arguments.scans], layer))


if __name__ == "__main__":
    main()
