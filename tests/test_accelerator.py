"""Everything runs on a pretend GPU, gives the CPU's answers, and waits no more than it says."""

import copy
from functools import partial

import pytest
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

from benchmarks.exact import launches
from tests.accelerator import DEVICE, accelerator
from tests.helpers import Hidden, picture_program, problems, shaded
from torchbh import (
    BranchHull,
    FlatField,
    ShadingCorrection,
    VolumeCorrection,
    dictionaries,
    project,
    recover,
    solve,
    synthetic,
)
from torchbh.operators import DCT2, Differences, Identity
from torchbh.presets import flatten
from torchbh.priors import Dense, Sparse
from torchbh.transforms import CorrectShading
from torchbh.vision.volume import WHOLE_ROUNDS

IMAGES = torch.from_numpy(shaded(30, 40)).float().permute(2, 0, 1)[None]


@pytest.fixture(params=["like CUDA", "like MPS"])
def gpu(request):
    with accelerator(float64=request.param == "like CUDA") as counts:
        yield counts


@pytest.fixture
def cuda():
    with accelerator() as counts:
        yield counts


def test_the_rules_are_enforced(gpu):
    ones = torch.ones(3, device=DEVICE)
    with pytest.raises(RuntimeError, match="mixes"):
        ones + torch.ones(3)
    with pytest.raises(RuntimeError, match="generator"):
        torch.rand(3, device=DEVICE, generator=torch.Generator())
    if not gpu.float64:
        with pytest.raises(TypeError, match="float64"):
            ones.double()
    assert ones[ones > 0].sum().item() == 3 and ones.tolist() == [1, 1, 1]
    assert gpu.waits.total() == 3


@pytest.mark.parametrize("method", ["newton", "companion"])
def test_the_projection_never_waits(gpu, method):
    given = torch.randn(3, 50)
    x, w = project(*given.to(DEVICE), method=method)
    assert not gpu.waits
    assert_close((x.cpu(), w.cpu()), project(*given))


NETWORKS = {
    "paper": lambda B, C: BranchHull.paper(B, C, lam=1.0, num_layers=3),
    "learned": lambda B, C: BranchHull(B, C, lam=1.0, num_layers=3, learnable=True, per_split=True),
    "trained dictionary": lambda B, C: BranchHull(nn.Parameter(B), C, num_layers=3),
    "operators": lambda B, C: BranchHull(B, DCT2(6, 10), Differences(5, 8), num_layers=3),
    "sparse": lambda B, C: BranchHull(scipy.sparse.eye_array(60, dtype="f"), C, num_layers=3),
}


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("name", NETWORKS)
def test_layers_neither_wait_nor_copy(gpu, name, moved):
    B, C, data = problems(dtype=torch.float32)
    expected = NETWORKS[name](B, C)(data.y, data.t).h
    net = NETWORKS[name](B, C).to(DEVICE) if moved else NETWORKS[name](B.to(DEVICE), C.to(DEVICE))
    y, t = data.y.to(DEVICE).requires_grad_(), data.t.to(DEVICE)
    gpu.reset()
    found = net(y, t).h
    found.sum().backward()
    assert not gpu.waits and not gpu.uploads
    assert_close(found.cpu(), expected, rtol=1e-4, atol=1e-5)


def test_the_image_layer_neither_waits_nor_copies(gpu):
    layer, images = ShadingCorrection.pretrained().to(DEVICE), IMAGES.to(DEVICE)
    gpu.reset()
    found = layer(images, images[:, :1] > 0)
    found.sum().backward()
    assert not gpu.waits and not gpu.uploads
    assert_close(found.cpu(), ShadingCorrection.pretrained()(IMAGES), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int32, torch.float32])
def test_the_transform_follows_its_input(gpu, dtype):
    images = (200 * IMAGES).to(dtype)
    found = CorrectShading()(images.to(DEVICE))
    assert found.device == DEVICE
    assert_close(found.cpu(), CorrectShading()(images), rtol=0, atol=1)


@pytest.mark.parametrize("preset", ["dct", "bessel"])
@pytest.mark.parametrize("options", [{"iterations": 5}, {"certified": True, "side": 16}])
def test_the_presets(gpu, preset, options):
    found = flatten(IMAGES.to(DEVICE), preset, **options)
    assert found.device == DEVICE
    assert_close(found.cpu(), flatten(IMAGES, preset, **options), rtol=1e-3, atol=1e-4)


