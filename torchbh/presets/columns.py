"""The gains of a detector's columns, from the logs of views of a sample that turns.

What the views share is the gains, and the part of the sample that is round about the axis. Gains
are rough everywhere, and their faults are sudden. That part of the sample is smooth but for a few
edges, which rise as square roots, and are the same on both sides of the axis.
"""

import itertools

import numpy as np
from scipy import linalg, ndimage, optimize, signal

REACH = 7  # columns in the widest fault that a running median passes over
NEARBY = 21  # columns, most of which are taken to be sound
ACROSS = np.arange(-REACH - 0.5, REACH + 1)  # the window in which a shape is fitted
FAULT, KINK, STEP = 3.5, 5.0, 5.0  # standard deviations, from which on each is one
LONE_WALL, PAIRED_WALL = 20.0, 0.0  # variances, by which a wall must fit better than a fault does
FLAT = 0.03  # of its depth: how far the columns of a band may differ, and those of a wall do not
SUDDEN = 1.5  # columns within which a fault reaches its depth
CORRELATIONS = (0.0, 0.4, 0.7, 0.85)  # of neighbouring gains; any slower would pass for the sample
COHERENT = 4.0  # columns over which the curvature of a sample keeps its sign, and so adds up
NORMAL_MEDIAN = 0.455  # of the square of a standard normal value
TINY = 1e-12  # a variance in logs that is only rounding


def log_gains(views: np.ndarray, spread: float | None) -> np.ndarray:
    """Steps between modules, faulty columns, and the ripple of the rest."""
    slopes, moving = _shared(np.diff(views))
    profile, moving = np.append(0, slopes.cumsum()), np.append(moving[0], moving)
    bands = _bands(profile, moving)
    steps = bands + _steps(profile - bands, moving)
    faults, edges = _faults_and_edges(profile - steps, moving)
    bends = np.diff(views - steps - faults, 2)
    return steps - np.median(steps) + faults + _ripple(bends, edges[1:-1], spread)


