"""What a run is asked to do. Each option is named as its flag is, and `--help` describes it."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Protocol

from torchbh.files import images


class Tell(Protocol):
    def __call__(self, source: Path, message: str, kind: str = "note") -> None: ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    inputs: Sequence[Path]
    output: Path
    tell: Tell  # is given each note, and each error that concerns one file alone
    overwrite: bool = False
    resume: bool = False
    quiet: bool = False
    device: str = "cpu"
    exclude: Sequence[str] = ()
    group: str | None = None
    max_megapixels: float = images.MAX_PIXELS / 1e6

    # What the pictures are: at most one of these.
    page: bool = False
    shared: bool = False
    field: Path | None = None
    tiles: tuple[float, float] | Literal["auto"] | None = None
    volume: bool = False

    offset: float | None = None
    dark: Path | Literal["fit"] | None = None
    mask: Path | None = None
    weights: Path | None = None

    video: bool = False
    exposure: bool = False
    per_channel: bool = False
    white: bool = False
    only_brighten: bool = False
    max_gain: float | None = None
    subtract_dark: bool = False
    baseline: bool = False

    save_field: bool = False
    side_by_side: bool = False
    as_float: bool = False  # --float

    def __post_init__(self) -> None:
        if self.overwrite and self.resume:
            raise ValueError("--overwrite and --resume contradict each other; choose one")
        if self.dark == "fit" and not self.shared:
            other = self.given("page", "field", "tiles", "volume")
            remedy = f"with {other}, give --offset or a dark frame" if other else "add --shared"
            raise ValueError(f"--dark fit needs many pictures under one light; {remedy}")
        whole = self.given("shared", "field", "volume", "tiles")
        if whole and (flag := self.given("white", "only_brighten", "exposure", "video")):
            raise ValueError(f"{flag} needs a field for each page; leave out {whole}")
        if (self.white or self.page) and (flag := self.given("only_brighten", "exposure")):
            raise ValueError(f"--white and --page set the level of white; leave out {flag}")
        if (flag := self.given("baseline", "group")) and not self.shares:
            raise ValueError(f"{flag} is for pictures that share a field; add --shared or --field")
        if self.max_gain is not None and self.max_gain < 1:
            raise ValueError(f"--max-gain must be 1 or more, got {self.max_gain}")

    def given(self, *names: str) -> str | None:
        """The flag of the first of these that is set."""
        return next((flag_of(name) for name in names if getattr(self, name)), None)

    @property
    def shares(self) -> bool:
        """Whether one field serves many files."""
        return self.shared or self.field is not None

    @property
    def max_pixels(self) -> float:
        return self.max_megapixels * 1e6

    @property
    def names_one_file(self) -> bool:
        """Whether the output is a file, and not a folder."""
        first, *more = self.inputs
        several = more or images.is_folder(first) or self.output.is_dir()
        return not several and bool(self.output.suffix)

    @property
    def also_read(self) -> list[Path]:
        """The files that options name."""
        return [v for v in (self.mask, self.weights, self.dark, self.field) if isinstance(v, Path)]


def flag_of(name: str) -> str:
    return "--" + name.removeprefix("as_").replace("_", "-")
