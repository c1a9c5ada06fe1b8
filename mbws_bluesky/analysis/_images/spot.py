"""One bright spot in small images. Unless it says otherwise, each takes counts above the dark."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage


def smoothed(image: NDArray) -> NDArray:
    """Blurred by less than a focus's width, which leaves 1 / 2.8 of the pixels' noise."""
    return ndimage.gaussian_filter(image, 0.8)


def brightness(image: NDArray, core: NDArray) -> float:
    """The mean of an image over a spot's ``core``."""
    return float(np.sum(image * core))


def core_of(image: NDArray) -> NDArray:
    """Weights that sum to one, over the brightest focus's width.

    They have about the focus's own shape, so they are its matched filter.
    """
    rows, columns = np.indices(image.shape)
    row, column = np.unravel_index(smoothed(image).argmax(), image.shape)
    weights = np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * 1.3**2))
    return weights / weights.sum()


def width_of(image: NDArray) -> float:
    """The diameter in pixels of a disc as large as the part above half the peak."""
    smooth = smoothed(image)
    return float(np.sqrt(4 / np.pi * np.count_nonzero(smooth > smooth.max() / 2)))


def mean_square(frame: NDArray, dark: float) -> float:
    """Above ``dark``. It peaks in focus for points and for even labelling alike.

    This is the sharpness S₁ of Muller and Buffington, J. Opt. Soc. Am. 64, 1200 (1974).
    """
    return float(np.mean((smoothed(frame) - dark) ** 2))


def photon_size(images: NDArray, dark_noise: float) -> float:
    """Counts per photon, from how repeated images differ once their brightness is levelled.

    Photons are Poisson distributed, so variance = size · mean + ``dark_noise``². This is the
    method of Janesick, *Photon Transfer* (SPIE, 2007).
    """
    mean = images.mean(axis=0)
    bright = mean > 0.2 * mean.max()
    levels = images[:, bright].sum(axis=1) / mean[bright].sum()
    scatter = images[:, bright] - np.outer(levels, mean[bright])
    variance = np.sum(scatter**2) / (len(images) - 1) / max(bright.sum() - 1, 1) - dark_noise**2
    return max(float(variance / mean[bright].mean()), 0.0)


def fading(signals: NDArray) -> tuple[float, float]:
    """The share lost from the first reading to the last, and the scatter about that fall.

    Bleaching is taken to be exponential. The line through the logarithms is weighted as for
    photon noise, under which the logarithm of a signal s has an error in proportion to 1 / √s.
    """
    steps, kept = np.linspace(0, 1, len(signals)), np.maximum(signals, 1e-3 * signals.max())
    slope, start = np.polyfit(steps, np.log(kept), 1, w=kept**0.5)
    fitted = np.exp(start + slope * steps)
    scatter = np.sqrt(np.sum((signals - fitted) ** 2) / np.sum(fitted**2))
    return float(1 - np.exp(slope)), float(scatter)
