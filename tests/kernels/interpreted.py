"""Run as a script under `TRITON_INTERPRET=1`, which Triton reads once: its kernels, on a CPU."""

import warnings

import torch
from torch.testing import assert_close

import torchbh
from tests.helpers import problems
from tests.kernels.cases import case, passed
from torchbh.kernels import gpu, operators


def main():
    warnings.filterwarnings("error", ".*the kernels failed")
    operators.BACKENDS["cpu"], operators.PARTS["cpu"] = gpu.__name__, gpu.PART
    operators.are_plain = lambda _: False
    for name, dtype, L in [
        ("tightened", torch.float32, 35),
        ("tightened", torch.float64, gpu.PART + 9),
        ("complex", torch.float64, 35),
        ("weights", torch.float32, 35),
        ("learned", torch.float64, 35),
    ]:
        given, tol = case(name, dtype, L=L, count=2, depth=2), 3e4 * torch.finfo(dtype).eps
        assert_close(passed(*given, "auto"), passed(*given, "torch"), rtol=tol, atol=tol / 10)

    B, C, data = problems(20, 8, 8, count=1, sparsity=2, noise=0.05)
    given = {"t": data.t, "lam": 2.0, "priors": (torchbh.priors.Sparse(torch.arange(1, 9.0)),) * 2}
    assert torchbh.solve(data.y, B, C, **given, engine="tensor").converged.all()
    print(gpu.jitted.cache_info().currsize)


if __name__ == "__main__":
    main()
