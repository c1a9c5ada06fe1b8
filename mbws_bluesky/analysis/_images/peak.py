"""Bright places in a stack, and the setting at which one is brightest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .signal import peak_position
from .spot import smoothed


def bright_places(frames: NDArray, blur: float, apart: float, most: int) -> list[NDArray]:
    """The (frame, row, column) of the brightest places, in order. Lengths are pixels.

    They keep clear of the stack's faces, where a place may be only the flank of something beyond.
    """
    smooth = ndimage.gaussian_filter(np.asarray(frames, np.float32), (0.5, blur, blur))
    smooth -= np.percentile(smooth, 10)
    score = np.pad(smooth[1:-1, 2:-2, 2:-2], [(1, 1), (2, 2), (2, 2)], constant_values=-np.inf)
    rows, columns = np.indices(score.shape[1:])
    places: list[NDArray] = []
    brightest = score.max()
    while len(places) < most and (not places or score.max() > 0.25 * brightest):
        places.append(place := np.array(np.unravel_index(score.argmax(), score.shape)))
        score[:, np.hypot(rows - place[1], columns - place[2]) <= apart] = -np.inf
    return places


class Peak(NamedTuple):
    """Where a curve is highest, with its standard error: infinite if it has no clear peak."""

    position: float
    error: float


def fit_peak(settings: NDArray, signals: NDArray) -> Peak:
    """A Gaussian through repeated readings. A peak beyond the settings is put at their end."""
    best = float(settings[np.argmax(signals)])
    if np.count_nonzero(signals > 0) < len(signals) or len(signals) < 6:
        return Peak(best, np.inf)
    middle, span = settings.mean(), np.ptp(settings) / 2
    x = (settings - middle) / span
    (curvature, slope, _), covariance = np.polyfit(x, np.log(signals), 2, w=signals**0.5, cov=True)
    if curvature > -4 * np.sqrt(covariance[0, 0]):
        return Peak(best, np.inf)
    top = -slope / (2 * curvature)
    if abs(top) > 0.6:
        return Peak(float(middle + span * np.clip(top, -1, 1)), np.inf)
    gradient = np.array([-top / curvature, -0.5 / curvature, 0])
    return Peak(float(middle + span * top), float(span * np.sqrt(gradient @ covariance @ gradient)))


def combined(peaks: Sequence[Peak]) -> Peak:
    """The weighted mean. Peaks that disagree by more than their errors widen its own.

    The weights are the inverse variances, and the widening is the ratio of Birge, Phys. Rev. 40,
    207 (1932). No peak counts as surer than 0.0001. If none is clear, the last is given back.
    """
    clear = [peak for peak in peaks if np.isfinite(peak.error)]
    if not clear:
        return peaks[-1]
    positions, errors = np.array(clear).T
    weights = 1 / (errors**2 + 1e-4**2)
    mean = float(np.average(positions, weights=weights))
    scatter = np.sum(weights * (positions - mean) ** 2) / max(len(clear) - 1, 1)
    return Peak(mean, float(np.sqrt(max(scatter, 1) / weights.sum())))


def image_shift(reference: NDArray, moved: NDArray) -> NDArray | None:
    """How far a small image's spots have moved, (columns, rows); None if the two are unlike."""
    a, b = (smoothed(image - image.mean()) for image in (reference, moved))
    size = 2 * np.array(a.shape)
    overlap = np.fft.fftshift(np.fft.irfft2(np.fft.rfft2(b, size) * np.fft.rfft2(a, size).conj()))
    row, column = np.unravel_index(overlap.argmax(), overlap.shape)
    if not overlap.max() > 0.5 * np.sqrt(np.sum(a * a) * np.sum(b * b)):
        return None
    near = np.arange(-1, 2)
    across = peak_position(column + near, overlap[row, column + near])
    down = peak_position(row + near, overlap[row + near, column])
    return np.array([across, down]) - a.shape[::-1]
