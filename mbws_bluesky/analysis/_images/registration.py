"""Sub-pixel shifts between frames."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ...errors import InputError

# Two frames of noise correlate to a few hundredths; two of the same beads, to nearly one.
LEAST_CORRELATION = 0.4


def features(frame: NDArray) -> NDArray:
    """The frame without its noise and its background."""
    frame = np.asarray(frame, float)
    return ndimage.gaussian_filter(frame, 1.2) - ndimage.gaussian_filter(frame, 8)


@lru_cache(maxsize=8)
def window(shape: tuple[int, ...]) -> NDArray:
    """One in the middle, fading over the outer 15%. SciPy's takes a second to import."""
    inwards = (np.clip((1 - np.abs(np.linspace(-1, 1, size))) / 0.3, 0, 1) for size in shape)
    rows, columns = (np.sin(np.pi / 2 * distance) ** 2 for distance in inwards)
    return np.outer(rows, columns)


def _overlap(a: NDArray, b: NDArray, shift: NDArray) -> tuple[NDArray, NDArray]:
    in_a, in_b = (
        tuple(slice(max(0, -s), n - max(0, s)) for s, n in zip(sign * shift, a.shape, strict=True))
        for sign in (1, -1)
    )
    return a[in_a], b[in_b]


def _peak_offset(a: NDArray, b: NDArray) -> NDArray:
    """Newton's method on the band-limited cross-correlation, from zero shift."""
    weights = window(a.shape)
    spectrum = fft.fft2(b * weights) * fft.fft2(a * weights).conj()
    k, offset = [2 * np.pi * fft.fftfreq(n) for n in a.shape], np.zeros(2)
    for _ in range(4):
        rows, columns = (
            np.exp(1j * o * v) * [v**0, v, v * v] for o, v in zip(offset, k, strict=True)
        )
        # Element [i, j] is the sum over the spectrum with the weight kyⁱ kxʲ.
        sums = np.einsum("ir,rj->ij", rows, np.einsum("rc,jc->rj", spectrum, columns))
        curvature = np.array([[sums[2, 0], sums[1, 1]], [sums[1, 1], sums[0, 2]]]).real
        offset -= np.linalg.solve(curvature, [sums[1, 0].imag, sums[0, 1].imag])
    return offset


def _match(a: NDArray, b: NDArray, weights: NDArray | float = 1.0) -> float:
    norm = np.sqrt(np.sum(weights * a * a) * np.sum(weights * b * b))
    return float(np.sum(weights * a * b) / norm) if norm > 0 else 0.0


def _whole_shift(a: NDArray, b: NDArray) -> NDArray:
    """Of up to half a frame, in whole (rows, columns)."""
    half = np.array(a.shape) // 2
    size = [fft.next_fast_len(n + h + 1, real=True) for n, h in zip(a.shape, half, strict=True)]
    first, second = (fft.rfft2(frame.astype(np.float32), size) for frame in (a, b))
    correlation = np.roll(fft.irfft2(second * first.conj(), size), half, (0, 1))
    correlation = correlation[: 2 * half[0] + 1, : 2 * half[1] + 1]
    # Among few beads, the highest peak may pair a bright one with a stranger. The right one leaves
    # no bead without its partner.
    highest, scores = correlation.max(), {}
    for _ in range(12):
        row, column = np.unravel_index(correlation.argmax(), correlation.shape)
        height, shift = max(correlation[row, column], 0), (row - half[0], column - half[1])
        match = _match(*_overlap(a, b, np.array(shift)))
        scores[shift] = match * height**0.15
        if match > 0.85 or height <= 0.05 * highest:
            break
        correlation[max(row - 4, 0) : row + 5, max(column - 4, 0) : column + 5] = 0
    return np.array(max(scores, key=scores.__getitem__))


def measure_shift(reference: NDArray, moved: NDArray) -> NDArray:
    """How far the features of ``reference`` have moved in ``moved``: (columns, rows).

    Raises
    ------
    InputError
        If the two frames share no features.
    """
    if np.shape(reference) != np.shape(moved) or min(np.shape(reference)) < 32:
        raise InputError(
            "Frames to be compared must have one size, of at least 32 × 32, "
            f"not {np.shape(reference)} and {np.shape(moved)}."
        )
    a, b = features(reference), features(moved)
    a, b = (frame / (np.abs(frame).max() or 1) for frame in (a, b))
    whole = _whole_shift(a, b)
    a, b = _overlap(a, b, whole)
    match = _match(a, b, window(a.shape))
    if not match >= LEAST_CORRELATION:
        raise InputError(
            f"The frames share no features (correlation {match:.2f}, {LEAST_CORRELATION} needed). "
            "Use a slide with beads, in focus and bright enough, and shifts of under half a frame."
        )
    return (whole + _peak_offset(a, b))[::-1]
