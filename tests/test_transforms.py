import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

from tests.helpers import shaded
from torchbh import ShadingCorrection
from torchbh.transforms import CorrectShading

PIXELS = (255 * shaded()).round().astype(np.uint8)
TENSOR = torch.from_numpy(PIXELS).movedim(-1, 0)


@pytest.fixture(scope="module")
def expected():
    return ShadingCorrection.pretrained()(TENSOR.float()).detach()


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.int64, torch.float32])
@pytest.mark.parametrize(
    "kind", [torch.as_tensor, tv_tensors.Image, lambda v: tv_tensors.Video(v[None])]
)
def test_tensors_keep_their_type(dtype, kind, expected):
    given = kind(TENSOR.to(dtype))
    found = CorrectShading()(given)
    assert type(found) is type(given) and found.dtype == dtype and not found.requires_grad
    assert_close(found.float().as_subclass(torch.Tensor).squeeze(), expected, atol=0.51, rtol=0)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "LA", "P", "CMYK", "YCbCr", "F", "I", "I;16"])
def test_pil_images_keep_their_mode(mode, expected):
    given = Image.fromarray(PIXELS)
    given = (
        given.quantize()
        if mode == "P"
        else given.convert("L" if mode == "I;16" else mode).convert(mode)
    )
    found = CorrectShading()(given)
    assert found.mode == mode and found.size == given.size
    grey = np.asarray(found.convert("RGB")).mean(-1)
    assert abs(grey - expected.mean(0).numpy()).mean() < 2


def test_annotations_pass_through():
    sample = {
        "image": tv_tensors.Image(TENSOR),
        "mask": tv_tensors.Mask(TENSOR[0]),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 3, 4]], format="XYXY", canvas_size=(60, 90)),
        "label": torch.tensor([3]),
    }
    found = v2.Compose([CorrectShading()])(sample)
    assert [name for name in sample if found[name] is not sample[name]] == ["image"]


@pytest.mark.slow
def test_works_in_spawned_workers(expected):
    loader = DataLoader(
        [TENSOR], None, num_workers=1, collate_fn=CorrectShading(), multiprocessing_context="spawn"
    )
    assert_close(next(iter(loader)).float(), expected, atol=0.51, rtol=0)


@pytest.mark.parametrize("dtype", ["u1", ">u2", "f4"])
def test_numpy_pictures_are_corrected_and_what_follows_them_is_not(dtype, expected):
    boxes = np.ones((2, 4))
    found, after = CorrectShading()(PIXELS.astype(dtype)[::-1][::-1], boxes)
    assert found.dtype == dtype and after is boxes
    assert abs(found - expected.movedim(0, -1).numpy()).max() < 0.51


@pytest.mark.parametrize("picture", [PIXELS, TENSOR])
@pytest.mark.parametrize("shape", [(12, 4), (3, 3), (40, 50)])
def test_an_array_before_the_picture_is_not_taken_for_it(picture, shape):
    transform, other = CorrectShading(), np.random.default_rng(0).random(shape)
    before, found = transform(other, picture)
    assert before is other and (found == transform(picture)).all()


def test_lone_boxes_empty_pictures_and_an_arrays_mask_are_kept():
    transform, boxes, masked = CorrectShading(), np.ones((12, 4)), np.ma.masked_less(PIXELS, 99)
    assert transform(boxes) is boxes and transform(TENSOR[:, :0]).shape == TENSOR[:, :0].shape
    assert (transform(masked).mask == masked.mask).all()


def test_channels_that_lie_last_stay_there(expected):
    found = CorrectShading()(TENSOR.movedim(0, -1)[None])
    assert_close(found[0].movedim(-1, 0).float(), expected, atol=0.51, rtol=0)


def test_alpha_is_kept_and_what_it_hides_does_not_count():
    alpha = torch.full((1, 60, 90), 200, dtype=torch.uint8)
    alpha[:, 20:40, 30:60] = 0
    given = torch.cat([TENSOR * (alpha > 0), alpha])
    found = CorrectShading()(given)
    expected = ShadingCorrection.pretrained()(given[:3].float(), alpha > 0)
    assert torch.equal(found[3:], alpha) and (found[:3] - expected).abs().max() < 0.51
    assert not torch.equal(CorrectShading(alpha=False)(given)[3:], alpha)


@pytest.mark.parametrize(("padding", "fill"), [((0, 20), 0), ((9, 4, 30, 0), 114)])
@pytest.mark.parametrize(("kind", "size"), [("tensor", 60), ("tensor", 440), ("image", 60)])
def test_letterbox_bars_neither_count_nor_change(padding, fill, kind, size):
    picture = v2.Resize(size)(TENSOR if kind == "tensor" else Image.fromarray(PIXELS))
    correct, pad = CorrectShading(), v2.Pad(padding, fill)
    found, expected = (
        np.array(np.asarray(v), int) for v in (correct(pad(picture)), pad(correct(picture)))
    )
    assert abs(found - expected).max() <= 1 and (found != expected).mean() < 0.01


@pytest.mark.parametrize("options", [{"offset": 10}, {"white": True, "per_channel": True}])
def test_a_large_picture_gets_what_the_layer_gives(options):
    picture, transform = v2.Resize(440)(TENSOR), CorrectShading(**options)
    expected = 255 * transform.layer(picture / 255, offset=transform.offset / 255)
    assert (transform(picture) - expected.clamp(0, 255)).abs().max() < 0.6
