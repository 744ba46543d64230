"""The network's answer follows its dictionaries' values, or else it fails loudly."""

import copy

import pytest
import torch
from torch.optim.swa_utils import AveragedModel
from torch.testing import assert_close

from tests.accelerator import DEVICE, accelerator
from tests.helpers import problems
from torchbh import BranchHull, ShadingCorrection, Status
from torchbh.operators import Differences

B, C, DATA = problems()
INPUTS = DATA.y, DATA.t


def fused_adam(net):
    net.B.grad = torch.ones_like(net.B)
    torch.optim.Adam([net.B], lr=1e-3, fused=True).step()


def in_inference_mode(net):
    with torch.inference_mode():
        net.B.data[7, 3] += 0.01


EDITS = {
    "data": lambda net: net.B.data.mul_(2),
    "a copy": lambda net: net.C.data.copy_(net.C.flip(1)),
    "NumPy": lambda net: net.B.numpy().__imul__(3),
    "a swap": lambda net: torch.utils.swap_tensors(net.B, 2 * net.B),
    "fused Adam": fused_adam,
    "inference mode": in_inference_mode,
    "an attribute": lambda net: setattr(net.P, "mass", 2.0),
    "another operator": lambda net: setattr(net, "P", Differences(5, 8, mass=3.0)),
}


def network():
    return BranchHull(B, C, Differences(5, 8, mass=0.1), num_layers=3)


def fresh(net):
    return BranchHull(net.B, net.C, copy.deepcopy(net.P), num_layers=3)


def factorisations(work):
    with torch.profiler.profile(acc_events=True) as profile:
        work()
    return sum("cholesky" in event.name or "eigh" in event.name for event in profile.events())


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_an_eager_network_follows_any_edit(edit):
    edit(net := network())
    assert_close(net(*INPUTS).h, fresh(net)(*INPUTS).h)


@pytest.mark.parametrize("how", ["compile", "export", "strict export"])
@pytest.mark.slow
def test_a_graph_refuses_an_edit_and_bears_rounding(how):
    net = network()
    if how == "compile":
        traced = torch.compile(net, fullgraph=True, backend="eager")
    else:
        traced = torch.export.export(net, INPUTS, strict=how == "strict export").module()
    state = {name: 0.9 * value + 0.1 * value for name, value in traced.state_dict().items()}
    for name, value in traced.state_dict().items():
        value.copy_(state[name])
    assert_close(traced(*INPUTS).h, network()(*INPUTS).h)
    for value in traced.state_dict().values():
        value.mul_(1.001)
    with pytest.raises(RuntimeError, match="with_dictionaries"):
        traced(*INPUTS)


def test_a_gpu_follows_what_torch_saw_and_fails_on_the_rest():
    with accelerator() as counts:
        net, inputs = network().to(DEVICE), [v.to(DEVICE) for v in INPUTS]
        counts.reset()
        net.P.mass = 2.0
        failed = net(*inputs).status
        net.B.mul_(2)
        followed = net(*inputs).h
        assert not counts.waits and (failed.cpu() == Status.NOT_FINITE).all()
        assert_close(followed.cpu(), fresh(net.cpu())(*INPUTS).h)


def test_writing_every_buffer_keeps_the_fast_route():
    average = AveragedModel(net := BranchHull(B, C, num_layers=3, learnable=True))
    for _ in range(2):
        average.update_parameters(net)
    assert not factorisations(lambda: average(*INPUTS))
    with accelerator() as counts:
        net, inputs = net.to(DEVICE), [v.to(DEVICE) for v in INPUTS]
        launches = []
        for _ in range(2):
            counts.reset()
            net(*inputs)
            launches.append(counts.launches)
            for buffer in net.buffers():  # as DDP does before each step
                buffer.copy_(buffer.clone())
        assert launches[0] == launches[1]


@pytest.mark.parametrize("make", [network, ShadingCorrection.pretrained])
def test_buffers_keep_their_addresses(make):
    module = make()
    before = list(module.buffers())
    module.load_state_dict({name: 2 * value for name, value in module.state_dict().items()})
    after = module.to("cpu").buffers()
    assert [v.data_ptr() for v in before] == [v.data_ptr() for v in after]
    if isinstance(module, BranchHull):
        assert not factorisations(lambda: module(*INPUTS))
        assert_close(module(*INPUTS).h, fresh(module)(*INPUTS).h)


@pytest.mark.slow
def test_an_export_refuses_a_dictionary_that_was_replaced_unseen():
    net = network()
    net.B = 3 * B
    with pytest.raises(RuntimeError, match="with_dictionaries"):
        torch.export.export(net, INPUTS).module()(*INPUTS)
