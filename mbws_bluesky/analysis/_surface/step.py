"""The face of an even dye that fills the field, found the paper's way."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._stack import Stack
from .face import Face
from .sigmoid import Sigmoids, fit_sigmoids
from .smoothing import enclosed, from_nearest, slope_of

# With fewer usable columns than this, what was fitted is noise.
LEAST_USABLE = 0.25


def _usable(fits: Sigmoids, contrast: NDArray, z: NDArray, sign: float) -> NDArray:
    """Columns with a clear edge, wholly inside the stack, that their neighbours agree with."""
    rise = sign * fits.rise
    usable = (rise > 3 * fits.residual) & (rise > 0.3 * contrast) & (rise < 2 * contrast)
    usable &= (fits.edge - 2.5 * fits.width > z[0]) & (fits.edge + 2.5 * fits.width < z[-1])
    # A bead that touches the surface would pass for dye, out to its dim rim.
    usable &= ~ndimage.binary_dilation(fits.glare > 0.5 * contrast, np.ones((3, 3)))
    if not usable.any():
        return usable
    # A dimmer one leaves a large residual, or widens the edge.
    misfit, step = fits.residual / np.maximum(rise, 1e-6), np.median(np.diff(z))
    usable &= misfit < 2.5 * np.median(misfit[usable]) + 0.02
    usable &= fits.width < 2 * np.median(fits.width[usable]) + 0.1 * step
    scatter = np.abs(fits.edge - ndimage.median_filter(fits.edge, 5, mode="nearest"))
    return usable & (scatter < min(6 * np.median(scatter[usable]) + 0.3, 2 * max(step, 1.0)))


def _smoothed(height: NDArray, sigma: float) -> NDArray:
    """Gaussian smoothing, with the remainder smoothed and put back to keep the curvature."""
    margin = int(6 * sigma) + 1
    padded = np.pad(height, margin, "reflect", reflect_type="odd")
    smooth = ndimage.gaussian_filter(padded, sigma, truncate=3)
    smooth += ndimage.gaussian_filter(padded - smooth, sigma, truncate=3)
    return smooth[margin:-margin, margin:-margin]


def _filled(height: NDArray, known: NDArray) -> NDArray:
    """Fill gaps from their rims, then let them take the curvature of their surroundings."""
    if known.all():
        return height
    filled = from_nearest(height, known)
    for sigma in (3.5, 3, 2.5, 2.5, 2, 2):
        filled = np.where(known, height, _smoothed(filled, sigma))
    return filled


def fit_step(stack: Stack, sign: float) -> Face | None:
    """The inflection of every column's sigmoid, whose rise has this sign; None if few have one."""
    fits, contrast = fit_sigmoids(stack.data, stack.z, sign)
    usable = _usable(fits, contrast, stack.z, sign)
    if usable.mean() < LEAST_USABLE:
        return None
    # The standard error of an inflection point, for a typical column, sets the smoothing.
    errors = fits.residual * np.sqrt(6 * fits.width * float(np.median(np.diff(stack.z))))
    noise = float(np.median(errors[usable] / np.abs(fits.rise[usable])))
    height = _smoothed(_filled(fits.edge, usable), min(14 * noise, 3.0))
    # A gap the size of a bead is as good as measured; a lone column that fitted is not.
    valid = ndimage.gaussian_filter(usable.astype(np.float32), 4) > 0.25
    valid &= enclosed(usable, 5)
    # The smoothing rounds off a steep face, and a sloping one where it ends.
    slope = slope_of(height, stack.pitch)
    rounded = slope > 1.5
    if not valid.all():
        rounded |= (slope > 0.3) & ndimage.maximum_filter(~valid, 5)
    return Face(height, valid & ~ndimage.maximum_filter(rounded, 5) if rounded.any() else valid)
