"""The calibration maths of the paper's supplement E."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from ...errors import InputError
from ...optics import REFERENCE_PIXELS, Calibration, require_positive
from .._images.registration import measure_shift

# A fit that leaves more than this share of the shifts unexplained is not of a linear system.
WORST_RESIDUAL = 0.03


def _unchecked(terms: NDArray) -> NDArray:
    """Which rows a least-squares fit passes through whatever was measured for them."""
    return np.einsum("ij,ji->i", terms, np.linalg.pinv(terms)) > 0.99


def _residual(name: str, causes: ArrayLike, left: NDArray, M: NDArray) -> float:
    """What a fit ``left``, µm rms; 0 if it had to leave nothing. Warns of what it cannot check."""
    moves = np.array(causes, float)
    unchecked = _unchecked(moves[1:] - moves[0])
    if unchecked.any():
        rows = " and ".join(map(str, np.flatnonzero(unchecked) + 2))
        warnings.warn(
            f"Nothing checked {name} frame {rows}: a wrong move there would fit just as well. "
            "Take at least two moves in each direction, such as one each way.",
            stacklevel=3,
        )
    return 0.0 if unchecked.all() else float(np.sqrt(np.mean(np.linalg.solve(M, left.T) ** 2)))


def fit_matrix(name: str, causes: ArrayLike, frames: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
    """Least-squares A in shift = A · cause, relative to the first frame, and the residuals."""
    causes = np.array(causes, float)
    if causes.shape != (len(frames), 2) or not np.isfinite(causes).all():
        raise InputError(f"Give one pair of numbers for each of the {len(frames)} {name} frames.")
    causes -= causes[0]
    if len(causes) < 3 or np.linalg.matrix_rank(causes, rtol=0.02) < 2:
        raise InputError(f"The {name} frames need a reference and moves in two directions.")
    shifts = np.array([measure_shift(frames[0], frame) for frame in frames[1:]])
    matrix = np.linalg.lstsq(causes[1:], shifts)[0].T
    if np.linalg.svd(causes[1:] @ matrix.T, compute_uv=False)[1] < 2:
        raise InputError(
            f"The {name} moves the image by under two pixels in one direction. Check that it "
            "works, and use larger moves or a higher zoom."
        )
    residuals = shifts - causes[1:] @ matrix.T
    unexplained = np.linalg.norm(residuals) / np.linalg.norm(shifts)
    if unexplained > WORST_RESIDUAL:
        raise InputError(
            f"The image does not follow the {name} linearly: {unexplained:.0%} of the shifts is "
            "unexplained. Check for drift or backlash, and that each frame has its right move."
        )
    return matrix, residuals


def fit_calibration(
    stage_frames: Sequence[NDArray],
    stage_positions: ArrayLike,
    gradient_frames: Sequence[NDArray],
    gradients: ArrayLike,
    *,
    zoom: float,
    wavelength: float,
    center: tuple[float, float],
    slm_shape: tuple[int, int] = (1152, 1920),
) -> Calibration:
    """Fit M and G to square frames of a bead slide. The first of each series is its reference.

    Parameters
    ----------
    stage_frames, stage_positions
        Frames, and the sample's (x, y) for each, µm.
    gradient_frames, gradients
        Frames, and the SLM's phase gradient for each, rad per (column, row).
    zoom, wavelength
        The scanner's zoom and the laser's wavelength (µm) for all of them.
    center, slm_shape
        The beam's (column, row) on the SLM, and the SLM's (rows, columns).

    Raises
    ------
    InputError
        If the frames have no features, or their shifts do not follow the moves.

    Warns
    -----
    UserWarning
        If no other move checks a move, as with only two.
    """
    require_positive("zoom", zoom)
    shapes = {np.shape(frame) for frame in (*stage_frames, *gradient_frames)}
    if len(shapes) != 1 or len(set(min(shapes))) != 1:
        raise InputError(f"Calibration frames must be square and of one size, not {shapes}.")
    M, stage_left = fit_matrix("stage", stage_positions, stage_frames)
    G, gradient_left = fit_matrix("SLM", gradients, gradient_frames)
    scale = REFERENCE_PIXELS / (zoom * len(stage_frames[0]))
    return Calibration(
        M * scale,
        G * scale,
        center,
        slm_shape,
        wavelength=wavelength,
        residual_m=_residual("stage", stage_positions, stage_left, M),
        residual_g=_residual("SLM", gradients, gradient_left, M),
    )


def _marker_position(plain: NDArray, marked: NDArray) -> NDArray:
    """The centroid (column, row) of the patch that a marker darkened."""
    lit = plain > 0.1 * plain.max()
    darkening = np.where(lit, 1 - marked / np.where(lit, plain, 1), 0)
    labels, count = ndimage.label(darkening > 0.5)
    areas = np.bincount(labels.ravel())[1:]
    if count == 0 or not 9 <= areas.max() <= lit.sum() / 4:
        raise InputError(
            "A marker on the SLM did not show as a dark patch on the camera. Check that the camera "
            "images the SLM through an aperture that blocks its diffraction, and that the beam "
            "covers the SLM's middle."
        )
    patch = ndimage.binary_dilation(labels == areas.argmax() + 1, iterations=4)
    return np.array(ndimage.center_of_mass(darkening * patch)[::-1])


def find_beam_center(
    plain: NDArray, marked: Sequence[NDArray], markers: ArrayLike
) -> tuple[float, float]:
    """The beam's (column, row) on the SLM, from camera pictures of it.

    Parameters
    ----------
    plain
        The picture with a flat pattern, unsaturated.
    marked, markers
        Pictures in which a patch of fine grating darkens one place, and each patch's centre on
        the SLM, (column, row). Three or more, not in line, give the camera's geometry, and a
        fourth checks it.
    """
    markers = np.array(markers, float)
    if markers.shape != (len(marked), 2) or np.linalg.matrix_rank(markers - markers[0]) < 2:
        raise InputError("Give one (column, row) per marked picture: three or more, not in line.")
    dark = np.percentile(plain, 1)
    beam, *others = (ndimage.gaussian_filter(p - dark, 1.0) for p in (plain, *marked))
    if beam.max() < 10 * np.median(np.abs(np.diff(np.asarray(plain, float)))) + 10:
        raise InputError("The camera sees no beam. Check the flip mirror and the exposure.")
    seen = np.array([[*_marker_position(beam, picture), 1] for picture in others])
    to_slm = np.linalg.lstsq(seen, markers)[0]
    missed = np.linalg.norm(seen @ to_slm - markers) / np.linalg.norm(
        markers - markers.mean(axis=0)
    )
    if missed > WORST_RESIDUAL:
        raise InputError(
            f"The markers on the camera are no picture of those on the SLM: {missed:.0%} of their "
            "distances is unexplained. Check that each picture has its right column and row."
        )
    if _unchecked(np.column_stack([markers, np.ones(len(markers))])).any():
        warnings.warn(
            "Nothing checked the beam's centre: a wrong marker would fit just as well. Show four "
            "markers, at the corners of a square.",
            stacklevel=2,
        )

    # A Gaussian's peak, unlike a centroid, does not move when the SLM's edge clips the beam.
    rows, columns = np.nonzero(ndimage.binary_erosion(beam > 0.4 * beam.max(), iterations=4))
    points = np.column_stack([columns, rows, np.ones(len(rows))]) @ to_slm
    u, v = (points - markers.mean(axis=0)).T
    terms = np.column_stack([u * u, u * v, v * v, u, v, np.ones(len(u))])
    uu, uv, vv, *linear, _ = np.linalg.lstsq(terms, np.log(beam[rows, columns]))[0]
    curvature = np.array([[2 * uu, uv], [uv, 2 * vv]])
    if not (np.linalg.eigvalsh(curvature) * np.var(u) < -0.01).all():
        raise InputError("The beam on the camera has no peak. Lower the exposure or the power.")
    column, row = markers.mean(axis=0) - np.linalg.solve(curvature, linear)
    return float(column), float(row)
