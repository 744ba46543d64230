"""The network and the image layer behave as any module does."""

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, jacfwd, jacrev, vmap
from torch.nn import functional as F
from torch.nn.utils import parametrize
from torch.testing import assert_close

from tests.helpers import problems, shaded
from torchbh import BranchHull, ShadingCorrection, project
from torchbh.operators import DCT2
from torchbh.vision.resampling import resize

IMAGES = torch.from_numpy(shaded(12, 16)).float().permute(2, 0, 1) + torch.zeros(2, 1, 1, 1)


class Tripled(nn.Module):
    def forward(self, B):
        return 3 * B


@pytest.mark.parametrize("how", ["functional_call", "parametrize", "replica", "in place", "assign"])
@pytest.mark.parametrize("trains", [False, True])
def test_a_changed_dictionary_is_noticed(how, trains):
    B, C, data = problems()
    expected = BranchHull(3 * B, C)
    net = BranchHull(nn.Parameter(B.clone()) if trains else B, C)
    if how == "parametrize":
        parametrize.register_parametrization(net, "B", Tripled())
    elif how == "replica":  # as DataParallel makes them, after a step of the optimiser
        net = net._replicate_for_data_parallel()
        net.B = 3 * B
    elif how == "in place":
        net.B.detach().mul_(3)
    elif how == "assign":
        net.B = nn.Parameter(3 * B) if trains else 3 * B
    swapped = {"B": 3 * B} if how == "functional_call" else {}
    assert_close(functional_call(net, swapped, (data.y, data.t)).h, expected(data.y, data.t).h)
    if not swapped:
        assert_close(net.solve(data.y, data.t).h, expected.solve(data.y, data.t).h)


@pytest.mark.parametrize("how", ["compile", "strict export"])
@pytest.mark.slow
def test_a_traced_network_uses_its_replaced_dictionary(how):
    B, C, data = problems()
    net, inputs = BranchHull(B, C, num_layers=3), (data.y, data.t)
    net.B = 3 * B
    if how == "compile":
        traced = torch.compile(net, fullgraph=True, backend="eager")
    else:
        traced = torch.export.export(net, inputs, strict=True).module()
    assert_close(traced(*inputs).h, BranchHull(3 * B, C, num_layers=3)(*inputs).h)


def test_an_ensemble_of_dictionaries_under_vmap():
    B, C, data = problems()
    nets = [BranchHull(scale * B, C, num_layers=3) for scale in (1, 3)]
    stacked = torch.func.stack_module_state(nets)[1]
    found = vmap(lambda state: functional_call(nets[0], state, (data.y, data.t)).h)(stacked)
    assert_close(found[1], nets[1](data.y, data.t).h)


def test_second_derivatives_in_a_dictionary():
    B, C, data = problems(6, 4, 9, count=1, sparsity=2)
    net = BranchHull(B, C, num_layers=3)

    def run(B):
        return functional_call(net, {"B": B}, (data.y, data.t)).h

    assert torch.autograd.gradgradcheck(run, B.requires_grad_(), fast_mode=True)


def test_a_move_in_inference_mode_does_not_spoil_training():
    B, _, data = problems(dtype=torch.float32)
    net, layer = BranchHull(B, DCT2(6, 10), learnable=True), ShadingCorrection.pretrained()
    with torch.inference_mode():
        net.to("cpu"), layer.to("cpu")
    (net(data.y, data.t).h.sum() + layer(IMAGES).var()).backward()
    assert net.schedule.log_rho.grad.any() and layer.estimator.schedule.log_rho.grad.any()


@pytest.mark.parametrize("name", ["newton", "companion", "network", "layer"])
def test_function_transforms(name):
    B, C, data = problems(count=2)
    net, layer = BranchHull(B, C, lam=1.0, learnable=True), ShadingCorrection.pretrained().double()
    batch, function = {
        "network": (data.y, lambda y: net(y).x),
        "layer": (IMAGES.double() + 0.1 * torch.rand(IMAGES.shape), lambda v: layer(v)[0, 0, :3]),
    }.get(name, (data.y, lambda y: project(y.cos(), B[:, 0], y, method=name)[1]))
    expected = torch.autograd.functional.jacobian(function, batch[0])
    assert_close(vmap(function)(batch)[1], function(batch[1]))
    assert_close(jacrev(function)(batch[0]), expected)
    assert_close(vmap(grad(lambda v: function(v).sum()))(batch)[0], expected.sum(0))
    if name != "layer":
        assert_close(jacfwd(function)(batch[0]), expected)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_the_layer_exports_to_onnx(tmp_path):
    layer = ShadingCorrection.pretrained().eval()
    torch.onnx.export(layer, (IMAGES,), tmp_path / "layer.onnx", verbose=False, optimize=False)
    session = onnxruntime.InferenceSession(tmp_path / "layer.onnx")
    images = IMAGES + 0.1 * torch.rand_like(IMAGES)
    (found,) = session.run(None, {"images": images.numpy()})
    np.testing.assert_allclose(found, layer(images).detach(), rtol=1e-3)


@pytest.mark.parametrize("size", [(5, 7), (12, 16), (30, 9), (1, 40)])
def test_resizing_is_that_of_interpolate(size):
    images = torch.rand_like(IMAGES).double()
    assert_close(
        resize(images, *size), F.interpolate(images, size, mode="bilinear", antialias=True)
    )
