"""What frames of a bead slide say, at a scale that may not be known yet."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ...optics import Optics, Pupil, serial_blas, zernike
from .._images.registration import features, window


def contrast(frame: NDArray) -> float:
    """The fourth root of the fourth moment. A few beads raise that far more than the variance."""
    return float(np.mean(np.square(np.square(frame - frame.mean()))) ** 0.25)


def likeness(a: NDArray, b: NDArray) -> tuple[float, float]:
    """How well two frames of one place correlate, and how much of that is left one row apart.

    Noise gives nothing in the first. The second is near 1 where pixels resolve the beads.
    """
    a, b = (frame - ndimage.uniform_filter(frame, 15) for frame in (a, b))
    if not (shared := float(np.mean(a * b))) > 0:
        return 0.0, 0.0
    first, second = a * np.abs(a), b * np.abs(b)  # so that a few beads outweigh the noise
    alike = float(np.mean(first * second) / np.sqrt(np.mean(first**2) * np.mean(second**2)))
    return alike, float(np.mean(a[1:] * b[:-1] + b[1:] * a[:-1])) / 2 / shared


def _near_beads(total: NDArray) -> NDArray:
    """Weights that leave out the noise between beads, and fade at the frame's edges."""
    smooth = ndimage.gaussian_filter(total, 1.5)
    smooth -= np.median(smooth)
    # Against the dark side's spread, which beads do not widen.
    bright = smooth > max(-3.5 * np.percentile(smooth, 5), 0.02 * smooth.max())
    near = ndimage.maximum_filter(bright, 11) if bright.any() else np.ones(total.shape)
    return window(total.shape) * ndimage.uniform_filter(near.astype(float), 5)


def bead_light(frames: NDArray) -> NDArray:
    """The beads' light in each frame of one place. The dark level must have been taken off."""
    return np.einsum("nij,ij->n", frames, _near_beads(frames.sum(axis=0)))


def light_noise(a: NDArray, b: NDArray) -> float:
    """The noise of `bead_light` as a share of it, from two frames. Flicker is left out."""
    weights = _near_beads(a + b)
    difference = a - b * np.sqrt(np.sum(a * a) / max(np.sum(b * b), 1e-30))
    noise = np.sqrt(np.sum((weights * difference) ** 2) / 2)
    return float(noise / max(np.sum(weights * (a + b)) / 2, 1e-9))


def busiest_place(frame: NDArray, width: float) -> NDArray:
    """(columns, rows) from the middle to where a frame ``width`` pixels wide would see most."""
    light = ndimage.gaussian_filter(features(frame).clip(0), width / 5, mode="constant")
    rows, columns = (np.linspace(-1, 1, size) for size in frame.shape)
    score = light * np.exp(-2 * (columns**2 + rows[:, None] ** 2))
    place = np.unravel_index(score.argmax(), score.shape)
    return (place - (np.array(frame.shape) - 1) / 2)[::-1]


def centre_of_beads(frame: NDArray) -> NDArray:
    """(columns, rows) from the middle to the place that a shift or a focus is measured at."""
    weights = (window(frame.shape) * features(frame)) ** 2 + 1e-30
    return (ndimage.center_of_mass(weights) - (np.array(frame.shape) - 1) / 2)[::-1]


@lru_cache(maxsize=4)
def independent_modes(optics: Optics, last: int) -> NDArray:
    """Mixtures of a lens and the Zernike modes 5 to ``last`` that can be tuned one at a time.

    Each row holds the lens's µm and then the modes' rad rms. Near a perfect focus, t times any of
    them dims a thin layer's two-photon signal by exp(−t²), whatever the others are.
    """
    pupil = Pupil(optics, 32)
    x, y = pupil.kx / optics.k_max, pupil.ky / optics.k_max
    lens = pupil.kz - pupil.kz[pupil.inside].mean()
    shapes = np.array([lens, *(zernike(n, x, y) for n in range(5, last + 1))]) * pupil.inside
    # The second order of Σ|E|⁴ in the modes' coefficients.
    perfect, fields = fft.fft2(pupil.inside, (72, 72)), fft.fft2(shapes, (72, 72))
    intensity = np.abs(perfect) ** 2
    products = (perfect.conj() * fields).reshape(len(shapes), -1)
    back = fft.ifft2(intensity * perfect, norm="forward").real[:32, :32].ravel()
    flat = shapes.reshape(len(shapes), -1)
    with serial_blas():
        loss = (flat * back) @ flat.T - (products @ products.conj().T).real
        loss = 2 * loss - 4 * products.imag @ products.imag.T
    return np.linalg.inv(np.linalg.cholesky(loss / np.sum(intensity**2)))
