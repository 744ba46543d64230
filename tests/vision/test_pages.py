import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn import functional as F
from torch.testing import assert_close

from benchmarks.vision.pages import by, read, scores, with_figures
from tests.accelerator import DEVICE, accelerator
from torchbh import PageCorrection
from torchbh.synthetic import shaded_pages
from torchbh.transforms import CorrectShading


@pytest.fixture(scope="module")
def layer():
    return PageCorrection.pretrained().requires_grad_(False)


def printed(height=400, width=300):
    """Lines of marks under a sharp, blue shadow from one corner: the picture and the page."""
    down, across = torch.arange(height)[:, None] / height, torch.arange(width) / width
    lines = ((50 * down) % 1 < 0.3) & ((down - 0.5).abs() < 0.4) & ((across - 0.5).abs() < 0.4)
    page = 1 - 0.8 * (lines & ((100 * across) % 1 < 0.4)).float().expand(3, -1, -1)
    shade = torch.sigmoid((down + across + 0.1 * (6 * down).sin() - 1.2) * 300)
    return 0.85 * page * (1 - shade * torch.tensor([0.6, 0.55, 0.45])[:, None, None]), page


@pytest.mark.parametrize("size", [(400, 300), (1600, 1200)])
def test_a_hard_shadow_leaves_no_line_and_no_cast(layer, size, device):
    picture, page = (v.to(device) for v in printed(*size))
    errors = (PageCorrection.pretrained().to(device)(picture) - page).detach().abs()
    assert errors.mean() < 0.01 and (errors > 0.1).float().mean() < 0.002


@pytest.mark.slow
def test_figures_keep_their_tones(layer):
    drawn = (with_figures(500, seed) for seed in range(8))
    assert np.mean([abs(by(layer)(lit) - page)[part].mean() for lit, page, part in drawn]) < 0.05


def test_an_even_scan_with_a_banner_comes_back(layer):
    page = torch.from_numpy(with_figures(500, 1)[1]).movedim(-1, 0).clone()
    page[:, :35] = torch.tensor([0.1, 0.15, 0.4])[:, None, None]
    assert (layer(page) - page).abs().mean() < 0.02


def test_batches_scales_masks_and_files(layer, tmp_path):
    pages = shaded_pages(2, size=96, seed=0).images
    assert_close(layer(40 * pages)[1], layer(pages[1]), rtol=1e-3, atol=1e-3)
    assert_close(layer(pages), pages / layer.field(pages))
    assert layer(pages[:, :1].double()).dtype == torch.float64
    mask = torch.arange(96).expand(96, 96) > 20
    assert_close(layer.field(pages.where(mask, torch.nan)), layer.field(pages.where(mask, 9), mask))
    assert layer(torch.zeros(3, 5, 1)).isfinite().all()
    layer.save(tmp_path / "w.pt")
    assert torch.equal(PageCorrection.pretrained(tmp_path / "w.pt")(pages), layer(pages))


def test_the_gradient_is_that_of_finite_differences():
    layer = PageCorrection.pretrained().double()
    page = 0.5 * printed(64, 48)[0].double() + 0.1 * torch.rand(3, 64, 48, dtype=torch.float64)
    direction, weights = torch.randn(2, *page.shape, dtype=torch.float64)
    (layer(page.requires_grad_()) * weights).sum().backward()
    ahead, behind = ((layer(page + v * direction) * weights).sum() for v in (1e-9, -1e-9))
    assert_close((page.grad * direction).sum(), (ahead - behind) / 2e-9, rtol=1e-3, atol=0)
    assert all(v.grad.any() for v in layer.parameters())


@pytest.mark.parametrize(
    "options",
    [{}, *(pytest.param(v, marks=pytest.mark.slow) for v in ({"float64": False}, {"tf32": True}))],
)
def test_on_the_pretend_gpu(layer, options):
    picture = printed(120, 90)[0]
    with accelerator(**options) as counts:
        there, given = PageCorrection.pretrained().to(DEVICE), picture.to(DEVICE)
        counts.reset()
        found = there(given)
        found.sum().backward()
        assert not counts.waits and not counts.uploads
        assert (found.cpu() - layer(picture)).abs().mean() < (3e-3 if "tf32" in options else 1e-4)


def test_a_padded_page_comes_out_as_it_does_alone(layer):
    picture, padding = printed(300, 200)[0], (20, 400, 0, 30)
    found = layer(F.pad(picture, padding), F.pad(torch.ones(300, 200), padding) > 0)
    assert_close(found[:, :300, 20:220], layer(picture), atol=2e-3, rtol=0)


def test_the_command_and_the_transform_agree_with_the_layer(torchbh, layer):
    picture = (255 * printed(900, 700)[0]).round().byte()
    Image.fromarray(picture.movedim(0, -1).numpy()).save("page.png")
    assert torchbh("correct page.png -o out.png --page")[::2] == (0, [])
    expected = layer(picture / 255).clamp(max=1)
    assert abs(read("out.png") - expected.movedim(0, -1).numpy()).mean() < 0.004
    assert (CorrectShading(page=True)(picture) / 255 - expected).abs().max() < 0.004
    assert "--page" in torchbh("correct page.png -o white.png --white")[2][0]


def test_real_shadows_go(layer, samples):
    pairs = [
        (read(v), read(v.with_name(v.name.replace("shaded.png", "even.jpg"))))
        for v in samples.parent.glob("pages/*-shaded.png")
    ]
    if not pairs:
        pytest.skip("no photographed pages lie beside the samples")
    unevenness, psnr = np.mean([scores(by(layer)(page), even) for page, even in pairs], 0)
    assert unevenness < 0.02 and psnr > 27.7
