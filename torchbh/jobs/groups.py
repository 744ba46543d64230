"""Which files share a field: those of one channel, which `--group` may divide further."""

import collections
import re
from pathlib import Path

from torchbh.files import instruments

Groups = dict[str, list[Path]]  # by the text that their names share, which may be empty


def grouped(names: dict[Path, Path], pattern: str | None) -> Groups:
    """`names` holds each file's path below its input folder."""
    groups = collections.defaultdict(list)
    for source, name in names.items():
        channel = instruments.channel(name.name)
        if pattern is None:
            groups[channel[1] if channel else ""].append(source)
        elif found := re.search(pattern, name.as_posix()):
            groups[_named(found, channel)].append(source)
        else:
            raise ValueError(
                f"--group {pattern} is not found in {name}; leave it out with --exclude"
            )
    return dict(sorted(groups.items(), key=lambda group: in_natural_order(group[0])))


def pooled(group: str) -> str:
    """Without its channel. Stored fields may have one for all the channels of a capture."""
    return group.rpartition(" ")[0]


def _named(found: re.Match[str], channel: re.Match[str] | None) -> str:
    """The captured text, and then the channel, unless that holds the channel's number."""
    parts = range(1, found.re.groups + 1) if found.re.groups else [0]
    words = [found[part] for part in parts]
    if channel:
        last = len(found.string) - len(channel.string) + channel.end(1) - 1
        if not any(last in range(*found.span(part)) for part in parts):
            words.append(channel[1])
    return " ".join(filter(None, words))


def described(groups: Groups) -> str:
    sizes = (f"{name or 'the rest'} ({len(files)} files)" for name, files in groups.items())
    return f"a field for each of {len(groups)} groups: {', '.join(sizes)}"


def in_natural_order(text: str) -> list[str]:
    """A key by which 2 comes before 10."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", text)]
