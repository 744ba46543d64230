"""The layers in a pipeline: on video, on dark pictures, and in a loader.

`--video` names a folder of consecutive frames, `--dark` one with pairs `N-dark.png` and
`N-lit.jpg`, and `--photos` one of photographs. The pairs need `timm`, which downloads two ResNets.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torchvision.io import decode_image, decode_jpeg, encode_jpeg
from torchvision.transforms import v2

from benchmarks.timing import fastest, hardware, peak_growth, table
from torchbh import PageCorrection, ShadingCorrection, Steady
from torchbh.synthetic import shaded_pages
from torchbh.transforms import CorrectShading

PATCH, STILLEST = 15, 0.25  # pixels along a patch, and the share of them that count as still
WELL_LIT = 0.2  # the least mean of such a photograph


def read(folder: Path, pattern: str = "*.jpg") -> list[Tensor]:
    return [decode_image(str(v), "RGB") / 255 for v in sorted(folder.glob(pattern))]


def psnr(found: Tensor, wanted: Tensor) -> float:
    return float(-10 * (found.clamp(0, 1) - wanted.clamp(0, 1)).square().mean().log10())


def flicker(before: Tensor, after: Tensor) -> float:
    """How far the still patches move, over how far they did, each as a share of the mean."""
    was, now = (
        F.avg_pool2d(v.mean(1) / v.mean(), PATCH).diff(dim=0).abs().mean(0) for v in (before, after)
    )
    still = was <= was.quantile(STILLEST)
    return float(now[still].mean() / was[still].mean())


def video(folder: Path) -> str:
    clip, rows = torch.stack(read(folder)), []
    cases: dict[str, tuple[ShadingCorrection | PageCorrection, torch.Tensor]] = {
        "Shading": (ShadingCorrection.pretrained(), clip),
        "With `exposure`, at 15%": (ShadingCorrection.pretrained(exposure=True), 0.15 * clip),
        "Page, 12 frames": (PageCorrection.pretrained(), clip[:12]),
    }
    for name, (layer, frames) in cases.items():
        steady, cut = Steady(layer), frames[:3].flip(-1)
        moves = [
            flicker(frames, v)
            for v in (torch.cat([layer(v) for v in frames.split(4)]), steady(frames))
        ]
        after, fresh = steady(cut)[-1], Steady(layer)(cut)[-1]
        rows.append(
            [
                name,
                *(f"{v:.1f}" for v in moves),
                f"{(after - fresh).abs().mean() / fresh.mean():.2%}",
            ]
        )
    return table(["Layer", "Flicker, alone", "With `Steady`", "Three frames after a cut"], rows)


def darkness(folder: Path) -> str:
    import timm
    from timm.data import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD

    dark, lit = (torch.stack(read(folder, v)) for v in ("*-dark.png", "*-lit.jpg"))
    names = "resnet18.a1_in1k", "resnet50.a1_in1k"
    nets = [timm.create_model(v, pretrained=True, num_classes=0).eval() for v in names]
    prepare = v2.Compose(
        [v2.Resize((224, 224)), v2.Normalize(IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD)]
    )
    wanted, rows = [net(prepare(lit)) for net in nets], []
    for name, found in {
        "Uncorrected": dark,
        "A plain gain, to a mean of 0.45": 0.45 * dark / dark.mean((1, 2, 3), True),
        "`exposure=True`": ShadingCorrection.pretrained(exposure=True)(dark),
    }.items():
        features = (net(prepare(found.clamp(0, 1))) for net in nets)
        cosines = (f"{v.mean():.3f}" for v in map(F.cosine_similarity, features, wanted))
        rows.append([name, f"{sum(map(psnr, found, lit)) / len(lit):.1f}", *cosines])
    return table(["Method", "PSNR, dB", "ResNet-18", "ResNet-50"], rows)


def restraint(folder: Path) -> str:
    plain, lifting = (ShadingCorrection.pretrained(exposure=v) for v in (False, True))
    scores = [psnr(lifting(v), plain(v)) for v in read(folder) if v.mean() >= WELL_LIT]
    return f"{len(scores)} well-lit photographs: {min(scores):.0f} dB at worst"


def speed() -> str:
    frame = v2.Resize((1080, 1920))(255 * shaded_pages(1, size=1080).images[0]).byte()
    file, rows = encode_jpeg(frame), []
    for page in (False, True):
        transform: Any = CorrectShading(page=page)  # torchvision has no annotations
        ours, peer = fastest(partial(transform, frame), 5), fastest(lambda: decode_jpeg(file), 5)
        setup = (
            "import torchbh, torchvision\n"
            f"transform = torchbh.transforms.CorrectShading(page={page})\n"
            "clip = torch.randint(256, (16, 3, 1080, 1920), dtype=torch.uint8)"
        )
        peak = peak_growth(setup, "transform(torchvision.tv_tensors.Video(clip))")
        rows.append(
            [transform.layer.kind, f"{1e3 * ours:.0f}", f"{ours / peer:.1f}", f"{peak / 1e6:.0f}"]
        )
    return table(["Layer", "A 1080p frame, ms", "Over decoding its JPEG", "16 frames, MB"], rows)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"video": video, "dark": darkness, "photos": restraint}
    for name in parts:
        parser.add_argument(f"--{name}", type=Path)
    folders = vars(parser.parse_args())
    print(hardware())
    for name, part in parts.items():
        if folders[name]:
            print(part(folders[name]), flush=True)
    print(speed())


if __name__ == "__main__":
    main()
