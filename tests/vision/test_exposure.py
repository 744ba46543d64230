import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from tests.vision.test_steady import photograph
from torchbh import ShadingCorrection
from torchbh.transforms import CorrectShading


@pytest.fixture(scope="module")
def layer():
    return ShadingCorrection.pretrained(exposure=True).requires_grad_(False)


def test_a_dark_picture_comes_up_and_its_highlights_keep_their_order(layer):
    dark = 0.12 * photograph("coffee")
    dark[:, :2, :64] = torch.linspace(0.3, 0.8, 64)
    plain, lifted = ShadingCorrection.pretrained()(dark).detach(), layer(dark)
    assert 0.35 < lifted.mean() < 0.55 and lifted[plain <= 1].max() <= 1
    highlights = lifted[0, 0, :64][plain[0, 0, :64].argsort()]
    assert (highlights.diff() > 0).all() and highlights[-1] - highlights[0] > 0.04
    assert_close(lifted, dark / layer.field(dark))


def test_lit_pictures_and_black_ones_are_left_alone(layer):
    lit = torch.stack([photograph(name) for name in ("astronaut", "chelsea", "coffee", "rocket")])
    assert_close(layer(lit), ShadingCorrection.pretrained()(lit))
    assert not layer(torch.zeros(3, 20, 30)).any()
    assert layer(torch.rand(3, 20, 30) / 255).mean() < 0.01


def test_it_is_smooth_in_the_brightness(layer):
    levels = torch.logspace(-3, 0, 32)[:, None, None, None]
    means = layer(levels * torch.linspace(0.9, 1, 8).expand(1, 8, 8)).mean((1, 2, 3))
    assert means.diff().abs().max() < 0.2 and means[0] < 0.002


def test_the_gradient_is_that_of_finite_differences():
    layer = ShadingCorrection.pretrained(exposure=True).double()
    dark = 0.3 * photograph("coffee")[:, ::8, ::8].double() + 0.01
    assert torch.autograd.gradcheck(layer, dark.requires_grad_(), fast_mode=True, atol=1e-4)


def test_every_kind_of_picture_gets_the_same(layer):
    pixels = (40 * photograph("coffee")).byte().repeat_interleave(5, 1).repeat_interleave(5, 2)
    expected, transform = (255 * layer(pixels / 255)).clamp(max=255), CorrectShading(exposure=True)
    assert (transform(pixels) - expected).abs().max() < 0.6
    image = transform(Image.fromarray(pixels.movedim(0, -1).numpy()))
    assert abs(np.asarray(image) - expected.movedim(0, -1).numpy()).mean() < 1


def test_the_option_is_saved_and_checked(layer, tmp_path):
    layer.save(tmp_path / "w.pt")
    assert ShadingCorrection.pretrained(tmp_path / "w.pt").exposure
    with pytest.raises(ValueError, match="white and exposure"):
        ShadingCorrection(white=True, exposure=True)
