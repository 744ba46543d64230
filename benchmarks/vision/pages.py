"""`PageCorrection` on photographed pages under real shadows, and on synthetic ones.

`--pages` names a folder with pairs `N-shaded.png` and `N-even.jpg` of Jung, Hasan and Kim (2018),
and `rdd-1-shaded.jpg` and `rdd-1-even.jpg`, a pair of the RDD set with thin shadows.
"""

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import skimage.data
import torch
from lightning.pytorch import Trainer
from PIL import Image
from scipy import ndimage

import torchbh
from benchmarks.timing import fastest, hardware, peak_growth, table
from torchbh.cli import main as command
from torchbh.synthetic.lighting import light
from torchbh.synthetic.scenes import Picture
from train.page import PageData, PageTask

Method = Callable[[Picture], Picture]


def read(path: Path) -> Picture:
    return np.asarray(Image.open(path).convert("RGB"), "f") / 255


def by(layer: torch.nn.Module) -> Method:
    return lambda page: (
        layer(torch.from_numpy(page).movedim(-1, 0)).movedim(0, -1).clamp(0, 1).numpy()
    )


def by_closing(page: Picture) -> Picture:
    side = max(page.shape) // 40 | 1
    return (page / ndimage.grey_closing(page, (side, side, 1)).clip(1e-3)).clip(0, 1)


def scores(result: Picture, even: Picture) -> tuple[float, float]:
    """The unevenness of paper, and PSNR after a blur and a gain for each channel."""
    darkest = even.min(-1)
    paper = ndimage.minimum_filter(darkest, 13) > 0.85 * np.median(darkest)
    unevenness = np.log(ndimage.uniform_filter(result.mean(-1), 3)[paper]).std()
    ours, theirs = (ndimage.gaussian_filter(v, (3, 3, 0)) for v in (result, even))
    gain = (ours * theirs).sum((0, 1)) / (ours * ours).sum((0, 1))
    return unevenness, -10 * np.log10(np.mean((gain * ours - theirs) ** 2))


def confident_words(page: Picture) -> int:
    """Of Tesseract's, at twice the size, whichever way up reads best."""
    image, counts = Image.fromarray((255 * page).round().astype("u1")), []
    image = image.resize((2 * image.width, 2 * image.height), Image.Resampling.BICUBIC)
    with tempfile.NamedTemporaryFile(suffix=".png") as file:
        for angle in (0, 180):
            image.rotate(angle).save(file.name)
            text = subprocess.check_output(
                ["tesseract", file.name, "-", "tsv"], stderr=subprocess.DEVNULL
            )
            rows = [line.split(b"\t") for line in text.splitlines()[1:]]
            counts.append(sum(float(row[10]) > 80 and len(row[11].strip()) > 1 for row in rows))
    return max(counts)


def with_figures(side: int, seed: int) -> tuple[Picture, Picture, np.ndarray]:
    """A shaded page with a photograph and a tinted box; the even page; and where the two lie."""

    def blank(_: np.random.Generator, n: int) -> Picture:
        return np.ones((n, n, 3), "f")

    rng, n = np.random.default_rng(seed), 1000
    page, figures = np.ones((n, n, 3), "f"), np.zeros((n, n), bool)
    ink = np.asarray(Image.fromarray(skimage.data.text()).resize((840, 322))) < 90
    page[80:402, 80:920][ink] = 0.15
    name = ("astronaut", "camera", "coffee", "chelsea")[seed % 4]
    photograph = Image.fromarray(getattr(skimage.data, name)()).convert("RGB").resize((380, 330))
    page[460:790, 80:460], page[480:760, 540:900] = (
        0.06 + np.asarray(photograph) / 280,
        rng.uniform(0.65, 0.95, 3),
    )
    figures[460:790, 80:460] = figures[480:760, 540:900] = True
    field = torchbh.synthetic.shaded_pages(1, size=500, unshaded=0, seed=seed, source=blank).fields[
        0
    ]
    planes = [*np.moveaxis(page, -1, 0), *field.numpy(), figures.astype("f")]
    resized = (Image.fromarray(v).resize((side, side), Image.Resampling.BILINEAR) for v in planes)
    large = np.dstack([np.asarray(v) for v in resized])
    lit = large[..., :3] * large[..., 3:6] + 0.004 * rng.standard_normal((side, side, 1), "f")
    return lit.clip(0, 1), large[..., :3], large[..., 6] > 0.99


def in_surroundings(method: Method, pages: list[Picture]) -> tuple[float, float]:
    """At worst: the paper's level inside a white border, and the share of a dark desk that turns
    white around the slanted page."""
    levels, shares = [], []
    for number, page in enumerate(pages):
        bordered = method(np.pad(page, ((30, 30), (30, 30), (0, 0)), constant_values=1))
        levels.append(255 * np.quantile(bordered[30:-30, 30:-30].mean(-1), 0.6))
        planes = np.pad(np.dstack([page, np.ones(page.shape[:2], "f")]), ((70,), (70,), (0,)))
        turned = ndimage.rotate(planes, 14 - 5 * number, order=1)
        rng, (height, width) = np.random.default_rng(number), turned.shape[:2]
        lamp = light(rng, height, width)[..., None] ** 0.5 * [1, 0.9, 0.8]
        desk = rng.uniform(0.1, 0.25) * lamp + rng.normal(0, 0.006, (height, width, 1))
        result = method((turned[..., :3] + (1 - turned[..., 3:]) * desk).astype("f"))
        away = ndimage.maximum_filter(turned[..., 3], 7) == 0
        shares.append((result.mean(-1)[away] > 0.8).mean())
    return min(levels), max(shares)


