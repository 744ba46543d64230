"""Machine code in the CPU's widest vectors, from Numba's code generator.

Its Python front end is passed by. That would take seconds for each kernel, widen float32 beside
any literal, and leave the end of each row to scalar code.

Every routine is `void(int64 *words, int64 first, int64 last)`, and does those items of its work.
The words are two sizes, and then an address and a step in bytes for each operand and result.
"""

import contextlib
import ctypes
import functools
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from llvmlite import ir
from numba.core import cgutils, codegen, compiler_lock

from torchbh.kernels.tracing import Kernel

WORD, INDEX = ir.IntType(64), ir.IntType(32)
SIGNATURE = ir.FunctionType(ir.VoidType(), [WORD.as_pointer(), WORD, WORD])
Routine = Callable[[Any, int, int], None]
_NUMBERS = {torch.float32: ir.FloatType(), torch.float64: ir.DoubleType()}
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_names = itertools.count()
_libraries: list[Any] = []  # which own the code


@functools.cache
def _generator() -> Any:
    return codegen.JITCPUCodegen("torchbh")


@functools.cache
def vector_bytes() -> int:
    features = _generator().magic_tuple()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def address_of(routine: Routine) -> int:
    return ctypes.cast(routine, ctypes.c_void_p).value  # type: ignore[arg-type, return-value]


class Writer:
    """Writes one routine, on values of one dtype."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.number, self.lanes = _NUMBERS[dtype], vector_bytes() // dtype.itemsize
        self.vector = ir.VectorType(self.number, self.lanes)
        name = f"torchbh_{next(_names)}"
        with compiler_lock.global_compiler_lock:
            self.library = _generator().create_library(name)
        self.function = ir.Function(self.library.create_ir_module(name), SIGNATURE, name)
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.words, self.first, self.last = self.function.args

    def finished(self) -> Routine:
        self.builder.ret_void()
        with compiler_lock.global_compiler_lock:
            self.library.add_ir_module(self.function.module)
            address = self.library.get_pointer_to_function(self.function.name)
        _libraries.append(self.library)
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)(address)

    def word(self, index: Any, words: Any = None) -> Any:
        at = WORD(index) if isinstance(index, int) else index
        return self.builder.load(self.builder.gep(self.words if words is None else words, [at]))

    def step(self, place: int) -> Any:
        return self.word(3 + 2 * place)

    def row(self, place: int, row: Any) -> Any:
        """A pointer to that row of an operand or a result."""
        offset = self.builder.mul(self.step(place), row)
        address = self.builder.add(self.word(2 + 2 * place), offset)
        return self.builder.inttoptr(address, self.number.as_pointer())

    def at(self, row: Any, entry: Any, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(row, [entry]), kind.as_pointer())

    @contextlib.contextmanager
    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        with cgutils.for_range_slice(self.builder, start, stop, WORD(step)) as (index, _):
            yield index

    @contextlib.contextmanager
    def until(self, cell: Any, stop: Any) -> Iterator[None]:
        """A loop, whose body brings the variable up to `stop`."""
        test = self.builder.append_basic_block()
        self.builder.branch(test)
        self.builder.position_at_end(test)
        with self.builder.if_then(self.builder.icmp_signed("<", self.builder.load(cell), stop)):
            yield
            self.builder.branch(test)

    def variable(self, value: Any) -> Any:
        cell = cgutils.alloca_once(self.builder, value.type)
        self.builder.store(value, cell)
        return cell

    def least(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def spread(self, value: Any, lanes: int | None = None) -> Any:
        """A number in every lane. A vector stays as it is."""
        if isinstance(value.type, ir.VectorType):
            return value
        empty = ir.VectorType(value.type, 1)(ir.Undefined)
        single = self.builder.insert_element(empty, value, INDEX(0))
        return self.shuffled(single, single, [0] * (lanes or self.lanes))

    def shuffled(self, a: Any, b: Any, lanes: Sequence[int]) -> Any:
        order = ir.VectorType(INDEX, len(lanes))([INDEX(i) for i in lanes])
        return self.builder.shuffle_vector(a, b, order)


def intrinsic(builder: Any, name: str, kind: Any, returns: Any, *arguments: Any) -> Any:
    """A call of one of LLVM's own functions, in its form for values of this kind."""
    vector = isinstance(kind, ir.VectorType)
    suffix = f"v{kind.count}{kind.element.intrinsic_name}" if vector else kind.intrinsic_name
    signature = ir.FunctionType(returns, [v.type for v in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, arguments)


def on_numbers(builder: Any, kernel: Kernel, operands: Sequence[Any]) -> list[Any]:
    """Its results for one entry, inside a function that Numba compiles."""
    values: dict[int, Any] = {}
    for index, (operation, arguments, _, detail) in kernel.nodes.items():
        if operation in ("constant", "load"):
            loaded = operation == "load"
            values[index] = operands[detail[0]] if loaded else _NUMBERS[kernel.dtype](detail)
        else:
            values[index] = computed(builder, operation, *(values[i] for i in arguments))
    return [values[result.nodes[0]] for result in kernel.results]


def computed(builder: Any, operation: str, *values: Any) -> Any:
    """A node's value from its arguments', which are all numbers or all vectors."""
    first = values[0]
    if operation in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[operation])(*values, flags=("contract",))
    if operation in _COMPARISONS:
        return builder.fcmp_ordered(_COMPARISONS[operation], *values)
    if operation in ("abs", "sqrt"):
        name = {"abs": "fabs"}.get(operation, operation)
        return intrinsic(builder, name, first.type, first.type, first)
    if operation == "third":
        return _third(builder, first)
    if operation == "detach":
        return first
    return {"and": builder.and_, "or": builder.or_, "where": builder.select}[operation](*values)


def _third(builder: Any, value: Any) -> Any:
    """A float's bits are nearly its logarithm, above those of 1."""
    vector = isinstance(value.type, ir.VectorType)
    single = (value.type.element if vector else value.type) == ir.FloatType()
    one = int.from_bytes(struct.pack(">f" if single else ">d", 1))
    bits = INDEX if single else WORD
    bits = ir.VectorType(bits, value.type.count) if vector else bits
    third = builder.udiv(builder.bitcast(value, bits), bits(3))
    return builder.bitcast(builder.add(third, bits(2 * one // 3)), value.type)
