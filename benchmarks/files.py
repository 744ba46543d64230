"""`torchbh correct` on JPEGs: time beside only decoding and encoding them, and peak memory."""

import functools
import shutil
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.timing import fastest, hardware, peak_growth, table
from torchbh.cli import main as torchbh
from torchbh.files.formats.jpeg import QUALITY
from torchbh.synthetic import shaded_scenes


def folder_of(path: Path, count: int, width: int, height: int) -> Path:
    """`count` copies of a drawn colour picture with a camera's grain."""
    path.mkdir()
    small = shaded_scenes(3, size=(384, 512), unshaded=0).images[:, 0].movedim(0, -1).numpy()
    picture = Image.fromarray((240 * small).astype(np.uint8)).resize((width, height))
    grain = np.random.default_rng(0).integers(0, 8, (height, width, 1), np.uint8)
    Image.fromarray(np.asarray(picture) + grain).save(path / "0.jpg", quality=92)
    for number in range(1, count):
        shutil.copy(path / "0.jpg", path / f"{number}.jpg")
    return path


def recode(folder: Path, output: Path) -> None:
    for path in folder.iterdir():
        with Image.open(path) as image:
            image.save(output / path.name, quality=QUALITY)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)

        def command(folder: Path) -> list[str]:
            return ["correct", str(folder), "-o", str(root / "out"), "--overwrite", "--quiet"]

        many = folder_of(root / "many", 30, 3264, 2448)
        ours = fastest(functools.partial(torchbh, command(many)))
        # The peer does one file at a time; the command may overlap two.
        peer = fastest(functools.partial(recode, many, root / "out"))

        start_up = (
            f"from torchbh.cli import main; main({command(folder_of(root / 'tiny', 1, 64, 48))})"
        )
        folders = {
            "3 files of 8 megapixels": (folder_of(root / "few", 3, 3264, 2448), 3264 * 2448),
            "30 files of 8 megapixels": (many, 3264 * 2448),
            "1 file of 80 megapixels": (folder_of(root / "large", 1, 10320, 7752), 10320 * 7752),
        }
        rows = []
        for label, (folder, pixels) in folders.items():
            peak = peak_growth(start_up, f"main({command(folder)})")
            rows.append([label, f"{peak / 1e6:.0f}", f"{peak / (12 * pixels):.2f}"])
    print(f"\n{hardware()}\n\n30 JPEGs of 8 megapixels, after start-up: {ours:.1f} s;", end=" ")
    print(f"decoding and encoding alone: {peer:.1f} s; ratio {ours / peer:.2f}\n")
    print(table(["Folder", "Peak above start-up, MB", "In float32 copies of one image"], rows))


if __name__ == "__main__":
    main()
