"""The offset between odd and even rows that a lagging mirror leaves in a two-way scan."""

from typing import NamedTuple

import numpy as np
import scipy  # its `optimize` loads on first use
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage

from ...errors import InputError

_MAX_PIXELS = 2**20  # more would add time, and no accuracy that matters
_NO_FEATURES = (
    "The frames have too few features to tell the offset between rows. "
    "Image something with detail, such as beads, in focus."
)


class RowShift(NamedTuple):
    """A shift and its standard error in pixels, and how many rows carry it."""

    shift: float
    error: float
    rows: float


def _as_frames(frames: ArrayLike) -> NDArray:
    data = np.asarray(frames)
    if data.ndim < 2 or data.size == 0 or data.dtype.kind not in "iuf":
        raise InputError(f"Frames are real numbers, [..., y, x], not {data.dtype} {data.shape}.")
    return data.reshape(-1, *data.shape[-2:])


def _richest(frames: NDArray) -> NDArray:
    """The frames whose neighbouring rows share the most detail, which noise does not."""
    count = max(1, _MAX_PIXELS // frames[0].size)
    if len(frames) <= count:
        return frames
    scores = []
    for frame in frames:
        upper, lower = frame[:-2:8].astype(float), frame[2::8].astype(float)
        reach = min(8, frame.shape[1] // 2)
        upper, lower = (rows[:, reach:] - rows[:, :-reach] for rows in (upper, lower))
        scores.append(np.nansum(upper * lower))
    return frames[np.argsort(scores)[-count:]]


def _spectra(rows: NDArray, offset: float) -> NDArray:
    """Each row's spectrum, seen through a soft window that is ``offset`` pixels off centre."""
    width = rows.shape[-1]
    x = np.arange(width) - (width - 1) / 2 - offset
    edge = (width / 2 - abs(offset) - np.abs(x)) / (width / 6)
    window = np.sin(np.pi / 2 * edge.clip(0, 1)) ** 2
    mean = np.einsum("...x,x", rows, window / window.sum())
    return fft.rfft((rows - mean[..., None]) * window)[..., 1 : (width + 1) // 2]


def fit_row_shift(frames: ArrayLike) -> RowShift:
    """`measure_row_shift`, with what is needed to judge the result."""
    data = _as_frames(frames)
    height, width = data.shape[1:]
    if min(height, width) < 8:
        raise InputError(f"Frames of {height} × {width} pixels are too small; 8 × 8 is the least.")
    data = np.nan_to_num(_richest(data).astype(float), posinf=0, neginf=0)
    if not np.ptp(data, axis=-1).any():
        raise InputError(_NO_FEATURES)
    # Against the mean of both neighbours, a slanted feature does not look like a shift.
    odd, even = data[:, 1:-1:2], (data[:, :-2:2] + data[:, 2::2]) / 2
    k = 2 * np.pi * np.arange(1, (width + 1) // 2) / width
    count = odd.shape[0] * odd.shape[1]

    a, b = _spectra(odd, 0), _spectra(even, 0)
    power = np.sqrt(np.mean(abs(a) ** 2, axis=(0, 1)) * np.mean(abs(b) ** 2, axis=(0, 1)))
    power += 1e-4 * power.max() + np.finfo(float).tiny
    coherence = np.mean(a * b.conj(), axis=(0, 1)) / power
    # Rows of unrelated noise have a mean squared coherence of 1 / count.
    strength = abs(coherence) ** 2
    significant = strength > 9 / (count + 9)
    if (strength[significant] * count).sum() < 20:
        raise InputError(_NO_FEATURES)
    # The maximum-likelihood weights for a delay, capped for noiseless frames.
    weight = significant * abs(coherence) / (1 - strength.clip(max=0.9))
    trials = np.arange(-width, width + 1) / 4
    match = (np.exp(1j * np.outer(trials, k)) @ (weight * coherence)).real
    # A periodic pattern matches at several shifts: favour the smallest.
    start = trials[np.argmax(match * (1 - abs(trials) / width))]

    def products(shift: float) -> NDArray:
        # The windows follow the features; fixed ones would pull the result towards zero.
        cross = _spectra(odd, shift / 2) * _spectra(even, -shift / 2).conj()
        return cross * (np.exp(1j * k * shift) * weight / power)

    def imbalance(shift: float) -> float:
        return float(products(shift).imag.sum(axis=(0, 1)) @ k)

    reach = 0.5
    while not (low := imbalance(start - reach)) < 0 < (high := imbalance(start + reach)):
        reach *= 2
        if reach > width / 4:
            raise InputError(_NO_FEATURES)
    shift = scipy.optimize.brentq(imbalance, start - reach, start + reach, xtol=2e-3)

    # Frames of a stack repeat their features, so only different rows are independent.
    final = products(shift).sum(axis=0)
    scatter = np.linalg.norm(final.imag @ k)
    shares = final.real.sum(axis=-1)
    fit = RowShift(
        shift=float(shift),
        error=float(scatter * 2 * reach / (high - low)),
        rows=float(max(shares.sum(), 0) ** 2 / (shares**2).sum()),
    )
    if fit.rows < 2.5 or fit.error > 0.4:
        raise InputError(_NO_FEATURES)
    return fit


def measure_row_shift(frames: ArrayLike) -> float:
    """Measure how far odd rows lie from even rows.

    Parameters
    ----------
    frames
        ``[y, x]`` or ``[n, y, x]``. The first row is even. Shifts of up to a quarter of the width
        are found.

    Returns
    -------
    float
        Pixels; positive when the odd rows' features lie at larger columns.

    Raises
    ------
    InputError
        If the frames have no features to tell it from.
    """
    return fit_row_shift(frames).shift


def _sample_at(rows: NDArray, offset: float) -> NDArray:
    """``rows`` at column + offset, by a polynomial through six pixels; edges are repeated."""
    whole = int(np.floor(offset))
    nodes = np.arange(-2, 4)
    weights = [np.prod([(offset - whole - m) / (n - m) for m in nodes if m != n]) for n in nodes]
    if offset != whole:
        rows = ndimage.correlate1d(rows, weights, axis=-1, mode="nearest", origin=-1)
    return rows.take(np.arange(rows.shape[-1]) + whole, axis=-1, mode="clip")


def remove_row_shift(frames: ArrayLike, shift: float) -> NDArray:
    """Move odd and even rows by half of ``shift`` each, so that they meet in the middle.

    Parameters
    ----------
    frames
        ``[y, x]`` or ``[n, y, x]``.
    shift
        Pixels, as `measure_row_shift` gives it.

    Returns
    -------
    ndarray
        A floating-point copy: float32, unless the input needs float64.
    """
    data = _as_frames(frames)
    if not abs(shift) < data.shape[-1]:
        raise InputError(f"shift must be less than the {data.shape[-1]} columns, not {shift}.")
    result = data.astype(np.result_type(data.dtype, np.float32))
    for frame in result:
        frame[0::2] = _sample_at(frame[0::2], -shift / 2)
        frame[1::2] = _sample_at(frame[1::2], shift / 2)
    return result.reshape(np.shape(frames))
