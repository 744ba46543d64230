"""The CSV file in which `--baseline` lists the background level of each frame."""

import collections
import csv
import io
import os
from collections.abc import Iterable
from pathlib import Path

from torchbh.files.frame import Array, Frame
from torchbh.jobs import plan, ranks
from torchbh.jobs.options import Options
from torchbh.plumbing.atomic import check_output, replacing

HEADER = ["file", "page", "channel", "baseline"]
Rows = dict[str, list[list[str]]]  # by the file


class Table:
    """It keeps the rows of earlier runs, unless their files are made anew."""

    def __init__(self, options: Options) -> None:
        self.path = _paths(options)[ranks.place()[0]]
        check_output(self.path, None, overwrite=options.overwrite or options.resume)
        found = _read(self.path) if self.path.exists() else {}
        if found is None and not options.overwrite:
            raise ValueError(f"{self.path} is not a table of baselines; move it away")
        self.rows: Rows = found or {}
        self._pending: Rows = collections.defaultdict(list)

    def lists(self, name: Path) -> bool:
        return _text(name.as_posix()) in self.rows

    def add(self, name: Path, number: int, frame: Frame, levels: Array) -> None:
        first = frame.place.channel * frame.lights
        self._pending[_text(name.as_posix())] += [
            [str(number), str(first + n), f"{v:.7g}"] for n, v in enumerate(levels)
        ]

    def keep(self, name: Path) -> None:
        """Once its result is whole."""
        text = _text(name.as_posix())
        self.rows[text] = self._pending.pop(text, [])

    def write(self) -> None:
        _write(self.path, self.rows)


def forget(options: Options, names: Iterable[Path]) -> None:
    """Take files that were made anew out of the tables that this run has not written."""
    paths, stale = _paths(options), {_text(name.as_posix()) for name in names}
    one = options.names_one_file
    tables = set(paths if one else options.output.glob("baseline*.csv"))
    for path in tables - set(paths if options.baseline else ()):
        rows = _read(path) if path.is_file() else None
        if not rows or not (one or stale & rows.keys()):
            continue
        if left := {} if one else {name: v for name, v in rows.items() if name not in stale}:
            _write(path, left)
        else:
            path.unlink()
        options.tell(path, "the rows of the replaced results are taken out" if left else "removed")


def _paths(options: Options) -> list[Path]:
    """Of each rank's table."""
    size, output = ranks.place()[1], options.output
    names = [f"baseline-{rank}.csv" for rank in range(size)] if size > 1 else ["baseline.csv"]
    one = options.names_one_file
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
