"""The kernels beside the reference, and the choice between them."""

import sys

import pytest
import torch
from torch import Tensor
from torch.testing import assert_close

from tests.accelerator import DEVICE, accelerator
from tests.admm.test_projection import papers_projection, spread
from tests.helpers import problems, python
from tests.kernels.cases import CASES, case, passed
from torchbh import BranchHull, kernels
from torchbh.admm.projection import Branches, project_pair
from torchbh.kernels import calls, choice, cpu, operators, threads
from torchbh.kernels.loop import plans

CPU = torch.device("cpu")


def moved(given, device):
    return [v.to(device) for v in given]


@pytest.mark.parametrize("name", CASES)
def test_results_and_gradients_are_the_references(name, device):
    for count in (1, plans.TILE + 5):
        given = moved(case(name, count=count), device)
        assert_close(passed(*given, "auto"), passed(*given, "torch"), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("name", ["tightened", "weights"])
def test_so_they_are_one_layer_at_a_time(name):
    """As on a GPU. On a CPU, all the layers of these networks are one call."""
    with accelerator():
        found = moved(passed(*moved(case(name), DEVICE), "auto"), CPU)
    assert_close(found, passed(*case(name), "torch"), rtol=1e-9, atol=1e-10)


def test_batches_of_any_shape_and_inputs_with_any_strides():
    net, y, t, mask = case("tightened", count=6)
    y, t = y.T.contiguous().T.unflatten(0, (2, 3)), t[0].flip(0)
    for given in ((y, t), (y[0, 0], t), (y[:0], t), (y[:, :1].expand(2, 4, -1), t)):
        assert_close(passed(net, *given, mask, "auto"), passed(net, *given, mask, "torch"))


def error(found, exact):
    """The root mean square of the relative errors."""
    return ((found.double() - exact) / (exact.abs() + 1e-30)).square().mean().sqrt()


@pytest.mark.parametrize("method", ["newton", "companion"])
def test_the_projections_error_is_at_most_twice_the_references(method, device):
    def projected(run, given):
        x, w, y = (v.to(device).requires_grad_() for v in given.clone())
        found = run(project_pair, x, w, Branches(y, torch.ones_like(y)), 1, method)
        return [v.cpu() for v in (*found, *torch.autograd.grad(found[0].sum(), (x, w, y)))]

    given = torch.stack([spread(3000, 1) for _ in range(3)]).float()
    exact = projected(kernels.reference, given.double())
    both = projected(choice.fused, given), projected(kernels.reference, given)
    for ours, theirs, right in zip(*both, exact, strict=True):
        assert (ours - right).norm() <= 2 * (theirs - right).norm()

    given = torch.stack([spread(100, 2) for _ in range(3)])
    rows = [papers_projection(*row, 1) for row in given.T.tolist()]
    exact = torch.tensor(rows, dtype=torch.float64).T
    ours, theirs = (torch.stack(projected(v, given)[:2]) for v in (choice.fused, kernels.reference))
    assert error(ours, exact) <= 2 * error(theirs, exact) < 1e-15


def test_a_networks_error_is_at_most_twice_the_references(device):
    net, *given = moved(case("tightened", torch.float32, count=200), device)
    ours, theirs = passed(net, *given, "auto"), passed(net, *given, "torch")
    exact = passed(net.double(), given[0].double(), *given[1:], "torch")
    # Medians, since rounding now and then puts an entry on the other side of a kink.
    for one, other, right in zip(ours[:9], theirs, exact, strict=False):
        assert (one - right).abs().median() <= 2 * (other - right).abs().median() < 1e-5


@pytest.mark.parametrize("option", kernels.CHOICES)
def test_points_far_out_become_feasible_and_those_inside_pass_their_gradient_on(option):
    run, y = kernels.choose(option, torch.ones(1)), torch.ones(4000)
    x, w = (1000 * (1 + 1e-3 * torch.randn(2, 4000)) * torch.randn(2, 4000).sign()).requires_grad_()
    new_x, new_w = run(project_pair, x, w, Branches(y, y), 1, "newton")
    assert (new_w > 0).all() and (new_x * new_w >= 1 - 1e-6).all()
    inside, slopes = (x > 0) & (w > 0), torch.autograd.grad(new_x.sum(), (x, w))
    assert (slopes[0][inside] == 1).all() and (slopes[1][inside] == 0).all()


def test_long_rows_are_summed_in_parts_and_nan_wins_the_maximum():
    def reduced(v, scale):
        return (v * scale).sum(-1, True), v.amax(-1, True)

    v, scale = torch.randn(3, 2 * cpu.PART + 5, dtype=torch.float64), torch.rand(3, 1).double()
    v[1, 7] = torch.nan
    assert_close(choice.fused(reduced, v, scale), reduced(v, scale), equal_nan=True)


@pytest.mark.parametrize("name", ["tightened", "operators"])
def test_hooks_may_move_saved_tensors_but_not_change_their_kind(name):
    given, hooks = case(name), torch.autograd.graph.saved_tensors_hooks
    with hooks(lambda v: torch.stack([v, v], -1)[..., 0], lambda v: v):
        found = passed(*given, "auto")
    assert_close(found, passed(*given, "auto"))
    with hooks(Tensor.float, lambda v: v), pytest.raises((RuntimeError, TypeError)):
        passed(*given, "auto")


def test_a_misspelt_choice_is_refused():
    with pytest.raises(ValueError, match="kernels must be one of"):
        passed(*case("paper"), "Torch")


def test_threads_change_nothing(monkeypatch):
    cases = [case(name, count=3 * plans.TILE + 1) for name in ("tightened", "operators")]
    expected = [passed(*given, "auto") for given in cases]
    monkeypatch.setattr(threads, "WORTH_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    for own in (threads._torchs_threads, lambda: None):
        monkeypatch.setattr(threads, "_torchs_threads", own)
        assert_close([passed(*given, "auto") for given in cases], expected, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # which opcheck reads
def test_the_operators_are_registered_as_torch_expects():
    x, w, y = torch.randn(3, 4, 9, requires_grad=True).unbind()
    arguments = x, w, Branches(y, torch.ones(9)), torch.rand(4, 1) + 0.5, "newton"
    call, operands = calls.taken_apart(project_pair, arguments)
    leaves = [v.detach().requires_grad_(v.requires_grad) for v in operands]
    torch.library.opcheck(operators.entrywise, (operators.registered(call), leaves))


@pytest.mark.parametrize("name", ["tightened", "operators"])
def test_second_derivatives_and_torch_func_take_the_reference(name):
    net, y, t, _ = case(name, count=2, depth=2)

    def loss(y):
        return net(y, t).h.square().sum()

    found = torch.autograd.functional.vhp(loss, y, y)[1], torch.func.grad(loss)(y)
    net.kernels = "torch"
    assert_close(found, (torch.autograd.functional.vhp(loss, y, y)[1], torch.func.grad(loss)(y)))


@pytest.mark.parametrize("fault", ["differs", "raises"])
def test_faulty_kernels_cost_one_warning_and_no_result(monkeypatch, fault):
    def launch(kernel, rows, *_):
        if fault == "raises":
            raise OSError("no driver")
        rows[-1].fill_(7)

    for name, empty in (("_failures", {}), ("_passed", set())):
        monkeypatch.setattr(choice, name, empty)
    monkeypatch.setattr(cpu, "launch", launch)
    given = case("operators")
    with pytest.warns(RuntimeWarning, match="differs|no driver") as caught:
        found = [passed(*given, "auto") for _ in range(2)]
    assert len(caught) == 1 and "the kernels failed" in kernels.status(CPU)
    assert_close(found, [passed(*given, "torch")] * 2)


def test_a_card_without_triton_and_one_like_mps_take_the_reference(monkeypatch):
    monkeypatch.setattr(choice, "_has_triton", lambda: False)
    assert "Triton is not installed" in kernels.status(torch.device("cuda"))
    with accelerator(float64=False):
        assert kernels.choose("auto", torch.ones(1).to(DEVICE)) is kernels.reference


def test_a_pass_can_be_captured_in_a_cuda_graph():
    if not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    net, y, t, _ = moved(case("tightened", torch.float32), "cuda")
    with torch.no_grad():
        expected, given = net(2 * y, t).h, y.clone()
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            found = net(given, t).h
    given *= 2
    graph.replay()
    assert_close(found, expected)


@pytest.mark.slow
def test_without_numba_one_warning_and_the_reference():
    done = python(
        "-c",
        "import sys; sys.modules['numba'] = None; import torch, torchbh\n"
        "net = torchbh.BranchHull(torch.eye(1), torch.eye(1), num_layers=100)\n"
        "print(*(round(net(torch.tensor([y])).x.item()) for y in (4.0, 9.0)))",
    )
    assert done.stdout.split() == ["2", "3"] and done.stderr.count("RuntimeWarning") == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a C++ compiler")
def test_what_inductor_really_compiles_has_the_same_values():
    """Around the kernels, and for the projection in place of them."""
    B, C, data = problems()
    net = BranchHull(B, C, lam=0.5, num_layers=2, learnable=True)

    def loss(y):
        x, w = kernels.reference(project_pair, y.cos(), y.sin(), Branches(y, data.t), 1, "newton")
        return net(y, data.t).h.square().sum() + (x + 2 * w).sum()

    y, found = data.y.requires_grad_(), []
    for function in (torch.compile(loss, fullgraph=True), loss):
        found.append([value := function(y), *torch.autograd.grad(value, [y, *net.parameters()])])
    assert_close(*found)
