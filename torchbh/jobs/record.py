"""How the results in an output folder were made, so that `--resume` never mixes two ways.

The record is JSON: a `version`, and `runs`, each with its `options` and its `results`. A run is
entered before it writes. So a result that it was replacing when it stopped is listed twice, and
counts as made both ways.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

from torchbh.jobs import plan, ranks
from torchbh.jobs.options import Options, flag_of
from torchbh.plumbing.atomic import replacing

NAME, VERSION = ".torchbh-run.json", 2  # under version 1, `--page` meant the second page weights
# Every other option is recorded, so a new one is safe unless it is listed here.
_LEAVE_PIXELS_ALONE = {"tell", "inputs", "output", "exclude", "max_megapixels", "device"}
_LEAVE_PIXELS_ALONE |= {"overwrite", "resume", "quiet", "save_field", "side_by_side"}
Flags = dict[str, Any]


class Record:
    """Refuses, before anything is written, to resume what was begun with other options."""

    def __init__(self, options: Options, jobs: list[plan.Job]) -> None:
        self.folder, self.flags = options.output, _shaping(options)
        self.kept = not options.names_one_file
        self.writes = self.kept and ranks.leads()
        planned = [job.outputs["image"] for job in jobs if "image" in job.outputs]
        self.before = {path: _identity(path) for path in planned}
        version, self.runs = self._read(options.overwrite) if self.kept else (VERSION, [])
        present = {path for path, identity in self.before.items() if identity}
        mine = {self._name(v) for v in self.before if v not in present or options.overwrite}
        for flags, results in self.runs:
            change = _change(flags, self.flags)
            if change and options.resume:
                raise ValueError(
                    f"{self.folder / min(results)} was made {change}; to go on, give the same "
                    "options, and otherwise another output folder or --overwrite"
                )
            if change and mine and results - mine and self.writes:
                options.tell(self.folder, f"it also holds results that were made {change}")
        shipped = options.page and options.weights is None
        if version == 1 and shipped and self.runs and options.resume and self.writes:
            options.tell(
                self.folder, "it was begun with earlier page weights; --overwrite redoes it"
            )
        unknown = {*map(self._name, present)}.difference(*(names for _, names in self.runs))
        if unknown and options.resume and self.writes:
            options.tell(self.folder, "it has no record of its options, so be sure they are these")
            mine |= unknown
        self.mine = mine

    def begin(self) -> None:
        self._write(self.runs, self.mine)

    def replaced(self) -> set[Path]:
        """The results that have been written since the start."""
        return {path for path, old in self.before.items() if _identity(path) not in (None, old)}

    def end(self) -> None:
        new = {*map(self._name, self.replaced())}
        untouched = set().union(*(results for _, results in self.runs)) - new
        mine = self.mine - untouched
        if ranks.place()[1] == 1:  # otherwise the other ranks may still be at work
            mine = {name for name in mine if (self.folder / name).exists()}
        self._write([(flags, results - new) for flags, results in self.runs], mine)

    def _name(self, result: Path) -> str:
        return result.relative_to(self.folder).as_posix()

    def _read(self, overwrite: bool) -> tuple[int, list[tuple[Flags, set[str]]]]:
        """Its version, and the runs of which some results are left."""
        path = self.folder / NAME
        try:
            stored = json.loads(path.read_bytes())
            newer = stored["version"] > VERSION
            runs = [] if newer else [(dict(v["options"]), {*v["results"]}) for v in stored["runs"]]
        except FileNotFoundError:
            return VERSION, []
        except (KeyError, TypeError, ValueError) as error:
            if overwrite:
                return VERSION, []
            raise ValueError(f"{path} is damaged; delete it, or add --overwrite") from error
        if newer:
            raise ValueError(f"{path} was written by a later torchbh; upgrade torchbh")
        left = ((how, {v for v in names if (self.folder / v).exists()}) for how, names in runs)
        return stored["version"], [run for run in left if run[1]]

    def _write(self, earlier: list[tuple[Flags, set[str]]], mine: set[str]) -> None:
        if not self.writes:
            return
        mine = mine.union(*(results for flags, results in earlier if flags == self.flags))
        runs = [*(run for run in earlier if run[0] != self.flags), (self.flags, mine)]
        listed = [{"options": how, "results": sorted(names)} for how, names in runs if names]
        if not listed:
            (self.folder / NAME).unlink(missing_ok=True)
            return
        with replacing(self.folder / NAME) as file:
            file.write(json.dumps({"version": VERSION, "runs": listed}, indent=1).encode())


def _shaping(options: Options) -> Flags:
    """Those that are given, by their flags. A file counts by its content."""
    flags = {}
    for name, value in sorted(vars(options).items()):
        if name in _LEAVE_PIXELS_ALONE or value is None or value is False:
            continue
        if isinstance(value, tuple):
            value = "x".join(f"{v:g}" for v in value)
        elif isinstance(value, Path):
            with value.open("rb") as file:
                value = f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
        flags[flag_of(name)] = value
    return flags


def _change(old: Flags, new: Flags) -> str:
    """What sets the old options apart, or "" if nothing does."""

    def spelled(flag: str) -> str:
        if flag not in old:
            return f"without {flag}"
        if str(old[flag]).startswith("sha256:"):
            return f"with another file for {flag}" if flag in new else f"with {flag}"
        return f"with {flag}" if old[flag] is True else f"with {flag} {old[flag]}"

    return " and ".join(spelled(flag) for flag in old | new if old.get(flag) != new.get(flag))


def _identity(path: Path) -> tuple[int, int] | None:
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_ino, status.st_mtime_ns
