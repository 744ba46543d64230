"""A progress bar over a batch of problems."""

import contextlib
from collections.abc import Iterator

from tqdm import tqdm


class Progress:
    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def finished(self, count: int) -> None:
        self.bar.n = count
        self.bar.refresh()

    def step(self, count: int, gap: float) -> None:
        """How far a long search has come."""
        self.bar.set_postfix_str(f"step {count}, gap {gap:.0e}")


@contextlib.contextmanager
def progress_bar(total: int) -> Iterator[Progress | None]:
    """With a total of 0 there is none, and nothing need wait for a device to fill it."""
    if not total:
        yield None
        return
    with tqdm(total=total, unit="problem") as bar:
        yield Progress(bar)
        bar.n = total
