"""The one place that chooses between the kernels and the reference.

The kernels may never have met this processor or card. So each is compared with its formula before
its first use, and after one failure the device gets the reference.
"""

import functools
import importlib.util
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbh.kernels import operators
from torchbh.kernels.calls import Call, Formula, Layout, taken_apart
from torchbh.plumbing import checks

CHOICES = ("auto", "torch")
Run = Callable[..., tuple[Any, ...]]  # `run(formula, *arguments)` gives the formula's results
TRIAL = 3, 37  # rows and entries of a first comparison: no vector's length divides them
_NAMES = {"cpu": "Numba", "cuda": "Triton"}
_failures: dict[torch.device, str] = {}
_passed: set[tuple[Any, ...]] = set()
_lock = threading.Lock()


def _constant(function: Any) -> Any:
    """`torch.compiler.assume_constant_result`, without the seconds that importing Dynamo takes."""
    function._dynamo_marked_constant = True
    return function


def choose(option: str, like: Tensor) -> Run:
    """How the formulas run on tensors like this one."""
    checks.choice("kernels", option, CHOICES)
    traced = torch.compiler.is_exporting() or torch.jit.is_tracing()
    if option == "torch" or traced or operators.is_transformed():
        return reference
    return fused if has_kernels(like.device.type) else reference


def status(device: torch.device) -> str:
    """What runs there, unless the reference is asked for."""
    if device in _failures:
        return f"the reference, since the kernels failed: {_failures[device]}"
    if has_kernels(device.type):
        return f"{_NAMES.get(device.type, 'fused')} kernels"
    return "the reference, since " + (
        "Triton is not installed" if device.type == "cuda" else "the device has no kernels"
    )


@_constant
def has_kernels(device_type: str) -> bool:
    return device_type in operators.BACKENDS and (device_type != "cuda" or _has_triton())


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def reference(formula: Formula, *arguments: Any) -> tuple[Any, ...]:
    """One operation of torch after another."""
    call, operands = taken_apart(formula, arguments)
    return call.on(operands)


def fused(formula: Formula, *arguments: Any) -> tuple[Any, ...]:
    """One kernel, and one more in the backward pass."""
    call, operands = taken_apart(formula, arguments)
    followed = torch.is_grad_enabled()
    wanted = tuple([followed and v.requires_grad for v in operands])
    if are_alike(operands):
        layouts = tuple([tuple(v) for v in call.layouts(operands)])
        name = _name(tuple(call), layouts, wanted, operands[0].dtype, operands[0].device)
        if name is not None:
            return tuple(operators.entrywise(name, operands))
    return call.on(operands)


def are_alike(tensors: Sequence[Tensor]) -> bool:
    """On one device, in one precision that the kernels have, and not empty."""
    first = tensors[0]
    single = first.dtype in (torch.float32, torch.complex64)
    dtypes = (torch.float32, torch.complex64) if single else (torch.float64, torch.complex128)
    device = first.device
    return all(v.dtype in dtypes and v.device == device and 0 not in v.shape for v in tensors)


@_constant
def _name(
    call: Any, layouts: Any, wanted: tuple[bool, ...], dtype: torch.dtype, device: torch.device
) -> str | None:
    """The call's name among the operators, if its kernels work."""
    key = Call(*call), layouts, wanted, dtype.to_real()
    return operators.registered(key[0]) if holds(_compare, key, device) else None


def holds(trial: Callable[..., None], key: tuple[Any, ...], device: torch.device) -> bool:
    """Whether `trial(*key, device)` has passed, as have all others on the device."""
    if device in _failures or (key, device) in _passed:
        return device not in _failures
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        return False  # a comparison would wait for the device
    if cause := _alone(lambda: trial(*key, device)):
        with _lock:
            first, _ = device not in _failures, _failures.setdefault(device, cause)
        if first:
            message = f"on {device} the layers run on {status(device)}. They are right, but slower"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    _passed.add((key, device))
    return True


def _alone(trial: Callable[[], None]) -> str | None:
    """Why it failed. A new thread has none of the caller's modes, hooks and autocast."""
    causes = []

    def attempt() -> None:
        try:
            with torch.autograd.set_multithreading_enabled(False):
                trial()
        except Exception as error:  # a broken installation, driver or compiler raises many types
            causes.append(f"{type(error).__name__}: {' '.join(str(error).split())[:200]}")

    thread = threading.Thread(target=attempt, name="torchbh kernels")
    thread.start()
    thread.join()
    return next(iter(causes), None)


def _compare(
    call: Call, layouts: Any, wanted: tuple[bool, ...], dtype: torch.dtype, device: torch.device
) -> None:
    generator, (count, length) = torch.Generator().manual_seed(0), TRIAL
    operands = [
        drawn((count, v.shared or length), dtype, v.is_complex, generator, signed=not v.shared)
        for v in map(Layout._make, layouts)
    ]
    name = operators.registered(call)
    agree(
        lambda given: operators.entrywise(name, [v.to(device) for v in given]),
        call.on,
        [v.requires_grad_(is_wanted) for v, is_wanted in zip(operands, wanted, strict=True)],
    )


def drawn(
    shape: Sequence[int],
    dtype: torch.dtype,
    is_complex: bool,
    generator: torch.Generator,
    *,
    signed: bool,
) -> Tensor:
    """Values near 1 in size, at which no formula is ill-conditioned."""
    options: dict[str, Any] = {"generator": generator, "dtype": dtype, "device": "cpu"}
    parts = 0.5 + torch.rand(2, *shape, **options)
    parts = parts * torch.randn(2, *shape, **options).sign() if signed else parts
    return torch.complex(*parts) if is_complex else parts[0]


def agree(ours: Callable[..., Any], theirs: Callable[..., Any], inputs: list[Tensor]) -> None:
    """Raise unless both give the same results and gradients, to a third of the digits."""
    followed = [v for v in inputs if v.requires_grad]
    found = [v.cpu() for v in ours(inputs)]
    expected = [v.expand_as(like) for v, like in zip(theirs(inputs), found, strict=True)]
    seeds = [v.detach().sin() for v in expected]
    for results in (found, expected) if followed else ():
        total: Any = sum((v * seed).real.sum() for v, seed in zip(results, seeds, strict=True))
        results += torch.autograd.grad(total, followed, materialize_grads=True)
    for v, right in zip(found, expected, strict=True):
        limit = torch.finfo(v.dtype).eps ** (1 / 3) * (1 + right.detach().abs().nan_to_num().max())
        if not torch.allclose(v, right, rtol=0, atol=float(limit), equal_nan=True):
            raise ArithmeticError("a kernel's result differs from the reference's")
