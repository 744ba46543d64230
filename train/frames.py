"""Cut recordings into frames, for training and for validation, which share no sample."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import map_coordinates

from torchbh.files.recordings import Recording

SCANNED = 2**18  # samples that are looked at together, which bounds the memory
SILENT = 1e-3  # of a recording's typical variation: a frame with less holds nothing to learn
PARTS = 4  # a frame is judged in this many blocks
FASTEST = 1.4  # times the recording's speed, at which a varied frame is played; and slowest
STEADY = 10  # recordings, from which on whole ones are held out, and not the end of each


class Frames(NamedTuple):
    """Stretches of recordings, in which a frame may start at any sample."""

    recordings: list[Recording]
    stretches: np.ndarray  # a row for each: the recording, the first start, and how many follow
    length: int

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        """(count, length), each with a root mean square of 1."""
        which, first, size = self.stretches.T
        ends = size.cumsum()
        places = rng.integers(ends[-1], size=count)
        chosen = ends.searchsorted(places, "right")
        starts = first[chosen] + places - (ends - size)[chosen]
        pairs = zip(which[chosen], starts[:, None], strict=True)
        frames = np.concatenate(
            [self.recordings[i].frames(start, self.length) for i, start in pairs]
        )
        frames /= np.abs(frames).max(-1, keepdims=True)  # first, or the squares might overflow
        return _unit(frames)


def cropped(frames: Frames, length: int, rng: Generator, count: int) -> np.ndarray:
    return _unit(frames.draw(rng, count)[:, :length])


def varied(frames: Frames, length: int, rng: Generator, count: int) -> np.ndarray:
    """From frames that are `FASTEST` times as long."""
    drawn, speeds = frames.draw(rng, count), FASTEST ** rng.uniform(-1, 1, count)
    signs, directions = rng.choice([-1, 1], (2, count))
    played = [
        sign * map_coordinates(one[::direction], [speed * np.arange(length)], mode="nearest")
        for one, speed, sign, direction in zip(drawn, speeds, signs, directions, strict=True)
    ]
    return _unit(np.stack(played))


def _unit(frames: np.ndarray) -> np.ndarray:
    """A little is added, since a part of a frame may be silent though the whole is not."""
    frames = frames + 1e-6 * ~frames.any(-1, keepdims=True)
    return frames / np.sqrt(np.square(frames).mean(-1, keepdims=True))


def split(
    recordings: list[Recording], length: int, share: float
) -> tuple[Frames, Frames, list[str]]:
    """For training and for validation, and notes. The last `share` is for validation."""
    usable = [one for one in recordings if len(one.samples) >= length]
    notes, parts = [], ([], [])  # type: ignore[var-annotated]
    if short := [one for one in recordings if len(one.samples) < length]:
        notes.append(
            f"{len(short)} recording(s) shorter than a frame are left out, such as {short[0].name}"
        )
    held_out = _held_out(usable, length, share)
    for index, one in enumerate(usable):
        total = len(one.samples)
        if held_out:
            border = total * (index not in held_out)
        else:
            border = total if total < 2 * length else total - max(length, round(share * total))
        stretches, faults = _stretches(one, length)
        if faults:
            notes.append(f"{one.name}: frames that {' or '.join(faults)} are left out")
        for first, last in stretches:
            parts[0].append((index, first, min(last, border - length) - first + 1))
            parts[1].append((index, max(first, border), last - max(first, border) + 1))
    training, validation = (np.array([row for row in rows if row[2] > 0]) for rows in parts)
    if not (len(training) and len(validation)):
        longest = max((len(one.samples) for one in recordings), default=0)
        cause = f"the longest has {longest} samples" if longest < 2 * length else "; ".join(notes)
        raise ValueError(
            f"the recordings are too short for a frame of {length} samples to train on and another "
            f"to validate on ({cause}); record more, or lower --model.length"
        )
    return Frames(usable, training, length), Frames(usable, validation, length), notes


def _held_out(recordings: list[Recording], length: int, share: float) -> set[int]:
    """The last files, or else arrays, if there are many. Rows of one array may be channels of one
    take, so they are parted only if they are too short to cut."""
    longest = max((len(one.samples) for one in recordings), default=0)
    for unit in ("file", "array", "name")[: 2 + (share * longest < length)]:
        names = list(dict.fromkeys(getattr(one, unit) for one in recordings))
        if len(names) >= (2 if longest < 2 * length else STEADY):
            last = set(names[-max(1, round(share * len(names))) :])
            return {i for i, one in enumerate(recordings) if getattr(one, unit) in last}
    return set()


def _stretches(one: Recording, length: int) -> tuple[list[tuple[int, int]], list[str]]:
    """The first and the last start of each run of frames that are finite and not silent."""
    block, total = max(2, length // PARTS), len(one.samples)
    step, ranges = max(1, SCANNED // block) * block, []
    for first in range(0, total, step):
        values = one.samples[first : first + step].astype(np.float64)
        values = np.pad(values, (0, -len(values) % block), "edge").reshape(-1, block)
        with np.errstate(invalid="ignore", over="ignore"):
            ranges.append(np.ptp(values, axis=-1))
    spans = np.concatenate(ranges)
    broken = ~np.isfinite(spans)
    quiet = ~broken & (spans <= SILENT * spans[~broken].sum() / max(1, (~broken).sum()))

    # A frame that starts in a block holds the next `inside` whole, and touches `touched` in all.
    inside, touched = max(1, length // block - 1), -(-(length - 1) // block) + 1
    lost = _any_of(broken, 0, touched)
    silent = ~_any_of(~quiet, 1 if length > 1 else 0, inside)
    if total == length:  # one frame, and no choice
        lost, silent = broken.any(keepdims=True), quiet.all(keepdims=True)
    possible = (total - length) // block + 1
    lost, silent = lost[:possible], silent[:possible]
    edges = np.flatnonzero(np.diff(~(lost | silent), prepend=False, append=False)) * block
    found = [(int(a), min(int(b) - 1, total - length)) for a, b in edges.reshape(-1, 2)]
    faults = {"hold NaN or infinity": lost.any(), "are silent": silent.any()}
    return found, [fault for fault, seen in faults.items() if seen]


def _any_of(marks: np.ndarray, offset: int, count: int) -> np.ndarray:
    """Whether any of the `count` marks from `offset` on is set, for each place."""
    sums, places = np.append(0, marks.cumsum()), np.arange(len(marks)) + offset
    return sums[(places + count).clip(max=len(marks))] > sums[places.clip(max=len(marks))]
