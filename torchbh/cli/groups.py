"""Which files share a field: those of one channel, or those that `--group` puts together."""

import collections
import re
from pathlib import Path

from torchbh.files import instruments

Groups = dict[str, list[Path]]  # by the text that their names share, which may be empty


def grouped(names: dict[Path, Path], pattern: str | None) -> Groups:
    """`names` holds each file's path below its input folder."""
    groups = collections.defaultdict(list)
    for source, name in names.items():
        if pattern is None:
            groups[instruments.channel(name.name)].append(source)
        elif found := re.search(pattern, name.as_posix()):
            groups[" ".join(filter(None, found.groups() or [found[0]]))].append(source)
        else:
            raise ValueError(
                f"--group {pattern} is not found in {name}; leave it out with --exclude"
            )
    return dict(sorted(groups.items(), key=lambda group: _in_natural_order(group[0])))


def described(groups: Groups) -> str:
    sizes = (f"{name or 'the rest'} ({len(files)} files)" for name, files in groups.items())
    return f"a field for each of {len(groups)} groups: {', '.join(sizes)}"


def _in_natural_order(text: str) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", text)]
