"""Stand-ins for tensors, which note the arithmetic that a formula does with them.

A `Real` stands for one entry of a row, or for one number that a whole row shares. A `Complex` is
two of them, so the kernels see real arithmetic only. Each method means what `Tensor`'s does.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Level(enum.IntEnum):
    """When a kernel computes a value: before its loop over a row, in it, or after it."""

    ROW = 0
    ENTRY = 1
    TOTAL = 2


class Node(NamedTuple):
    operation: str
    arguments: tuple[int, ...]  # earlier nodes
    level: Level
    detail: Any = None  # a constant's value, or the operand and the column that are loaded


class Graph:
    """Nodes in the order of their making. What is computed twice is noted once."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.nodes: list[Node] = []
        self._indices: dict[Node, int] = {}

    def add(self, node: Node) -> "Real":
        if node not in self._indices:
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
        return Real(self, self._indices[node])

    def value(self, given: "Real | float") -> "Real":
        if isinstance(given, Real):
            return given
        return self.add(Node("constant", (), Level.ROW, float(given)))

    def apply(self, operation: str, *arguments: "Real | float") -> "Real":
        values = [self.value(v) for v in arguments]
        level = Level.TOTAL if operation in ("sum", "max") else max(v.node.level for v in values)
        return self.add(Node(operation, tuple(v.index for v in values), level))


class Symbol:
    """What follows from the few operations that each kind defines."""

    graph: Graph

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], _: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        if function is not torch.where:
            raise NotImplementedError(f"an entrywise formula cannot use {function.__name__}")
        return _where(*arguments)

    @property
    def dtype(self) -> torch.dtype:
        return self.graph.dtype

    def is_complex(self) -> bool:
        return isinstance(self, Complex)

    def __radd__(self: Any, other: Any) -> Any:
        return self + other

    def __rmul__(self: Any, other: Any) -> Any:
        return self * other

    def __rsub__(self: Any, other: Any) -> Any:
        return -self + other


def _binary(operation: str, *, swapped: bool = False) -> Callable[["Real", Any], Any]:
    def method(self: "Real", other: Any) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        return self.graph.apply(operation, *((other, self) if swapped else (self, other)))

    return method


class Real(Symbol):
    def __init__(self, graph: Graph, index: int) -> None:
        self.graph, self.index, self.node = graph, index, graph.nodes[index]

    __add__, __sub__, __and__, __or__ = map(_binary, ("add", "sub", "and", "or"))
    __lt__, __le__, __eq__ = map(_binary, ("lt", "le", "eq"))
    __gt__, __ge__ = _binary("lt", swapped=True), _binary("le", swapped=True)
    __rtruediv__ = _binary("div", swapped=True)

    def __bool__(self) -> bool:
        raise TypeError("an entrywise formula cannot branch on a value; use torch.where")

    def __mul__(self, other: Any) -> Any:
        return self if isinstance(other, int | float) and other == 1 else _times(self, other)

    def __truediv__(self, other: "Real | float") -> "Real":
        """Division is slow, so what a row shares is inverted once."""
        if not isinstance(other, Real) or other.node.level < self.node.level:
            return self * (1 / other)
        return self.graph.apply("div", self, other)

    def __neg__(self) -> "Real":
        return self.graph.apply("neg", self)

    def __pow__(self, power: float) -> "Real":
        return {2: self * self, 0.5: self.sqrt(), 0.25: self.sqrt().sqrt()}[power]

    @property
    def real(self) -> "Real":
        return self

    def conj(self) -> "Real":
        return self

    def detach(self) -> "Real":
        return self.graph.apply("detach", self)

    def abs(self) -> "Real":
        return self.graph.apply("abs", self)

    def sqrt(self) -> "Real":
        return self.graph.apply("sqrt", self)

    def square(self) -> "Real":
        return self * self

    def sign(self) -> "Real":
        return _where(self > 0, 1, _where(self < 0, -1, 0))

    def clamp(self, min: Any = None, max: Any = None) -> "Real":
        raised = self if min is None else _where(self < min, min, self)
        return raised if max is None else _where(raised > max, max, raised)

    def sum(self, dim: int, keepdim: bool) -> "Real":
        """Along the row, and only as a formula's result. Likewise `amax`."""
        return self.graph.apply("sum", self)

    def amax(self, dim: int, keepdim: bool) -> "Real":
        return self.graph.apply("max", self)


_times = _binary("mul")


class Complex(Symbol):
    def __init__(self, real: Real, imag: Real) -> None:
        self.graph, self.real, self.imag = real.graph, real, imag

    def __add__(self, other: Any) -> "Complex":
        imag = self.imag + other.imag if isinstance(other, Complex) else self.imag
        return Complex(self.real + other.real, imag)

    def __sub__(self, other: Any) -> "Complex":
        imag = self.imag - other.imag if isinstance(other, Complex) else self.imag
        return Complex(self.real - other.real, imag)

    def __mul__(self, other: Any) -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def __truediv__(self, other: Real | float) -> "Complex":
        return self * (1 / other)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def detach(self) -> "Complex":
        return Complex(self.real.detach(), self.imag.detach())

    def abs(self) -> Real:
        """With a slope of zero at zero."""
        square = self.real.square() + self.imag.square()
        return _where(square == 0, 0, _where(square == 0, 1, square).sqrt())


def _where(condition: Real, chosen: Any, other: Any) -> Any:
    if not (isinstance(chosen, Complex) or isinstance(other, Complex)):
        return condition.graph.apply("where", condition, chosen, other)
    imaginary = (getattr(v, "imag", 0) for v in (chosen, other))
    return Complex(_where(condition, chosen.real, other.real), _where(condition, *imaginary))


def rough_cube_root(v: Tensor) -> Any:
    """Of a positive value, to within 6%, and with no derivative. A kernel divides its bits by 3."""
    given: Any = v.detach()
    return given.graph.apply("third", given) if isinstance(given, Real) else (given.log() / 3).exp()


def refined(newton: Callable[[Any], Any], near: Any) -> Any:
    """A root, by two steps of `newton` from a constant near it.

    A step from the root itself goes nowhere, and has the root's derivative. That is what a backward
    kernel takes. Through both steps, torch finds the second and the third derivative as well.
    """
    root = newton(newton(near))
    if isinstance(root, Real):
        root = root.detach()
        return root.graph.apply("follow", root, newton(root))
    return root