def on_hard_pages(layer: torchbh.PageCorrection) -> Iterator[str]:
    """The mean error on each hard kind of synthetic page."""
    for seed, kind in enumerate(("surrounded", "thin_shadows", "black_shadows", "bright_desks")):
        shares: dict[str, Any] = {kind: 1}
        drawn = torchbh.synthetic.shaded_pages(48, seed=seed, **shares)
        yield f"{kind} {(layer(drawn.images).clamp(0, 1) - drawn.scenes).abs().mean():.4f}"


def folder_of_photographs() -> str:
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name) / "in").mkdir()
        for seed in range(4):
            page = Image.fromarray((255 * with_figures(2000, seed)[0]).astype("u1"))
            page.resize((3000, 4000)).save(folder / f"{seed}.jpg", quality=92)
            for copy in (1, 2):
                shutil.copy(folder / f"{seed}.jpg", folder / f"{seed}-{copy}.jpg")
        line = ["correct", str(folder), "-o", f"{name}/out", "--page", "--overwrite", "--quiet"]
        ours = fastest(lambda: command(line), 2)
        files = [path.read_bytes() for path in folder.iterdir()]
        plain = fastest(
            lambda: [imagecodecs.jpeg8_encode(imagecodecs.jpeg8_decode(v), 95) for v in files], 2
        )
        setup = "import torchbh.cli, torchbh.cli.correct, torchbh.jobs.results"
        peak = peak_growth(setup, f"torchbh.cli.main({line})")
    return f"12 JPEGs: {ours:.1f} s, {ours / plain:.1f} times their coding; {peak / 1e6:.0f} MB"


def without_program(steps: int = 150) -> torchbh.PageCorrection:
    """The second weights' guide with no ADMM iterations, and then trained to do without them."""
    task = PageTask(num_layers=0, guide_lr=0.001, blots=0.7, thin_shadows=True)
    task.net.load_state_dict(
        torchbh.PageCorrection.pretrained(version=2).state_dict(), strict=False
    )
    quiet: dict[str, Any] = {"logger": False, "enable_checkpointing": False}
    trainer = Trainer(max_epochs=1, limit_val_batches=0, gradient_clip_val=1.0, **quiet)
    with torch.enable_grad():
        trainer.fit(
            task,
            PageData(
                batch_size=8, batches_per_epoch=steps, seed=3, surrounded=0.3, thin_shadows=0.25
            ),
        )
    return task.net


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["real", "hard", "tones", "words", "speed"])
    parser.add_argument("--pages", type=Path)
    parser.add_argument("--weights", help="a weights file; by default the shipped one")
    parser.add_argument("--version", type=int, help="of the shipped weights")
    parser.add_argument("--ablation", action="store_true", help="without the unrolled program")
    arguments = parser.parse_args()
    layer = torchbh.PageCorrection.pretrained(arguments.weights, version=arguments.version)
    ours = by(layer := without_program() if arguments.ablation else layer)
    methods: dict[str, Method] = {"Uncorrected": np.asarray, "A closing": by_closing, "Ours": ours}
    shaded = sorted(arguments.pages.glob("*-shaded.png")) if arguments.pages else []
    print(hardware())
    if shaded and "real" in arguments.parts:
        pairs = [
            (read(v), read(v.with_name(v.name.replace("shaded.png", "even.jpg")))) for v in shaded
        ]
        smooth = by(torchbh.ShadingCorrection.pretrained(white=True, per_channel=True))
        for name, method in (methods | {"--white --per-channel": smooth}).items():
            unevenness, psnr = np.mean([scores(method(page), even) for page, even in pairs], 0)
            print(f"{name}: unevenness {unevenness:.3f}, {psnr:.1f} dB", flush=True)
        level, share = in_surroundings(ours, [page for page, _ in pairs])
        print(f"In a white border, paper at {level:.0f}; {share:.2%} of a desk turns white")
        thin = [read(arguments.pages / f"rdd-1-{v}.jpg") for v in ("shaded", "even")]
        for name, method in methods.items():
            print(f"{name}, thin shadows: unevenness {scores(method(thin[0]), thin[1])[0]:.3f}")
    if "hard" in arguments.parts:
        print("Synthetic:", ", ".join(on_hard_pages(layer)))
    for side, count in ((500, 16), (4000, 4)) if "tones" in arguments.parts else ():
        errors = [
            abs(ours(lit) - page)[inside].mean()
            for lit, page, inside in (with_figures(side, seed) for seed in range(count))
        ]
        print(f"Tones at {side} pixels: off by {np.mean(errors):.3f}, at worst {max(errors):.3f}")
    if shaded and "words" in arguments.parts:
        files = [*shaded, *arguments.pages.glob("hard-[15].jpg")]
        counts = [
            sum(confident_words(method(read(v))) for v in files) for method in methods.values()
        ]
        print(table(["Confident words", *methods], [["", *counts]]), flush=True)
    if "speed" in arguments.parts:
        print(folder_of_photographs())


if __name__ == "__main__":
    main()
