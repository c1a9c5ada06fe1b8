"""Sub-pixel shifts between frames."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

# Two frames of noise correlate to a few hundredths; two of the same beads, to nearly one.
LEAST_CORRELATION = 0.4


def _features(frame: NDArray) -> NDArray:
    frame = np.asarray(frame, float)
    return ndimage.gaussian_filter(frame, 1.2) - ndimage.gaussian_filter(frame, 8)


def _window(shape: tuple[int, ...]) -> NDArray:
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
    window = _window(a.shape)
    spectrum = (fft.fft2(b * window) * fft.fft2(a * window).conj()).ravel()
    k = np.array(np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in a.shape), indexing="ij"))
    k, offset = k.reshape(2, -1), np.zeros(2)
    for _ in range(4):
        turned = spectrum * np.exp(1j * (offset @ k))
        offset -= np.linalg.solve((k * turned.real) @ k.T, k @ turned.imag)
    return offset


def measure_shift(reference: NDArray, moved: NDArray) -> NDArray:
    """How far the features of ``reference`` have moved in ``moved``: (columns, rows).

    Raises
    ------
    ValueError
        If the two frames share no features.
    """
    if np.shape(reference) != np.shape(moved) or min(np.shape(reference)) < 32:
        raise ValueError(
            "Frames to be compared must have one size, of at least 32 × 32, "
            f"not {np.shape(reference)} and {np.shape(moved)}."
        )
    a, b = _features(reference), _features(moved)
    size = np.array(a.shape)
    correlation = fft.irfft2(fft.rfft2(b, 2 * size) * fft.rfft2(a, 2 * size).conj(), 2 * size)
    lags = [fft.fftfreq(2 * n, 0.5 / n).round().astype(int) for n in size]
    correlation *= np.outer(abs(lags[0]) <= size[0] / 2, abs(lags[1]) <= size[1] / 2)
    row, column = np.unravel_index(correlation.argmax(), correlation.shape)
    whole = np.array([lags[0][row], lags[1][column]])

    a, b = _overlap(a, b, whole)
    window = _window(a.shape)
    norm = np.sqrt(np.sum(window * a * a) * np.sum(window * b * b))
    match = np.sum(window * a * b) / norm if norm > 0 else 0.0
    if not match >= LEAST_CORRELATION:
        raise ValueError(
            f"The frames share no features (correlation {match:.2f}, {LEAST_CORRELATION} needed). "
            "Use a slide with beads, in focus and bright enough, and shifts of under half a frame."
        )
    return (whole + _peak_offset(a, b))[::-1]
