"""One gain for a whole recording, from the gains of its frames.

A frame shows how the gain changes, and not how large it is. The changes add up to a chain, whose
errors add up too. So its slow part is set by the loudness of the signal, if that is steady.
"""

import math
import warnings

import numpy as np
from scipy import ndimage, signal

BLOCKS = 16  # in a frame; whatever is slow is worked out for each block, and not each sample
SPANS = 2 ** np.arange(-1, 4.1, 0.5)  # in frames, over one of which the loudness may be steady
STEADY = 0.08  # its change as the span doubles: an ECG's is 0.02, and that of speech over 0.1
WINDOW = 32  # frames, over which the spectrum of the gain is taken to be fixed
SHARED = 4.0  # the power of the frames' error, beside that of the part on which they disagree


class Chain:
    """The slope of the log of the gain at each sample, summed over the frames that hold it."""

    def __init__(self, samples: int, length: int) -> None:
        self.length, taper = length, np.hanning(length + 1)[1:-1]
        # The second row sets the frames that lie ahead of a sample against those behind it.
        self.tapers = taper * [np.ones(length - 1), np.sign(np.linspace(-1, 1, length - 1))]
        self.slopes, self.weights = np.zeros((2, 2, samples))

    def add(self, starts: np.ndarray, logs: np.ndarray) -> None:
        for start, slope in zip(starts, np.diff(logs), strict=True):
            self.slopes[:, start + 1 : start + self.length] += self.tapers * slope
            self.weights[:, start + 1 : start + self.length] += self.tapers

    def gain(self, y: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """With a mean of 1 where y is heard, and straight across the gaps."""
        blocks, weights = Blocks(heard, self.length), self.weights[0].clip(self.tapers[0, 0])
        slopes = self.slopes[0] / weights
        blank = blocks.means(((self.slopes[1] - self.weights[1] * slopes) / weights).cumsum())
        log = blocks.faster(slopes.cumsum(), SPANS[-1])
        y = np.where(heard, y, 0) / abs(y[heard]).max()  # or its squares might overflow
        if steady := _loudness(blocks, blocks.means(np.square(y / np.exp(log)))):
            span, log = steady[0], log + blocks.spread(steady[1])
        else:
            message = "the signal's loudness is not steady, so drift slower than a frame stays"
            warnings.warn(message, stacklevel=4)
            span, log = SPANS[0], blocks.faster(log, SPANS[0])
        log -= blocks.spread(_noise(blocks.means(log), blank - blocks.blurred(blank, span)))
        gain = np.exp(np.interp(np.arange(len(y)), np.flatnonzero(heard), log[heard]))
        return gain / gain[heard].mean()


class Blocks:
    """Those of a recording in which anything is heard."""

    def __init__(self, heard: np.ndarray, length: int) -> None:
        size = math.ceil(length / BLOCKS)
        self.heard, self.firsts, self.in_frame = (
            heard,
            np.arange(0, len(heard), size),
            length / size,
        )
        self.counts = np.add.reduceat(heard, self.firsts, dtype=float)
        self.used = self.counts > 0
        self.middles = self.means(np.arange(len(heard)))

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values * self.heard, self.firsts)[self.used] / self.counts[self.used]

    def spread(self, means: np.ndarray) -> np.ndarray:
        return np.interp(np.arange(len(self.heard)), self.middles, means)

    def blurred(self, means: np.ndarray, span: float) -> np.ndarray:
        sums = np.stack([self.counts, self.counts])
        sums[0, self.used] *= means
        return np.divide(*ndimage.gaussian_filter1d(sums, span * self.in_frame)[:, self.used])

    def faster(self, values: np.ndarray, span: float) -> np.ndarray:
        return values - self.spread(self.blurred(self.means(values), span))


def _loudness(blocks: Blocks, energies: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The span over which it changes least, and its log. Over a span that is near the length of
    the recording anything is steady."""
    spans = SPANS[: max(3, SPANS.searchsorted(len(energies) / blocks.in_frame / 8))]
    logs = np.log([blocks.blurred(energies, span) + np.finfo(float).tiny for span in spans]) / 2
    changes = np.quantile(abs(logs[2:] - logs[:-2]), 0.68, axis=-1)
    return (spans[changes.argmin()], logs[changes.argmin()]) if changes.min() < STEADY else None


def _noise(log: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """What a Wiener filter takes off, given a blank that holds errors and no gain."""
    size = min(len(log), WINDOW * BLOCKS)
    if size < 2 * BLOCKS:
        return np.zeros_like(log)
    transform = signal.ShortTimeFFT(signal.windows.cosine(size), size // 2, 1)
    spectra, errors = transform.stft(np.stack([log - log.mean(), blank]), padding="even")
    false = SHARED * ndimage.gaussian_filter1d(np.mean(abs(errors) ** 2, -1), 2)[:, None]
    power = ndimage.uniform_filter1d(abs(spectra) ** 2, 3)
    return transform.istft(spectra * false / np.maximum(power, false + 1e-30), k1=len(log))
