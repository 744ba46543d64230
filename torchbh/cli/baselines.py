"""The background level of each frame, for `--baseline`, and the CSV file that lists them."""

import argparse
import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING

from torchbh.cli import common, plan, ranks
from torchbh.files.page import Array, Page
from torchbh.plumbing.atomic import replacing

if TYPE_CHECKING:
    from torchbh.files.correction import Light


class Table:
    def __init__(self, arguments: argparse.Namespace) -> None:
        (rank, size), output = ranks.place(), arguments.output
        name = f"baseline-{rank}.csv" if size > 1 else "baseline.csv"
        one = plan.names_one_file(arguments)
        self.path = plan.beside(output, f".{name}") if one else output / name
        common.check_output(self.path, None, overwrite=arguments.overwrite or arguments.resume)
        self.rows: list[tuple[str, int, int, str]] = []

    def measured(
        self, name: Path, number: int, page: Page, light: "Light", mask: Array | None
    ) -> "Light":
        from torchbh.files import correction

        levels, first = correction.background(page, light, mask), page.place.channel * page.lights
        self.rows += [
            (name.as_posix(), number, first + n, f"{v:.7g}") for n, v in enumerate(levels)
        ]
        return light._replace(baseline=levels)

    def write(self) -> None:
        text = io.StringIO()
        csv.writer(text).writerows([("file", "page", "channel", "baseline"), *sorted(self.rows)])
        with replacing(self.path) as file:
            file.write(text.getvalue().encode(errors="replace"))
