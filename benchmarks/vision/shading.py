"""Field error and time of the pretrained layer, beside N4, blur division and no correction."""

import argparse
import functools
from collections.abc import Callable

import numpy as np
import skimage.data
import torch
from scipy import ndimage
from torch import Tensor

from benchmarks.timing import fastest, hardware, table
from torchbh import ShadingCorrection
from torchbh.synthetic.lighting import ShadedScenes, expose, field_error, light, shaded_scenes
from torchbh.synthetic.scenes import Picture, resize

SIZE = (192, 256)
PICTURES = "brick camera moon coins checkerboard retina shepp_logan_phantom"
MORE_PICTURES = "astronaut coffee chelsea rocket grass gravel clock cell immunohistochemistry"


def sample_pictures(names: str) -> list[Picture]:
    """scikit-image's, in grey."""
    return [np.atleast_3d(getattr(skimage.data, name)()).mean(-1) for name in names.split()]


def under_lights(pictures: list[Picture], repeats: int, *, shaded: bool = True) -> ShadedScenes:
    rng, examples = np.random.default_rng(2), []
    for picture in pictures:
        scene = resize(picture / picture.max(), *SIZE)
        for field in (light(rng, *SIZE) ** shaded for _ in range(repeats)):
            examples.append((expose(rng, scene * field), scene, field))
    return ShadedScenes(*torch.from_numpy(np.array(examples, "f")).unsqueeze(2).unbind(1))


def n4(images: Tensor, levels: int) -> Tensor:
    """SimpleITK's N4 at half resolution, on the foreground: above a twentieth of the peak."""
    import SimpleITK as sitk  # the tests take this file's pictures, and have no peers

    fields = []
    for array in images[:, 0].numpy():
        image = sitk.GetImageFromArray(array + np.float32(1e-4))
        small = sitk.BinShrink(image, [2, 2])
        corrector = sitk.N4BiasFieldCorrectionImageFilter()
        corrector.SetMaximumNumberOfIterations([50] * levels)
        corrector.Execute(small, small > 0.05 * float(array.max()))
        fields.append(sitk.GetArrayFromImage(corrector.GetLogBiasFieldAsImage(image)))
    return torch.from_numpy(np.array(fields)).exp().unsqueeze(1)


def blur(images: Tensor, sigma: int) -> Tensor:
    return torch.from_numpy(ndimage.gaussian_filter(images.numpy(), sigma, axes=(2, 3))) + 1e-3


def best(
    method: Callable[[Tensor, int], Tensor], data: ShadedScenes, *options: int
) -> tuple[float, int]:
    """The least mean error, and the option that gave it. Stops after two in a row are worse."""
    tried: list[tuple[float, int]] = []
    for option in options:
        tried.append((mean_error(method(data.images, option), data), option))
        if min(tried) not in tried[-2:]:
            break
    return min(tried)


def mean_error(estimate: Tensor, data: ShadedScenes) -> float:
    return field_error(estimate.cpu(), data.fields, data.scenes).mean().item()


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--weights", help="a weights file; by default the shipped one")
    arguments = parser.parse_args()
    layer = ShadingCorrection.pretrained(arguments.weights).to(arguments.device)
    fixed = ShadingCorrection().to(arguments.device)
    sets = {
        "Synthetic scenes": shaded_scenes(48, size=SIZE, unshaded=0, seed=0),
        "Seven real pictures": under_lights(sample_pictures(PICTURES), 4),
        "Nine more real pictures": under_lights(sample_pictures(MORE_PICTURES), 2),
        "Synthetic scenes, unshaded": shaded_scenes(24, size=SIZE, unshaded=1, seed=1),
    }
    rows, best_levels = [], []
    for name, data in sets.items():
        images = data.images.to(arguments.device)
        ours, plain = (mean_error(net.field(images), data) for net in (layer, fixed))
        (peer, levels), (blurred, sigma) = (
            best(n4, data, 1, 2, 3, 4, 5),
            best(blur, data, 128, 64, 32, 16),
        )
        nothing = mean_error(torch.ones_like(data.fields), data)
        peers = [f"{peer:.3f} ({levels})", f"{blurred:.3f} ({sigma})", f"{nothing:.3f}"]
        rows.append([name, f"{ours:.3f}", f"{plain:.3f}", *peers, f"{ours / peer:.2f}"])
        best_levels.append(levels)
    heads = ["Set", "Pretrained", "Fixed", "N4 (levels)", "Blur (sigma)", "None", "Pretrained / N4"]
    print(hardware(arguments.device), table(heads, rows), sep="\n\n")

    batch = sets["Synthetic scenes"].images[:32]
    ours = fastest(functools.partial(layer, batch.to(arguments.device)), 7) / len(batch)
    print(f"\nOne {SIZE[0]} x {SIZE[1]} image in a batch of {len(batch)}: {1e3 * ours:.1f} ms")
    for levels in sorted({1, *best_levels[:2]}):
        peer = fastest(functools.partial(n4, batch[:8], levels), 1) / 8
        print(f"N4 with {levels} level(s): {1e3 * peer:.0f} ms, {peer / ours:.0f} times as long")


if __name__ == "__main__":
    main()
