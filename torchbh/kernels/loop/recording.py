"""What one layer does, as a list of entrywise calls and of products with fixed matrices."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbh.kernels import tracing
from torchbh.kernels.calls import Call, Formula, Layout, taken_apart

LARGEST_MATRIX = 2**18  # entries; a larger one leaves the cache, and Python's share is small


class Role(enum.Enum):
    CARRIED = enum.auto()  # from the layer before, or from a tensor at the start
    LAYERED = enum.auto()  # a tensor with a first axis for the layers
    FIXED = enum.auto()
    MATRIX = enum.auto()
    MADE = enum.auto()


class Value(NamedTuple):
    role: Role
    width: int
    is_complex: bool
    source: int | None = None  # among the tensors
    is_shared: bool = False  # by the whole batch


class Entrywise(NamedTuple):
    call: Call
    layouts: tuple[Layout, ...]
    length: int
    operands: tuple[int, ...]  # among the values, as are all indices here
    results: tuple[int, ...]


class Product(NamedTuple):
    """`result = rows @ matrix + addend`"""

    rows: int
    matrix: int
    addend: int | None
    result: int


class Recording(NamedTuple):
    """It holds no tensors, and is the same for every batch of a kind."""

    dtype: torch.dtype
    values: tuple[Value, ...]
    steps: tuple[Entrywise | Product, ...]
    carried: tuple[tuple[int, int], ...]  # what a layer takes, and what it leaves in its place

    def products(self) -> list[Product]:
        return [step for step in self.steps if isinstance(step, Product)]

    def fits(self, tensors: Sequence[Tensor]) -> bool:
        """Whether the routines can take it: they follow no matrix, and check no size."""
        values = self.values
        for rows, matrix, addend, result in self.products():
            given = tensors[values[matrix].source or 0]
            if given.requires_grad or given.numel() > LARGEST_MATRIX or given.ndim != 2:
                return False
            if (len(given), given.is_complex()) != values[rows][1:3]:
                return False
            if addend is not None and values[addend][1:3] != values[result][1:3]:
                return False
        rows_fit = all(
            values[i].width == (layout.shared or step.length)
            for step in self.steps
            if isinstance(step, Entrywise)
            for i, layout in zip(step.operands, step.layouts, strict=True)
        )
        return rows_fit and all(values[a][1:3] == values[b][1:3] for a, b in self.carried)

    def replayed(self, tensors: Sequence[Tensor], depth: int) -> list[Tensor]:
        """The same layers in torch."""
        held = {i: tensors[v.source] for i, v in enumerate(self.values) if v.source is not None}
        layered = {i: v.unbind() for i, v in held.items() if self.values[i].role is Role.LAYERED}
        for layer in range(depth):
            held |= {i: rows[layer] for i, rows in layered.items()}
            for step in self.steps:
                if isinstance(step, Product):
                    addend = 0 if step.addend is None else held[step.addend]
                    held[step.result] = held[step.rows] @ held[step.matrix] + addend
                else:
                    found = step.call.on([held[i] for i in step.operands])
                    held.update(zip(step.results, found, strict=True))
            held |= {old: held[new] for old, new in self.carried}
        return [held[old] for old, _ in self.carried]


def summed(a: Tensor, b: Tensor) -> tuple[Tensor]:
    return (a + b,)


class Recorder:
    """Call it as a layer calls its formulas."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.tensors: list[Tensor] = []
        self._values: list[Value] = []
        self._steps: list[Entrywise | Product] = []

    def take(self, given: "Tensor | Slot", role: Role) -> Any:
        """The stand-in for a tensor."""
        if isinstance(given, Slot):
            return given
        shared = given.shape[role is Role.LAYERED : -1].numel() == 1
        self.tensors.append(given)
        source = len(self.tensors) - 1
        return self._slot(Value(role, given.shape[-1], given.is_complex(), source, shared))

    def __call__(self, formula: Formula, *arguments: Any) -> tuple[Any, ...]:
        call, given = taken_apart(formula, arguments)
        operands = [self.take(v, Role.FIXED) for v in given]
        layouts, length = call.layouts(operands), call.length(operands)
        made = tracing.forward(call, layouts, self.dtype).results
        results = tuple(self._slot(Value(Role.MADE, length, v.layout.is_complex)) for v in made)
        indices = (tuple(v.index for v in slots) for slots in (operands, results))
        self._steps.append(Entrywise(call, layouts, length, *indices))
        return results

    def product(self, addend: "Slot | None", rows: "Slot", matrix: Tensor) -> "Slot":
        result = self._slot(Value(Role.MADE, matrix.shape[-1], matrix.is_complex()))
        taken = self.take(matrix, Role.MATRIX).index
        added = None if addend is None else addend.index
        self._steps.append(Product(rows.index, taken, added, result.index))
        return result

    def finished(self, before: Sequence["Slot"], after: Sequence["Slot"]) -> Recording:
        carried = tuple((a.index, b.index) for a, b in zip(before, after, strict=True))
        return Recording(self.dtype, tuple(self._values), tuple(self._steps), carried)

    def _slot(self, value: Value) -> "Slot":
        self._values.append(value)
        return Slot(self, len(self._values) - 1, value)


class Slot:
    """Stands in for a batch of rows."""

    ndim = 2

    def __init__(self, recorder: Recorder, index: int, value: Value) -> None:
        self.recorder, self.index, self.value, self.shape = recorder, index, value, (value.width,)

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], _: Any, arguments: Any = (), options: Any = None
    ) -> "Slot":
        if function is not torch.addmm:
            raise NotImplementedError(f"a recorded layer cannot use {function.__name__}")
        return arguments[1].recorder.product(*arguments)

    def is_complex(self) -> bool:
        return self.value.is_complex

    def __matmul__(self, matrix: Tensor) -> "Slot":
        return self.recorder.product(None, self, matrix)

    def __add__(self, other: "Slot") -> "Slot":
        return self.recorder(summed, self, other)[0]
