import copy
import pickle

import numpy as np
import pytest
import skimage.data
import torch
from torch import nn
from torch.testing import assert_close

from tests.accelerator import DEVICE, accelerator
from tests.helpers import python, shaded
from torchbh import ShadingCorrection
from torchbh.presets import flatten
from torchbh.synthetic import field_error, shaded_scenes


@pytest.fixture(scope="module", params=["fixed", "pretrained"])
def layer(request):
    return ShadingCorrection() if request.param == "fixed" else ShadingCorrection.pretrained()


@pytest.fixture
def image():
    return torch.from_numpy(shaded()).float().movedim(-1, 0).contiguous()


def test_a_photographed_page_comes_out_even_and_the_ink_dark(layer, device):
    page = torch.from_numpy(skimage.data.page()).float()[None].to(device)
    even = copy.deepcopy(layer).to(device)(page)[0].detach().cpu().numpy()
    tiles = [
        np.quantile(t, 0.8) for row in np.array_split(even, 3) for t in np.array_split(row, 6, 1)
    ]
    assert np.std(tiles) / np.mean(tiles) < 0.05
    assert np.quantile(even, 0.03) < 0.5 * np.mean(tiles)


@torch.no_grad()
def test_pretrained_weights_remove_shading_and_spare_even_scenes():
    layer = ShadingCorrection.pretrained()
    for unshaded, limit in ((0, 0.07), (1, 0.03)):
        data = shaded_scenes(48, unshaded=unshaded, seed=7)
        assert field_error(layer.field(data.images), data.fields, data.scenes).mean() < limit


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (3, 7, 300), (2, 5, 200, 3), (2, 3, 1, 20, 30), (0, 3, 8, 8)]
)
def test_any_shape(layer, shape):
    images = 0.1 + torch.rand(shape)
    field, result = layer.field(images), layer(images)
    assert field.shape == (*shape[:-3], 1, *shape[-2:]) and (field > 0).all()
    assert_close(result, images / field)
    assert_close(result.mean((-3, -2, -1)), images.mean((-3, -2, -1)))


@pytest.mark.parametrize("scale", [1e-12, 255, 1e12])
def test_result_does_not_depend_on_scale_layout_or_neighbours(layer, image, scale):
    batch = torch.stack([torch.full_like(image, torch.nan), scale * image, torch.rand_like(image)])
    found = layer(batch.contiguous(memory_format=torch.channels_last))[1]
    assert_close(found / scale, layer(image), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "kind", ["black", "constant", "speck", "saturated", "negative", "all masked"]
)
def test_degenerate_images_stay_finite(layer, kind):
    images = {
        "black": torch.zeros(3, 30, 40),
        "constant": torch.full((3, 30, 40), 0.3),
        "speck": (torch.arange(1200) == 500).float().view(1, 30, 40),
        "saturated": (3 * torch.rand(3, 30, 40)).clamp(max=1),
        "negative": 0.01 * torch.randn(3, 30, 40),
        "all masked": torch.rand(3, 30, 40),
    }[kind].requires_grad_()
    result = layer(images, torch.full((30, 40), kind != "all masked"))
    gradients = torch.autograd.grad(result.square().sum(), [images, *layer.parameters()])
    assert all(v.isfinite().all() for v in (result, *gradients))
    if kind in ("black", "constant", "all masked"):
        assert_close(result, images, rtol=1e-6, atol=0)


def test_masked_pixels_count_for_nothing(layer, image):
    mask = torch.ones(60, 90, dtype=torch.bool)
    mask[10:30, 50:80] = False
    expected = layer.field(image, mask)
    for junk in (torch.nan, torch.inf, 1e9):
        dirty = image.masked_fill(~mask, junk).requires_grad_()
        assert torch.equal(layer.field(dirty, mask), expected)
        assert torch.autograd.grad(layer(dirty, mask)[:, mask].sum(), dirty)[0].isfinite().all()
    assert (expected / layer.field(image)).log().std() < 0.06
    layer, image = copy.deepcopy(layer).double(), image.double()  # float32 rounds to 1e-5
    both = layer.field(image[None].repeat(2, 1, 1, 1), mask.expand(2, -1, -1))
    assert_close(both[1], layer.field(image, mask))


def test_a_padded_batch_comes_out_as_each_picture_alone(layer, image):
    boxes = (..., slice(0, 60), slice(0, 90)), (..., slice(50, 90), slice(7, 57))
    batch, masks = torch.ones(2, 3, 100, 150), torch.zeros(2, 100, 150, dtype=torch.bool)
    pictures = image, image[:, :40, :50]
    for padded, mask, box, picture in zip(batch, masks, boxes, pictures, strict=True):
        padded[box], mask[box] = picture, True
    for found, box, picture in zip(layer(batch, masks), boxes, pictures, strict=True):
        assert_close(found[box], layer(picture), atol=1e-4, rtol=1e-4)


