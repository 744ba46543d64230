"""A call of an entrywise formula, taken apart into its form and its tensors."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

Formula = Callable[..., Any]
OPERAND, TABLE = "<operand>", "<table>"


class Table(NamedTuple):
    """Numbers that each row shares, side by side. A formula gets a tuple of its columns."""

    values: Tensor


class Layout(NamedTuple):
    """What a row of an operand or of a result holds."""

    shared: int  # how many numbers it has for the whole row, or 0 if it has one for each entry
    is_complex: bool

    @property
    def columns(self) -> int:
        """The real values that a formula sees of it."""
        return max(self.shared, 1) * (1 + self.is_complex)


class Call(NamedTuple):
    """All of a call but its tensors. Other arguments, numbers too, are compiled in."""

    formula: Formula
    form: tuple[Any, ...]
    tables: tuple[bool, ...]  # which operands are

    def on(self, operands: Sequence[Any]) -> tuple[Any, ...]:
        """The formula's results. Given tensors, this is the reference."""
        return tuple(self.formula(*_filled(self.form, iter(operands))))

    def layouts(self, operands: Sequence[Any]) -> tuple[Layout, ...]:
        """A last axis of 1 is shared by the row."""
        widths = [v.shape[-1] for v in operands]
        single = self.length(operands) == 1
        return tuple(
            Layout(int(width) if table else int(width == 1 and not single), v.is_complex())
            for v, width, table in zip(operands, widths, self.tables, strict=True)
        )

    def length(self, operands: Sequence[Any]) -> int:
        """That of a row."""
        return max(
            [v.shape[-1] for v, table in zip(operands, self.tables, strict=True) if not table]
        )


def taken_apart(formula: Formula, arguments: tuple[Any, ...]) -> tuple[Call, list[Any]]:
    """The arguments may nest in tuples, named or not."""
    operands: list[Any] = []
    tables: list[bool] = []

    def form(part: Any) -> Any:
        if part is None or isinstance(part, (str, int, float)):  # torch 2.9 cannot trace a union
            return part
        table = isinstance(part, Table)
        if isinstance(part, tuple) and not table:
            return (type(part), *[form(v) for v in part])
        operands.append(part.values if table else part)
        tables.append(table)
        return TABLE if table else OPERAND

    whole = form(arguments)
    return Call(formula, whole, tuple(tables)), operands


def _filled(form: Any, operands: Iterator[Any]) -> Any:
    if isinstance(form, tuple):
        parts = [_filled(v, operands) for v in form[1:]]
        return tuple(parts) if form[0] is tuple else form[0](*parts)
    if form not in (OPERAND, TABLE):
        return form
    operand = next(operands)
    return operand.split(1, -1) if form == TABLE and isinstance(operand, Tensor) else operand
