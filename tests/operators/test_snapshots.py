"""Many snapshots under one gain, as operators and as sparse matrices in any order."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

from benchmarks.exact.calibration import as_operators, draw
from tests.accelerator import DEVICE, accelerator
from tests.exact.test_gradients import assert_slope, loss
from tests.helpers import assert_optimal
from torchbh import BranchHull, ConvergenceWarning, Status, solve
from torchbh.operators import DCT2, BlockDiagonal, Differences, Identity, Repeated, as_matrix
from torchbh.problem import inputs, maps
from torchbh.problem.blocks import Blocks

L, N, n = 10, 14, 3


def snapshots():
    C = torch.randn(L, N, dtype=torch.float64)
    return (torch.rand(2, 1, L) + 0.5).mul(torch.randn(2, n, L)).flatten(1).double(), C


def test_the_gains_are_recovered():
    Y, C, gains = draw(12)
    solution = solve(**as_operators(Y, C))
    ratio = solution.h.numpy() / gains
    assert solution.converged and ratio.std() < 1e-9 * ratio.mean()


@pytest.mark.parametrize("case", ["plain", "slack", "smooth", "subspace", "swapped", "both", "dct"])
def test_operators_match_cvxpy(case, device):
    y, C = (v.to(device) for v in snapshots())
    B, C, t, options = Repeated(Identity(L), n), BlockDiagonal(C, n), torch.ones_like(y), {}
    if case == "slack":
        options = {"lam": 0.3}
    elif case == "smooth":
        options = {"P": Differences(1, L, mass=0.1)}
    elif case == "subspace":
        B = Repeated(torch.rand(L, 3), n)
    elif case == "swapped":
        B, C, t = C, B, y.sign()
    elif case == "both":
        B = BlockDiagonal(torch.rand(L, 8), n)
    elif case == "dct":
        C = BlockDiagonal(DCT2(2, 5), n)
    assert_optimal(solve(y, B, C, t, **options), y, B, C, t, **options)


def test_unequal_blocks_are_found_in_any_order():
    rng = np.random.default_rng(0)
    shapes = [(10, 14), (8, 15), (9, 9), (10, 12)]
    C = scipy.sparse.block_diag(
        [*map(rng.standard_normal, shapes), scipy.sparse.csr_array((1, 2))], "csr"
    )
    B = scipy.sparse.vstack([scipy.sparse.eye_array(rows, 10) for rows, _ in [*shapes, (1, 0)]])
    rows, columns = map(rng.permutation, C.shape)
    B, C, y = B.tocsr()[rows], C[rows][:, columns], torch.randn(1, 38, dtype=torch.float64)
    found = maps.working_copies(inputs.dictionaries(B, C, None), y)[1]
    assert isinstance(found, Blocks) and found.count == 4
    for held in (found, found.entries):
        np.testing.assert_array_equal(as_matrix(held, y), C.toarray())
    assert_optimal(solve(y, B, C, lam=2.0), y, B, C, torch.ones_like(y), lam=2.0)


def test_tall_blocks_can_be_infeasible():
    C = torch.randn(30, 3, dtype=torch.float64)
    y = (torch.randn(2, n, 3).double() @ C.T).flatten(1)
    y[1, :30:2] *= -1
    with pytest.warns(ConvergenceWarning):
        status = solve(y, Repeated(Identity(30), n), BlockDiagonal(C, n)).status
    assert status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]


def test_gradients_reach_y_and_the_one_dictionary():
    (y, C), B = snapshots(), Repeated(Identity(L), n)
    assert_slope(lambda y: loss(solve(y, B, BlockDiagonal(C, n), lam=1.0)), y)
    assert_slope(lambda C: loss(solve(y, B, BlockDiagonal(C, n), lam=1.0)), C)


def test_the_layers_are_those_of_the_kron_matrices_and_hold_one_copy():
    y, C = snapshots()
    maps = Repeated(Identity(L), n), BlockDiagonal(nn.Parameter(C), n)
    net, written_out = BranchHull(*maps, lam=1.0), [as_matrix(A, y).detach() for A in maps]
    assert_close(net(y).m, BranchHull(*written_out, lam=1.0)(y).m)
    net(y).h.sum().backward()
    assert net.C.A.grad.any() and [v.shape for v in net.state_dict().values()] == [C.shape]


def test_on_the_pretend_gpu():
    y, C = snapshots()
    net = BranchHull(Repeated(Identity(L), n), BlockDiagonal(C, n), lam=1.0, num_layers=3)
    expected = net(y).h, net.solve(y).objective
    with accelerator() as gpu:
        net, y = net.to(DEVICE), y.to(DEVICE)
        gpu.reset()
        h = net(y).h
        assert not gpu.waits and not gpu.uploads
        assert_close((h.cpu(), net.solve(y).objective.cpu()), expected)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="count must be at least 1"):
        Repeated(Identity(3), 0)
    with pytest.raises(ValueError, match="one matrix"):
        BlockDiagonal(torch.ones(2, 3, 4), 2)
