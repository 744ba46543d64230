import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torchbh.admm import guess
from torchbh.dictionaries import gaussian
from torchbh.operators import DCT2, BlockDiagonal, Identity, Repeated


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.entries = max(self.entries, result.numel() if torch.is_tensor(result) else 0)
        return result


@pytest.mark.parametrize("atoms", [Identity(9216), DCT2(96, 96, atoms=8), torch.ones(9216, 4)])
def test_the_guess_for_snapshots_needs_no_more_memory_than_y(atoms):
    y, B, C = torch.randn(16 * 9216), Repeated(Identity(9216), 16), BlockDiagonal(atoms, 16)
    with Largest() as largest:
        signs = guess.first_signs(y, B, C, (False, False))
    assert largest.entries <= len(y) and (signs.abs() == 1).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("batched", [False, True])
def test_many_sensors_get_the_guess_of_the_written_covariance(dtype, batched, monkeypatch):
    atoms = gaussian(600, 20, seed=0, dtype=dtype)
    atoms = torch.stack([atoms, atoms.flip(0)]) if batched else atoms
    gains = torch.randn(2, 1, 600, dtype=dtype).sgn()
    y = (gains * (torch.randn(2, 40, 20, dtype=dtype) @ atoms.mT)).flatten(1)
    implied = guess.from_snapshots(y, atoms)
    monkeypatch.setattr(guess, "MOST_SENSORS", 600)
    assert_close(implied, guess.from_snapshots(y, atoms), atol=1e-3, rtol=0)
    assert ((implied[:, :600] * gains[:, 0].conj()).mean(-1).abs() > 0.95).all()
