"""Triton's kernels are run in its interpreter, and compiled for cards that need not be there."""

import re
import subprocess

import pytest
import torch

from tests.accelerator import DEVICE, accelerator
from tests.helpers import problems, python
from tests.kernels.cases import case, passed
from torchbh import solve
from torchbh.kernels import cpu

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.slow
TARGETS = {"sm_80": ("cuda", 80, 32), "sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}


def test_the_interpreter_gives_the_references_results_and_gradients(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    done = python("-m", "tests.kernels.interpreted")
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 30


@pytest.fixture(scope="module")
def launched():
    """The kernels of the usual network, of the largest one, and of the tensor engine."""
    kernels, launch = {}, cpu.launch
    with pytest.MonkeyPatch.context() as patch, accelerator():
        patch.setattr(
            cpu, "launch", lambda kernel, *rest: launch(kernels.setdefault(kernel, kernel), *rest)
        )
        for name, dtype in (("tightened", torch.float32), ("complex", torch.float64)):
            passed(*(v.to(DEVICE) for v in case(name, dtype, depth=2)), "auto")
        B, C, data = problems(20, 8, 8, count=1, sparsity=2, noise=0.05)
        solve(*(v.to(DEVICE) for v in (data.y, B, C, data.t)), lam=2.0, engine="tensor")
    return list(kernels)


@pytest.mark.parametrize("target", TARGETS)
def test_each_compiles_with_no_spills(launched, target, tmp_path):
    from triton.backends.compiler import GPUTarget

    from torchbh.kernels import gpu

    assert len(launched) > 20
    for kernel in launched:
        function, card = gpu.jitted(kernel), GPUTarget(*TARGETS[target])
        pointer = "*fp32" if kernel.dtype == torch.float32 else "*fp64"
        signature = {name: pointer if name[0] == "p" else "i32" for name in function.arg_names}
        source = triton.compiler.ASTSource(function, signature)
        code = triton.compile(source, card, {"num_warps": gpu.PART // card.warp_size}).asm
        if card.backend == "hip":
            assert re.search(r"\.vgpr_spill_count: +0\b", code["amdgcn"])
            assert re.search(r"\.private_segment_fixed_size: +0\b", code["amdgcn"])
        else:
            (path := tmp_path / "kernel.cubin").write_bytes(code["cubin"])
            tool = triton.knobs.nvidia.cuobjdump.path
            usage = subprocess.check_output([tool, "--dump-resource-usage", path], text=True)
            assert " STACK:0 " in usage and " LOCAL:0 " in usage, usage
