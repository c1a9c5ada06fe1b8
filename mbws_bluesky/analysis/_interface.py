"""From a survey stack to the sample's surface."""

import warnings
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..optics import Interface, centred
from ._sigmoid import Sigmoids, fit_sigmoids
from ._stack import Stack

FEWEST_FRAMES = 5
# With fewer usable columns than this, what was fitted is noise.
LEAST_USABLE = 0.25
COARSEST_STEP, COARSEST_PITCH = 3.5, 5.0
_SIGN_OF_RISE = {"above": -1.0, "below": 1.0}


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
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    filled = height[tuple(nearest)]
    for sigma in (3.5, 3, 2.5, 2.5, 2, 2):
        filled = np.where(known, height, _smoothed(filled, sigma))
    return filled


def frame_indices(stack: Stack, x: NDArray, y: NDArray) -> NDArray:
    """The (row, column) of the stack's frames that looks at each (x, y) µm."""
    rows, columns = stack.data.shape[1:]
    (a, b), (c, d) = stack.frame_matrix
    return np.array([c * x + d * y + (rows - 1) / 2, a * x + b * y + (columns - 1) / 2])


def _in_sample_axes(height: NDArray, valid: NDArray, stack: Stack) -> Interface:
    if np.allclose(stack.frame_matrix * stack.pitch, np.eye(2)):
        return Interface(height, stack.pitch, valid)
    extent = np.abs(np.linalg.inv(stack.frame_matrix)) @ height.shape[::-1]
    x, y = (centred(max(2, round(length / stack.pitch)), stack.pitch) for length in extent)
    indices = frame_indices(stack, x, y[:, None])
    return Interface(
        ndimage.map_coordinates(height, indices, order=1, mode="nearest"),
        stack.pitch,
        ndimage.map_coordinates(valid, indices, order=0, mode="grid-constant"),
    )


def _refusal(stack: Stack, dye: str, share: float) -> ValueError:
    other = "below" if dye == "above" else "above"
    sign = _SIGN_OF_RISE[other]
    if _usable(*fit_sigmoids(stack.data, stack.z, sign), stack.z, sign).mean() >= LEAST_USABLE:
        return ValueError(
            f"No interface with the dye {dye} it was found, but there is one with the dye {other}. "
            f"If the frames run towards the objective, reverse z; else set dye to '{other}'."
        )
    return ValueError(
        f"No interface was found between z = {stack.z[0]:g} and {stack.z[-1]:g} µm: only "
        f"{share:.0%} of the columns step between dye and dark. Centre the stack on the sample's "
        "surface, and check the dye, the channel and the shutter."
    )


def reconstruct_interface(stack: Stack, *, dye: Literal["above", "below"] = "above") -> Interface:
    """Find the sample's surface in a survey stack.

    Beads are suppressed, a sigmoid is fitted to every column, and its inflection is the surface.
    The map is then put on the sample's axes with the stack's ``frame_matrix``.

    Parameters
    ----------
    stack
        Frames that span the surface, with a few to spare on both sides.
    dye
        Which side is bright: ``"above"`` (the immersion medium) or ``"below"`` (the sample).

    Raises
    ------
    ValueError
        If the stack holds no interface.
    """
    if dye not in _SIGN_OF_RISE:
        raise ValueError(f"dye must be 'above' or 'below', not {dye!r}.")
    if len(stack.z) < FEWEST_FRAMES or min(stack.data.shape[1:]) < 2:
        raise ValueError(
            f"A survey needs at least {FEWEST_FRAMES} frames of 2 × 2 pixels; "
            f"this stack has shape {stack.data.shape}."
        )
    if stack.data.dtype.kind == "f" and not all(np.isfinite(frame).all() for frame in stack.data):
        raise ValueError("The stack holds NaN or infinity. Replace those with the background.")
    sign = _SIGN_OF_RISE[dye]
    fits, contrast = fit_sigmoids(stack.data, stack.z, sign)
    usable = _usable(fits, contrast, stack.z, sign)
    if usable.mean() < LEAST_USABLE:
        raise _refusal(stack, dye, float(usable.mean()))

    z_step = float(np.median(np.diff(stack.z)))
    if z_step > COARSEST_STEP or stack.pitch > COARSEST_PITCH:
        warnings.warn(
            f"Voxels of {stack.pitch:.1f} µm across and {z_step:.1f} µm deep are too coarse for an "
            "accurate interface, and 0.3 µm of error costs about 8% of the signal. Use about 1 µm.",
            stacklevel=2,
        )
    # The standard error of an inflection point, for a typical column, sets the smoothing.
    errors = fits.residual * np.sqrt(6 * fits.width * z_step)
    noise = float(np.median(errors[usable] / np.abs(fits.rise[usable])))
    height = _smoothed(_filled(fits.edge, usable), min(14 * noise, 3.0))
    # A gap the size of a bead is as good as measured; a lone column that fitted is not.
    valid = ndimage.gaussian_filter(usable.astype(np.float32), 4) > 0.25
    return _in_sample_axes(height, valid, stack)
