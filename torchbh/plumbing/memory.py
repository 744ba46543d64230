"""How much of the host's memory this process may still take."""

import functools
from pathlib import Path

import psutil

MEMBERSHIP, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, which version 2 leaves blank: the limit, the use, and the cache within that use.
FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available() -> int:
    """In bytes: the least that the machine, a container or a job, and `ulimit` leave."""
    in_groups = [_left_in(folder, *names) for folder, names in _limited_groups()]
    return max(0, min([psutil.virtual_memory().available, *in_groups, *_left_by_ulimit()]))


@functools.cache
def _limited_groups() -> list[tuple[Path, tuple[str, str, str]]]:
    """A group's limit binds all below it. A container may show its own group as the root."""
    found = []
    for line in _text(MEMBERSHIP).splitlines():
        _, controller, place = line.split(":", 2)
        if names := FILES.get(controller):
            own = Path(place.lstrip("/"))
            folders = (GROUPS / controller / one for one in (own, *own.parents))
            found += [(one, names) for one in folders if _text(one / names[0]).isdigit()]
    return found


def _left_in(folder: Path, limit: str, use: str, cache: str) -> int:
    counts = dict(line.split() for line in _text(folder / "memory.stat").splitlines())
    most, used = _text(folder / limit), int(_text(folder / use) or 0) - int(counts.get(cache, 0))
    return (int(most) if most.isdigit() else psutil.virtual_memory().total) - used


def _left_by_ulimit() -> list[int]:
    """`ulimit -v` and `-d`, which only Linux enforces."""
    if not psutil.LINUX:
        return []
    process = psutil.Process()
    limits = {"vms": psutil.RLIMIT_AS, "data": psutil.RLIMIT_DATA}
    soft = {use: process.rlimit(limit)[0] for use, limit in limits.items()}
    return [most - getattr(process.memory_info(), use) for use, most in soft.items() if most >= 0]


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