def test_a_call_takes_few_launches(image):
    with accelerator() as counts, torch.no_grad():
        layer, images = ShadingCorrection.pretrained().to(DEVICE), image.to(DEVICE)
        counts.reset()
        layer(images)
        assert counts.launches <= 500


def test_an_offset_is_taken_off_and_put_back(layer, image):
    assert_close(layer(image + 5, offset=5) - 5, layer(image), atol=1e-3, rtol=0)


def test_learnable_starts_as_fixed_and_every_parameter_has_a_gradient(image):
    layer = ShadingCorrection(num_layers=5, learnable=True, per_split=True, guide_width=6)
    result = layer(image)
    assert_close(result, ShadingCorrection(num_layers=5)(image))
    result.var().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())


def test_gradient_to_the_input_matches_finite_differences(image):
    layer = ShadingCorrection.pretrained().double()
    images = (image + 0.05 * torch.rand_like(image))[:1, ::6, ::6].double().requires_grad_()
    assert torch.autograd.gradcheck(layer, images, fast_mode=True, atol=1e-4)


@pytest.mark.slow
def test_behaves_as_a_torch_layer(image):
    model = nn.Sequential(ShadingCorrection.pretrained(), nn.Identity())
    expected = model(image)
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    exported = torch.export.export(model, (image,)).module()
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), compiled, exported):
        assert_close(twin(image), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(model(image), expected)
    assert_close(model(image.double()).float(), expected, atol=1e-4, rtol=0)
    assert_close(model(image.half()), expected.half(), atol=5e-3, rtol=0)


def test_no_value_is_read_on_the_host():
    images = torch.empty(2, 3, 20, 30, device="meta", requires_grad=True)
    ShadingCorrection.pretrained().to("meta")(images, images[:, :1] > 0).sum().backward()
    assert images.grad.shape == images.shape


def test_bad_input_is_named(layer, image):
    with pytest.raises(TypeError, match="images must be floating point"):
        layer(image.byte())
    with pytest.raises(ValueError, match=r"\(\.\.\., C, H, W\)"):
        layer(image[0])
    with pytest.raises(ValueError, match=r"channels last; call images.movedim\(-1, -3\)"):
        layer(image.movedim(0, -1))
    with pytest.raises(TypeError, match="mask must be boolean"):
        layer(image, image)
    with pytest.raises(ValueError, match="mask"):
        layer(image, torch.ones(5, 5, dtype=torch.bool))


@pytest.mark.slow
def test_the_library_loads_nothing_slow_that_it_can_do_without():
    names = "torchbh.solve, torchbh.BranchHull, torchbh.ShadingCorrection.pretrained()"
    done = python("-c", f"import sys, torchbh.files.mosaics; {names}; print(*sys.modules)")
    loaded = set(done.stdout.split())
    assert "torch" in loaded and not {"lightning", "torchvision", "torch._dynamo"} & loaded


@pytest.mark.slow
def test_the_dct_recipe_gives_two_levels():
    line = torch.linspace(-1, 1, 32)
    pad = (line.abs() < 0.35) & (line.abs() < 0.35)[:, None]
    picture = (1 - 0.35 * (line**2 + line[:, None] ** 2)) * torch.where(pad, 0.05, 1)
    flat = flatten(picture[None])[0]
    step = flat[~pad].mean() - flat[pad].mean()
    assert step > 0.02 and max(flat[~pad].std(), flat[pad].std()) < 1e-3 * step


def test_recipes_agree_between_projections(image):
    found = [
        flatten(image, "bessel", side=24, iterations=20, projection=p)
        for p in ("newton", "companion")
    ]
    assert found[0].shape == (1, 16, 24)
    assert_close(*found)


def test_a_field_for_each_channel_removes_coloured_light():
    ramp = torch.linspace(0.5, 1, 90)
    page = torch.ones(3, 60, 90) * torch.stack([ramp, ramp.flip(0), ramp**2])[:, None]
    layer = ShadingCorrection.pretrained(per_channel=True, white=True).requires_grad_(False)
    assert layer.field(page).shape == page.shape
    assert (layer(page) - 1).abs().quantile(0.95) < 0.05
    assert (layer(0.3 * page + 0.1, offset=0.1) - 1).abs().quantile(0.95) < 0.05
    assert not layer(0 * page).any()


def test_the_gain_is_limited_and_options_are_saved(tmp_path):
    image = torch.linspace(0.1, 1, 90).expand(1, 60, 90)
    ShadingCorrection.pretrained(max_gain=1.5).save(tmp_path / "w.pt")
    assert (ShadingCorrection.pretrained()(image) / image).max() > 2
    limited = ShadingCorrection.pretrained(tmp_path / "w.pt")(image)
    assert (limited / image).max().item() == pytest.approx(1.5)
    with pytest.raises(ValueError, match="1 or more"):
        ShadingCorrection(max_gain=0.5)
