"""`torchbh correct`: time beside only decoding and encoding JPEGs, and peak memory."""

import functools
import shutil
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from benchmarks.timing import fastest, hardware, peak_growth, table
from torchbh.cli import main as torchbh
from torchbh.files.formats.jpeg import QUALITY
from torchbh.synthetic import shaded_scenes


def folder_of(path: Path, count: int, width: int, height: int) -> Path:
    """`count` copies of a synthetic colour picture with a camera's grain."""
    path.mkdir()
    small = shaded_scenes(3, size=(384, 512), unshaded=0).images[:, 0].movedim(0, -1).numpy()
    picture = Image.fromarray((240 * small).astype(np.uint8)).resize((width, height))
    grain = np.random.default_rng(0).integers(0, 8, (height, width, 1), np.uint8)
    Image.fromarray(np.asarray(picture) + grain).save(path / "0.jpg", quality=92)
    for number in range(1, count):
        shutil.copy(path / "0.jpg", path / f"{number}.jpg")
    return path


def tile(seed: int, height: int, width: int) -> np.ndarray:
    """Blotches under a vignette."""
    down, across = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    small = np.random.default_rng(seed).uniform(800, 1200, (height // 16, width // 16))
    blotches = np.asarray(Image.fromarray(small.astype("f")).resize((width, height)))
    return (blotches / (1 + 0.4 * (down**2 + across**2))).astype("u2")


def plate(path: Path, count: int) -> Path:
    path.mkdir()
    for number in range(count):
        tifffile.imwrite(path / f"A01_s{number // 2}_w{1 + number % 2}.tif", tile(number, 256, 256))
    return path


def mosaic(path: Path) -> Path:
    path.mkdir()
    tiles = [[tile(14 * row + column, 1020, 1000) for column in range(14)] for row in range(14)]
    tifffile.imwrite(path / "mosaic.tif", np.block(tiles))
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
        commands = {
            "3 JPEGs of 8 megapixels": command(folder_of(root / "few", 3, 3264, 2448)),
            "30 of them": command(many),
            "One of 80 megapixels": command(folder_of(root / "large", 1, 10320, 7752)),
            "A mosaic of 200 megapixels": [*command(mosaic(root / "mosaic")), "--tiles=auto"],
            "A plate of 200 files": [*command(plate(root / "small", 200)), "--shared"],
            "A plate of 2,000 files": [*command(plate(root / "plate", 2000)), "--shared"],
        }
        rows = [
            [label, f"{peak_growth(start_up, f'assert not main({words})') / 1e6:.0f}"]
            for label, words in commands.items()
        ]
    print(f"\n{hardware()}\n\n30 JPEGs of 8 megapixels, after start-up: {ours:.1f} s;", end=" ")
    print(f"decoding and encoding alone: {peer:.1f} s; ratio {ours / peer:.2f}\n")
    print(table(["Folder", "Peak above start-up, MB"], rows))


if __name__ == "__main__":
    main()
