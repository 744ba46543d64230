import numpy as np
import onnxruntime
import pytest
import torch
from torch.export import Dim

from torchbh import PageCorrection, ShadingCorrection
from torchbh.synthetic import shaded_pages


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("kind", "options"), [(ShadingCorrection, {"exposure": True}), (PageCorrection, {})]
)
@torch.no_grad()
def test_one_export_serves_every_size(kind, options, tmp_path):
    layer, pages = kind.pretrained(**options).eval(), shaded_pages(3, size=600, seed=1).images
    sizes = {0: Dim("batch"), 2: Dim("height", min=8), 3: Dim("width", min=8)}
    program = torch.export.export(layer, (torch.rand(2, 3, 96, 80),), dynamic_shapes=[sizes])
    torch.onnx.export(program, (), tmp_path / "layer.onnx", verbose=False, optimize=False)
    session = onnxruntime.InferenceSession(tmp_path / "layer.onnx")
    for images in (pages[:1, :, :450], 0.2 * pages[:, :, :301, :128]):
        (found,) = session.run(None, {session.get_inputs()[0].name: images.numpy()})
        np.testing.assert_allclose(found, layer(images), atol=2e-3)
    np.testing.assert_allclose(program.module()(images), found, atol=2e-3)
