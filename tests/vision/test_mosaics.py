import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

from benchmarks.vision.shading import MORE_PICTURES, sample_pictures
from tests.helpers import HARD, shaded
from torchbh import FlatField
from torchbh.synthetic.scenes import resize
from torchbh.vision.mosaic import find_grid


def stitched(pitch, tiles=(6, 7), crop=(0, 0), seed=0):
    """Cells under one vignette in each tile, and that field."""
    rng, size = np.random.default_rng(seed), np.multiply(pitch, tiles).astype(int)
    down, across = (
        2 * ((np.arange(n) + 0.5) / p % 1) - 1 for n, p in zip(size, pitch, strict=True)
    )
    field = 1 / (1 + 0.4 * (down[:, None] - 0.2) ** 2 + 0.5 * (across + 0.1) ** 2)
    scene = 1 + 20 * ndimage.gaussian_filter(1.0 * (rng.random(size) < 0.004), 1.5)
    image = rng.poisson(1000 * scene * field).astype("f")
    return (torch.from_numpy(v[None, crop[0] :, crop[1] :]) for v in (image, field))


@pytest.mark.parametrize(
    ("pitch", "tiles", "crop"),
    [((48, 64), (4, 4), (0, 0)), ((48, 64), (6, 7), (17, 40)), ((57.6, 44.3), (7, 8), (5, 9))],
)
@pytest.mark.parametrize("told", [False, True])
def test_the_tiles_field_is_found(pitch, tiles, crop, told):
    image, field = stitched(pitch, tiles, crop)
    flat = FlatField.fit_mosaic(image, pitch if told else None)
    assert (flat.field / field).log().std() < field.log().std() / 4
    assert flat(image).shape == image.shape


def test_a_picture_with_no_grid_is_refused():
    with pytest.raises(ValueError, match="no grid"):
        FlatField.fit_mosaic(torch.from_numpy(shaded(200, 300)).movedim(-1, 0))


@pytest.mark.parametrize("tiles", ["40x52", "auto"])
def test_the_command_removes_the_pattern(torchbh, tiles):
    source = HARD / "pictures/stitched.tif"
    assert "--tiles" in torchbh(f"correct {source} -o plain.tif")[2][0]
    assert torchbh(f"correct {source} -o out.tif --tiles {tiles}")[0] == 0
    typical = np.median(tifffile.imread("out.tif").reshape(7, 40, 6, 52), (0, 2))
    assert np.log(ndimage.median_filter(typical, 5)).std() < 0.02


@pytest.mark.parametrize("centre", [(0, 0), (0, 0.25), (0.2, 0.25)])
def test_a_tiled_vignette_on_a_photograph_never_gets_a_wrong_pitch(centre):
    down, across = (2 * ((np.arange(6 * n) + 0.5) / n % 1) - 1 for n in (100, 120))
    field = 1 / (1 + 0.3 * ((down[:, None] - centre[0]) ** 2 + (across - centre[1]) ** 2))
    pictures = (resize(v, 600, 720) * field for v in sample_pictures(f"camera {MORE_PICTURES}"))
    pitches = [grid.pitch for v in pictures if (grid := find_grid(v[::2], v[:, ::2]))]
    assert len(pitches) >= 3
    np.testing.assert_allclose(pitches, [(100, 120)] * len(pitches), rtol=0.01)
