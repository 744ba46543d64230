"""What users of GPUs switch on: TF32, the meta device, safetensors, and parallel wrappers."""

import pytest
import safetensors.torch
import torch
from torch import distributed
from torch.nn.parallel import scatter_gather
from torch.testing import assert_close

from tests.accelerator import DEVICE, accelerator
from tests.helpers import problems, shaded
from torchbh import BranchHull, FlatField, PageCorrection, ShadingCorrection, VolumeCorrection
from torchbh.dictionaries import dct
from torchbh.vision import splines

IMAGES = torch.from_numpy(shaded(30, 40)).float().permute(2, 0, 1)[None]
B, C, DATA = problems(dtype=torch.float32)


@pytest.mark.parametrize("radius", [0.35, 0.6])
@pytest.mark.slow
def test_tf32_spares_a_ball_in_a_dark_box(radius):
    axes = torch.meshgrid(*[torch.linspace(-1, 1, 32)] * 3, indexing="ij")
    inside = sum(v**2 for v in axes) < radius**2
    volume = (inside * (1 + 0.3 * axes[0]) + 0.01 * torch.rand(32, 32, 32))[None]
    with accelerator(tf32=True), torch.no_grad():
        found = VolumeCorrection.pretrained().to(DEVICE)(volume.to(DEVICE)).cpu()
    assert_close(
        found[:, inside], VolumeCorrection.pretrained()(volume)[:, inside], rtol=0.02, atol=0
    )


@pytest.mark.slow
def test_tf32_spares_stacks_and_networks():
    stack = IMAGES * (1 + torch.rand(8, 3, 30, 40))
    with accelerator(tf32=True):
        assert (torch.full((2, 2), 1.0001).to(DEVICE) @ torch.eye(2).to(DEVICE)).cpu().max() == 1
        field = FlatField.fit(stack.to(DEVICE), dark="fit").field.cpu()
        h = BranchHull(B, C).to(DEVICE)(DATA.y.to(DEVICE), DATA.t.to(DEVICE)).h.cpu()
    assert_close(field, FlatField.fit(stack, dark="fit").field, rtol=0.02, atol=0)
    assert_close(h, BranchHull(B, C)(DATA.y, DATA.t).h, rtol=0, atol=0.02)


def test_normal_equations_without_a_factor_give_no_numbers():
    assert splines.fitted(torch.tensor([[1.0, 2], [2, 1]]), torch.ones(2, 1)).isnan().all()


MODULES = {
    "image": lambda: ShadingCorrection(num_layers=2, learnable=True, guide_width=6),
    "pretrained": ShadingCorrection.pretrained,
    "page": lambda: PageCorrection(guide_width=6),
    "field": lambda: FlatField(1 + torch.rand(3, 30, 40)),
    "tuned": lambda: BranchHull.tuned(torch.randn(60, 40), dct(60, 50)),
}


def answer(module):
    return module(DATA.y, DATA.t).h if isinstance(module, BranchHull) else module(IMAGES)


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("make", MODULES.values(), ids=MODULES)
def test_built_on_the_meta_device_and_filled_from_safetensors(make, assign):
    original = make()
    state = safetensors.torch.load(safetensors.torch.save(original.state_dict()))
    with torch.device("meta"):
        module = make()
    (module if assign else module.to_empty(device="cpu")).load_state_dict(state, assign=assign)
    assert_close(answer(module), answer(original))


def test_solutions_are_gathered(monkeypatch):
    monkeypatch.setattr(scatter_gather.Gather, "apply", lambda _, dim, *v: torch.cat(v, dim))
    net = BranchHull(B, C)
    halves = [net(y, t) for y, t in zip(DATA.y.chunk(2), DATA.t.chunk(2), strict=True)]
    assert_close(vars(scatter_gather.gather(halves, "cpu")), vars(net(DATA.y, DATA.t)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [ShadingCorrection, PageCorrection])
def test_the_field_under_fsdp2(kind):
    from torch.distributed.fsdp import fully_shard

    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        layer = fully_shard(kind.pretrained(), mesh=distributed.init_device_mesh("cpu", (1,)))
        field = layer.field(IMAGES)
        field.sum().backward()
        assert all(v.grad is not None for v in layer.parameters())
    finally:
        distributed.destroy_process_group()
    assert_close(field, kind.pretrained().field(IMAGES))
