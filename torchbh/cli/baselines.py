"""The background level of each frame, for `--baseline`, and the CSV file that lists them."""

import argparse
import collections
import csv
import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from torchbh.cli import common, plan, ranks
from torchbh.files.page import Array, Page
from torchbh.plumbing.atomic import replacing

if TYPE_CHECKING:
    from torchbh.files.correction import Light

HEADER = ["file", "page", "channel", "baseline"]
Rows = dict[str, list[list[str]]]  # by the file


class Table:
    """It keeps the rows of earlier runs, unless their files are made anew."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.path = _paths(arguments)[ranks.place()[0]]
        common.check_output(self.path, None, overwrite=arguments.overwrite or arguments.resume)
        found = _read(self.path) if self.path.exists() else {}
        if found is None and not arguments.overwrite:
            raise ValueError(f"{self.path} is not a table of baselines; move it away")
        self.rows: Rows = found or {}
        self._pending: Rows = collections.defaultdict(list)

    def lists(self, name: Path) -> bool:
        return _text(name.as_posix()) in self.rows

    def measured(
        self, name: Path, number: int, page: Page, light: "Light", mask: Array | None
    ) -> "Light":
        from torchbh.files import correction

        levels, first = correction.background(page, light, mask), page.place.channel * page.lights
        self._pending[_text(name.as_posix())] += [
            [str(number), str(first + n), f"{v:.7g}"] for n, v in enumerate(levels)
        ]
        return light._replace(baseline=levels)

    def keep(self, name: Path) -> None:
        """Once its result is whole."""
        text = _text(name.as_posix())
        self.rows[text] = self._pending.pop(text, [])

    def write(self) -> None:
        _write(self.path, self.rows)


def forget(arguments: argparse.Namespace, names: Iterable[Path]) -> None:
    """Take files that were made anew out of the tables that this run has not written."""
    paths, stale = _paths(arguments), {_text(name.as_posix()) for name in names}
    one = plan.names_one_file(arguments)
    tables = set(paths if one else arguments.output.glob("baseline*.csv"))
    for path in tables - set(paths if arguments.baseline else ()):
        rows = _read(path) if path.is_file() else None
        if not rows or not (one or stale & rows.keys()):
            continue
        if left := {} if one else {name: v for name, v in rows.items() if name not in stale}:
            _write(path, left)
        else:
            path.unlink()
        common.tell(path, "the rows of the replaced results are taken out" if left else "removed")


def _paths(arguments: argparse.Namespace) -> list[Path]:
    """Of each rank's table."""
    size, output = ranks.place()[1], arguments.output
    names = [f"baseline-{rank}.csv" for rank in range(size)] if size > 1 else ["baseline.csv"]
    one = plan.names_one_file(arguments)
    return [plan.beside(output, f".{name}") if one else output / name for name in names]


def _text(name: str) -> str:
    """The same path, in UTF-8, and so that no spreadsheet takes it for a formula."""
    text = os.fsencode(name).decode(errors="backslashreplace")
    return f"./{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _read(path: Path) -> Rows | None:
    """None if it is no such table."""
    lines = csv.reader(io.StringIO(path.read_bytes().decode("utf-8-sig", "replace"), newline=""))
    if next(lines, None) != HEADER:
        return None
    rows: Rows = collections.defaultdict(list)
    for name, *rest in filter(None, lines):
        rows[_text(name)].append(rest)
    return dict(rows)


def _write(path: Path, rows: Rows) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([HEADER, *([name, *v] for name in sorted(rows) for v in rows[name])])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