def test_the_data_makers_follow_the_default_device(gpu):
    def make():
        B, C = dictionaries.dct(16, 8, select="random"), dictionaries.wavelet(16)
        scenes = synthetic.shaded_scenes(1, size=(16, 16), seed=0)
        data = synthetic.sparse_problems(B, C, 2, sparsity=2, noise=0.1, flipped=0.1, seed=0)
        return [B, C, dictionaries.bessel(16, 3), DCT2(4, 4)(data.y), *scenes, *data]

    expected = make()
    torch.manual_seed(0)
    with DEVICE:
        found = make()
    assert all(v.device == DEVICE for v in found)
    assert_close([v.cpu() for v in found], expected)


@pytest.mark.parametrize("case", ["clean", "noisy", "picture", "sparse", "operator"])
def test_the_solver_and_its_gradient(cuda, case):
    B, C, data = problems(count=2, noise=0.05 * (case != "clean"))
    given = {"y": data.y, "B": B, "C": C, "t": data.t, "lam": 0.8}
    if case == "picture":
        given = dict(zip("yBCP", picture_program(14, 15), strict=True))
    elif case == "sparse":
        given["P"] = scipy.sparse.eye_array(40) + scipy.sparse.eye_array(40, k=3)
    elif case == "operator":
        given["B"], given["C"] = Hidden(B), Identity(60)
    results = []
    for device in ("cpu", DEVICE):
        moved = {k: v.to(device) if torch.is_tensor(v) else v for k, v in copy.copy(given).items()}
        y = moved["y"] = moved["y"].clone().requires_grad_()
        solution = solve(**moved, engine="tensor")
        solution.objective.sum().backward()
        results.append((solution.converged.cpu(), solution.objective.cpu(), y.grad.cpu()))
    assert_close(*results, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("call", [solve, recover])
def test_a_small_batch_goes_to_the_host_and_comes_back_with_its_gradient(gpu, call):
    B, C, data = problems(count=2, noise=0.02, dtype=torch.float32)
    options, results = {"lam": [0.8, 0.9]} if call is solve else {"differentiable": True}, []
    for device in ("cpu", DEVICE):
        y, moved, t = (v.to(device).clone() for v in (data.y, B, data.t))
        gpu.reset()
        found = call(y.requires_grad_(), moved.requires_grad_(), C.double().numpy(), t, **options)
        assert found.h.device == y.device and gpu.launches < 100
        found.x.square().sum().backward()
        results.append([v.cpu() for v in (found.h, y.grad, moved.grad)])
    assert_close(*results, rtol=1e-4, atol=1e-5)


def test_without_float64_every_kind_of_problem_gets_the_cpus_answer():
    y, B, C, P = picture_program(6, 7)
    y, priors = (100 * y).int(), (Sparse(torch.ones(P.shape[0])), Dense())
    expected = solve(y, B, C, P=P, priors=priors)
    with accelerator(float64=False):
        net = BranchHull(B, C, P, priors=priors).to(DEVICE)
        first = net.solve(y.to(DEVICE), engine="tensor")
        found = net.solve(y.to(DEVICE), warm_start=first)
        assert found.h.device == DEVICE and found.converged.all()
        assert_close(found.objective.cpu(), expected.objective.float())


def test_large_batches_take_few_launches():
    # At the default tol, the processor's rounding decides how many steps are taken at the end.
    call = partial(solve, lam=1.0, tol=1e-5, engine="tensor")
    assert launches.counted(call, 4, 0.05)[0] < 7_500


def test_stacks_and_volumes_give_the_cpus_answers(gpu):
    flat = FlatField.fit(IMAGES.to(DEVICE), dark="fit")
    assert_close(flat.field.cpu(), FlatField.fit(IMAGES, dark="fit").field, rtol=1e-3, atol=1e-3)
    layer, images = VolumeCorrection.pretrained().to(DEVICE), IMAGES.to(DEVICE)
    here = VolumeCorrection.pretrained()
    here.rounds = layer.rounds = WHOLE_ROUNDS + 1  # one of each kind
    gpu.reset()
    found, _ = layer(images[:1, None]), flat(images)
    assert not gpu.waits and not gpu.uploads
    assert_close(found.cpu(), here(IMAGES[:1, None]), rtol=1e-3, atol=1e-3)
