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


def test_works_in_spawned_workers(expected):
    loader = DataLoader(
        [TENSOR], None, num_workers=1, collate_fn=CorrectShading(), multiprocessing_context="spawn"
    )
    assert_close(next(iter(loader)).float(), expected, atol=0.51, rtol=0)