def _shared(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the views have in common in each column, and the variance of the moving sample about
    that. A view counts for less where it differs from the rest, as it does where a feature passes.
    Noise differs between neighbouring views, and the sample hardly."""
    mean = np.median(values, 0)
    for _ in range(3):
        misfit = ndimage.uniform_filter1d(np.square(values - mean), REACH).clip(0)
        weights = 1 / (misfit + np.quantile(misfit, 0.25, axis=0) + TINY)
        weights /= weights.sum(0)
        mean = (weights * values).sum(0)
    noise = _typical(np.diff(values, axis=0)) / 2 if len(values) > 1 else 0
    return mean, np.maximum((weights * misfit).sum(0) - noise, noise / 4) + TINY


def _typical(values: np.ndarray) -> float:
    """The variance of most."""
    return np.median(np.square(values)) / NORMAL_MEDIAN + TINY


def _fits(profile: np.ndarray, shapes: list[np.ndarray], degree: int) -> tuple[np.ndarray, ...]:
    """The height of each shape on a polynomial about each column, and the squares that are left."""
    padded = np.pad(profile, (REACH + 1, REACH), "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(ACROSS))
    ground = np.linalg.qr(np.vander(ACROSS, degree + 1))[0]
    windows, atoms = (v - v @ ground @ ground.T for v in (windows, np.array(shapes, float)))
    energies = np.square(atoms).sum(-1, keepdims=True)
    heights = atoms @ windows.T / energies
    return heights, np.square(windows).sum(-1) - energies * heights**2


def _as_walls(profile: np.ndarray) -> np.ndarray:
    """The squares that the edge of a round body, or the wall of a tube, leaves."""
    depths = [(side * ACROSS + lag).clip(0) for side in (1, -1) for lag in (-0.3, 0, 0.4)]
    walls = [v**0.5 - (v - thick).clip(0) ** 0.5 for v in depths for thick in (1, 2, 4, 8)]
    return _fits(profile, walls, 1)[1].min(0)


def _mirrored(profile: np.ndarray) -> np.ndarray:
    """Where the profile is like its own image about the likeliest axis."""
    detail = ndimage.gaussian_filter1d(profile, 1) - ndimage.gaussian_filter1d(profile, REACH / 2)
    detail = np.tanh(detail / _typical(detail) ** 0.5 / KINK)  # or one bad column would be the axis
    places, half = np.arange(len(profile)), len(profile) // 2
    images = half + signal.fftconvolve(detail[:half], detail[half:]).argmax() - places
    image = np.interp(images, places, detail, 0, 0) * (abs(images - places) > NEARBY)
    odd, even = (ndimage.uniform_filter1d(v**2, NEARBY) for v in (detail - image, detail + image))
    return even > KINK * odd


def _leaps(profile: np.ndarray) -> np.ndarray:
    slopes = np.diff(profile, prepend=profile[0])
    return slopes - ndimage.median_filter(slopes, NEARBY, mode="mirror")


def _bands(profile: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Columns with one gain, between two leaps or between a leap and the detector's end."""
    leaps, bands = _leaps(profile), np.zeros_like(profile)
    beside = ndimage.maximum_filter(abs(leaps), footprint=[1, 0, 1], mode="constant")
    doubt = _typical(leaps) + moving
    sharp = np.flatnonzero((leaps**2 > FAULT**2 * doubt) & (abs(leaps) > 2 * beside))
    for first, end in itertools.pairwise([0, *sharp, len(profile)]):
        around = np.arange(max(0, first - 4), min(len(profile), end + 4))
        if end - first > (NEARBY if first and end < len(profile) else REACH) or not len(sharp):
            continue
        model = np.c_[(first <= around) & (around < end), np.vander(around - first, 2)]
        fit = np.linalg.lstsq(model, (profile - bands)[around])[0]
        left = np.var((profile - bands)[around] - model @ fit)
        if (
            left < doubt[around].mean() + (FLAT * fit[0]) ** 2
            and fit[0] ** 2 > STEP**2 * doubt[first]
        ):
            bands[first:end] = fit[0]
    return bands


def _steps(profile: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Where a jump within one column fits as well as any stretch does, and better than a wall."""
    middle = ndimage.median_filter(profile, 3, mode="nearest")
    calm = np.where((profile - middle) ** 2 > STEP**2 * _typical(np.diff(profile)), middle, profile)
    (jumps,), (left,) = _fits(calm, [ACROSS > 0], 2)
    leaps = _leaps(calm)
    heights = np.average([jumps, leaps], 0, [1 / _typical(jumps), 1 / _typical(leaps)])
    doubt = _typical(heights) + (ndimage.uniform_filter1d(moving, REACH) + left / len(ACROSS)) / 4
    found = (heights**2 > STEP**2 * doubt) & (abs(leaps - heights) < abs(heights) / 2)
    found &= (left == ndimage.minimum_filter1d(left, 5)) & (left < 4 * np.median(left) + TINY)
    rises, falls = (ndimage.maximum_filter1d(v, 2 * REACH + 3) for v in (leaps, -leaps))
    found &= np.minimum(rises, falls) ** 2 < 9 * _typical(leaps) + heights**2 / 9  # or it is a band
    # A false step does more harm than a missed one, so it must win by two variances, and
    # beside its image it gets no parabola.
    left = np.where(_mirrored(profile), _fits(calm, [ACROSS > 0], 1)[1][0], left)
    walls = ndimage.minimum_filter1d(np.minimum(_as_walls(profile), _as_walls(calm)), REACH)
    return (heights * (found & (left + np.median(walls) / REACH < walls))).cumsum()


def _walls(profile: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Where a wall fits better than a fault does, be that sharp or blurred."""
    boxes = [1.0 * (ACROSS > 0) * (width > ACROSS) for width in range(1, REACH + 2)]
    boxes += [ndimage.gaussian_filter1d(v, 0.8) for v in boxes[:3]]
    faults, walls = _fits(profile, boxes, 2)[1].min(0), _as_walls(profile)
    noise = _typical(np.diff(profile)) / 2 + ndimage.maximum_filter1d(moving, REACH)
    lead = (ndimage.minimum_filter1d(faults, REACH) - walls) / np.maximum(
        noise, walls / len(ACROSS)
    )
    plain = _fits(profile, [ACROSS**2], 1)[1][0]
    paired = _mirrored(profile) & (plain - walls > FAULT**2 * noise)
    return ndimage.maximum_filter1d(lead > np.where(paired, PAIRED_WALL, LONE_WALL), REACH)


def _faults_and_edges(profile: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A running median passes over faulty columns, and keeps the sample's edges as kinks."""
    middle = ndimage.median_filter(profile, 2 * REACH + 1, mode="mirror")
    away, slope = profile - middle, np.diff(middle, prepend=middle[0])
    rough = max(_typical(away), _typical(np.diff(profile, 2)) / 6)
    usual = np.sqrt(rough + moving)
    kink = abs(slope - ndimage.median_filter(slope, 4 * REACH + 1, mode="mirror"))
    kink = ndimage.maximum_filter1d(kink * (kink**2 > FAULT**2 * rough), 2 * REACH + 1)
    sudden = ndimage.maximum_filter1d(abs(np.diff(away, prepend=0)), REACH) > abs(away) / SUDDEN
    walls = _walls(profile, moving)
    faulty = sudden & ~walls & (abs(away) > FAULT * np.maximum(2 * kink, usual))
    return away * faulty, walls | (kink > KINK * usual)


def _ripple(views: np.ndarray, edges: np.ndarray, spread: float | None) -> np.ndarray:
    """The likeliest gains, as an autoregression, from each view's second differences."""
    bends, moving = _shared(views)
    doubt = moving / len(views) + edges * ndimage.gaussian_filter1d(np.square(bends), 1.5)
    gains, priors = np.zeros(len(bends) + 2), _priors(bends, doubt, spread)
    if not priors:
        return gains
    for _ in range(2):  # what the gains leave is the curvature of the sample
        curvature = ndimage.gaussian_filter1d(bends - np.diff(gains, 2), REACH)
        variance = doubt + COHERENT * ndimage.maximum_filter1d(np.square(curvature), NEARBY)
        prior = min(priors, key=lambda prior: _smoothed(bends, variance, *prior)[1])
        gains = _smoothed(bends, variance, *prior)[0]
    # Half of the turn less the other half holds no gains, and as much of the sample as their sum.
    first, second = (_shared(v)[0] for v in np.array_split(views, 2))
    return _above(gains, _smoothed((first - second) / 2, variance, *prior)[0])


def _priors(bends: np.ndarray, doubt: np.ndarray, spread: float | None) -> list[tuple[float, ...]]:
    """Each correlation that most bends allow, with its spread. None, if they are all in doubt."""

    def surplus(log_variance: float) -> float:
        return _typical(bends / np.sqrt(np.exp(log_variance) + doubt)) - 1

    def bent(correlation: float) -> float:
        """The variance of a second difference."""
        return 6 - 8 * correlation + 2 * correlation**2

    if surplus(np.log(TINY)) <= 0:
        return []
    rough = np.exp(optimize.brentq(surplus, np.log(TINY), 20, xtol=0.01))
    rough = min(rough, _typical(np.diff(bends, 2)) / 8)  # gains give 10 or more, and curves less
    growth = 1.15 * _typical(np.convolve(bends, [1, 2, 1])) / _typical(bends)  # at twice the lag
    allowed = [r for r in CORRELATIONS if not r or bent(r * r) < growth * bent(r)]
    return [(r, spread or (rough / bent(r)) ** 0.5) for r in allowed]


def _above(gains: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """What stands out from a blank trial, by place and octave. Gains are rough, so no octave counts
    for more than a finer one."""
    both = np.stack([gains, blank])
    blurred = [both, *(ndimage.gaussian_filter1d(both, v) for v in (1, 2, 4)), 0 * both]
    octaves = -np.diff(blurred, axis=0).swapaxes(0, 1)
    found, false = ndimage.gaussian_filter1d(octaves**2, NEARBY)
    return (octaves[0] * np.minimum.accumulate(1 - (false / (found + TINY)) ** 2).clip(0)).sum(0)


def _smoothed(
    bends: np.ndarray, variance: np.ndarray, correlation: float, spread: float
) -> tuple[np.ndarray, float]:
    """The gains under one prior, and how unlikely that prior makes the bends."""
    weights, size = 1 / variance, len(bends) + 2
    precision = 1 / (spread**2 * (1 - correlation**2))
    bands = np.stack([np.convolve(weights, v) for v in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])])
    bands[0] += precision * (1 + correlation**2)
    bands[1] -= precision * correlation
    lower = linalg.cholesky_banded(bands, lower=True)
    pull = np.convolve(weights * bends, [1, -2, 1])
    gains = linalg.cho_solve_banded((lower, True), pull)
    return gains, 2 * np.log(lower[0]).sum() - size * np.log(precision) - pull @ gains
