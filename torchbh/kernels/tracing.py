"""From a formula to what its forward kernel and its backward kernel compute."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from torchbh.kernels.calls import Call, Layout
from torchbh.kernels.symbols import Complex, Graph, Level, Node, Real


class Result(NamedTuple):
    layout: Layout
    nodes: tuple[int, ...]  # one for each of the layout's columns


class Kernel:
    """Straight-line code for one entry of a row, and the nodes that are its results."""

    def __init__(
        self, graph: Graph, layouts: Sequence[Layout], results: Sequence[Result], turn: int = 0
    ) -> None:
        self.turn = turn  # the node from which on a backward kernel goes back
        self.dtype, self.operands, self.results = graph.dtype, tuple(layouts), tuple(results)
        used, nodes = {index for result in results for index in result.nodes}, {}
        for index, node in reversed(list(enumerate(graph.nodes))):
            if node.operation == "follow":  # its second argument only lends it a derivative
                node = node._replace(operation="detach", arguments=node.arguments[:1])
            if index in used:
                nodes[index] = node
                used.update(node.arguments)
        self.nodes = dict(reversed(nodes.items()))

    def is_peak(self, result: Result) -> bool:
        """Whether the parts of a long row join by their maximum, and not by their sum."""
        return self.nodes[result.nodes[0]].operation == "max"


@functools.cache
def forward(call: Call, layouts: tuple[Layout, ...], dtype: torch.dtype) -> Kernel:
    graph, _, found = _traced(call, layouts, dtype)
    return Kernel(graph, layouts, [_result(value) for value in found])


@functools.cache
def backward(
    call: Call, layouts: tuple[Layout, ...], dtype: torch.dtype, wanted: tuple[bool, ...]
) -> Kernel:
    """From the operands, and then the results' gradients, to the `wanted` operands' gradients.

    It computes the formula again, so nothing is saved, and it finds each branch again too.
    """
    graph, loaded, found = _traced(call, layouts, dtype)
    given, turn = [_result(value).layout for value in found], len(graph.nodes)
    if any(layout.shared for layout in given):
        raise NotImplementedError("a formula that reduces its rows has no backward kernel")
    seeds = [
        pair
        for place, (value, layout) in enumerate(zip(found, given, strict=True), len(layouts))
        for pair in zip(_parts(value), _loaded(graph, place, layout), strict=True)
    ]
    gradients = _gradients(graph, seeds)
    results = [
        Result(layout, tuple(gradients.get(v.index, graph.value(0)).index for v in columns))
        for layout, columns, is_wanted in zip(layouts, loaded, wanted, strict=True)
        if is_wanted
    ]
    return Kernel(graph, (*layouts, *given), results, turn)


def _traced(
    call: Call, layouts: tuple[Layout, ...], dtype: torch.dtype
) -> tuple[Graph, list[list[Real]], tuple[Any, ...]]:
    graph = Graph(dtype)
    loaded = [_loaded(graph, place, layout) for place, layout in enumerate(layouts)]
    operands = [
        tuple(columns) if table else Complex(*columns) if layout.is_complex else columns[0]
        for columns, layout, table in zip(loaded, layouts, call.tables, strict=True)
    ]
    return graph, loaded, call.on(operands)


def _loaded(graph: Graph, place: int, layout: Layout) -> list[Real]:
    level = Level.ROW if layout.shared else Level.ENTRY
    return [graph.add(Node("load", (), level, (place, i))) for i in range(layout.columns)]


def _parts(value: Real | Complex) -> tuple[Real, ...]:
    return (value.real, value.imag) if isinstance(value, Complex) else (value,)


def _result(value: Real | Complex) -> Result:
    layout = Layout(int(value.real.node.level == Level.TOTAL), value.is_complex())
    return Result(layout, tuple(v.index for v in _parts(value)))


def _gradients(graph: Graph, seeds: list[tuple[Real, Real]]) -> dict[int, Real]:
    """Reverse mode. What the entries pass to a number of their row is summed once."""
    passed: dict[int, dict[bool, Real]] = {}  # by the entries, and by the rest

    def add(value: Real, part: Real) -> None:
        """At once, so that the part holds no register."""
        sums, of_entries = passed.setdefault(value.index, {}), part.node.level == Level.ENTRY
        sums[of_entries] = sums[of_entries] + part if of_entries in sums else part

    for value, seed in seeds:
        add(value, seed)
    gradients = {}
    for index in range(max(passed), -1, -1):
        if index not in passed:
            continue
        value = Real(graph, index)
        if value.node.level == Level.ROW and True in passed[index]:
            add(value, passed[index].pop(True).sum(-1, True))
        (gradients[index],) = passed[index].values()
        arguments = [Real(graph, i) for i in value.node.arguments]
        if rule := _RULES.get(value.node.operation):
            parts = rule(gradients[index], value, *arguments)
            for argument, part in zip(arguments, parts, strict=True):
                if part is not None:
                    add(argument, part)
    return gradients


# From the gradient g of a node's value v, and its arguments, to their gradients.
_RULES: dict[str, Any] = {
    "add": lambda g, v, a, b: (g, g),
    "sub": lambda g, v, a, b: (g, -g),
    "mul": lambda g, v, a, b: (g * b, g * a),
    "div": lambda g, v, a, b: (g * (1 / b), -(g * v) * (1 / b)),
    "neg": lambda g, v, a: (-g,),
    "abs": lambda g, v, a: (g * a.sign(),),
    "sqrt": lambda g, v, a: (g * (0.5 / v),),
    "follow": lambda g, v, a, b: (None, g),
    "where": lambda g, v, c, a, b: (None, torch.where(c, g, 0), torch.where(c, 0, g)),
}
