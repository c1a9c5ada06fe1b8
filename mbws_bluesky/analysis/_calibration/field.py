"""The scan's scale and distortion, and the focal surface, from small frames all over the field."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...optics import (
    CURVATURE_TERMS,
    REFERENCE_PIXELS,
    Calibration,
    distorted,
    field_terms,
    measured,
)
from .._stack import pitch_of

#: Fewer places than this leave a polynomial over the field unchecked.
FEWEST_PLACES = 8
# Of the stage's moves, the share that may be unexplained.
WORST_STAGE = 0.05


@dataclass(frozen=True)
class Fit:
    """Coefficients, their rms standard error, and what was left unexplained, µm rms."""

    values: NDArray
    error: float
    residual: float


def _robust_fit(terms: NDArray, values: NDArray, wanted: slice, ordinary: float) -> Fit:
    """Least squares, less up to a quarter of the points that miss by more than is ``ordinary``."""
    spare = len(terms) - terms.shape[1]
    if spare < 1:
        raise InputError(
            f"{len(terms)} measurements of the beads would fit {terms.shape[1]} numbers whatever "
            "they were, so nothing would check the result. Use a slide with more beads, all over."
        )
    for _ in range(max(min(len(terms) // 4, spare - 2), 0)):
        inverse = np.linalg.pinv(terms)
        # A point pulls the fit towards itself, which would hide how far out it lies.
        freedom = np.sqrt(np.maximum(1 - np.einsum("ij,ji->i", terms, inverse), 1e-6))
        misses = np.linalg.norm(values - terms @ inverse @ values, axis=1) / freedom
        if misses.max() <= max(ordinary, 4 * np.median(misses)):
            break
        terms, values = (np.delete(array, misses.argmax(), 0) for array in (terms, values))
    inverse = np.linalg.pinv(terms)
    left = values - terms @ inverse @ values
    residual = float(np.sqrt(np.sum(left**2) / (left.size - left.shape[1] * terms.shape[1])))
    error = residual * float(np.sqrt(np.mean(np.sum(inverse[wanted] ** 2, axis=1))))
    return Fit((inverse @ values)[wanted].T, error, residual)


def fit_sag(places: Sequence[NDArray], piezo: Sequence[float]) -> NDArray:
    """A first idea of the focus: z per 1, x, y and r², for places in zoom-1 fields.

    It is a ridge regression (Hoerl and Kennard, Technometrics 12, 55, 1970), so it works from the
    first place on: what the places do not tell is nil.
    """
    terms = np.array([[1, *place, place @ place] for place in places])
    caution = np.diag([0, 0.02, 0.02, 0.002])
    return np.linalg.lstsq(np.vstack([terms, caution]), [*piezo, 0, 0, 0, 0])[0]


def fit_curvature(places: NDArray, piezo: NDArray) -> Fit:
    """The focal surface, from where a flat slide is in focus at each (x, y) µm.

    A slope is taken for the slide's.
    """
    terms = np.column_stack([*-field_terms(places.T, CURVATURE_TERMS), places, np.ones(len(piezo))])
    fit = _robust_fit(terms, piezo[:, None], slice(CURVATURE_TERMS), 1.0)
    return Fit(fit.values[0], fit.error, fit.residual)


def fit_distortion(before: NDArray, after: NDArray, move: NDArray) -> Fit:
    """The distortion under which all beads go equally far in each move of the stage.

    ``before`` and ``after`` are the (x, y) µm of beads as M alone places them, and ``move``
    numbers the moves. How far the stage went does not enter, so neither do its errors.
    """
    change = (field_terms(after.T) - field_terms(before.T)).T
    terms = np.column_stack([change, move[:, None] == np.unique(move)])
    return _robust_fit(terms, before - after, slice(change.shape[1]), 0.1)


def fit_scale(moves: NDArray, seen: NDArray) -> Fit:
    """The matrix that turns the stage's moves into those that were seen, both in µm."""
    fit = _robust_fit(moves, seen, slice(2), np.inf)
    if (unexplained := fit.residual / np.sqrt(np.mean(moves**2))) > WORST_STAGE:
        raise InputError(
            f"The image does not follow the stage linearly: {unexplained:.0%} of the shifts is "
            "unexplained. Check for drift or backlash, and that the slide is held fast."
        )
    return fit


def fit_scan(
    calibration: Calibration, parts: Collection[str], tracks: NDArray, moves: NDArray
) -> Calibration:
    """The calibration with those of "M" and "distortion" fitted that are among ``parts``.

    M is that of the paper's supplement E: the image's shift per move of the stage. A track is the
    number of one of the ``moves``, (x, y) µm, and then where some beads were before and after it,
    as (x, y) in zoom-1 fields.
    """
    move = tracks[:, 0].astype(int)
    if len(set(move)) < max(len(moves) - 2, 3 if "M" in parts else 2):
        raise InputError(
            "The beads were lost when the stage moved. Check that it moves as far as it says, in "
            "µm, and that the slide stays in focus."
        )
    for _ in range(3):  # each needs the other
        before = np.linalg.solve(calibration.M, tracks[:, 1:3].T) * REFERENCE_PIXELS
        after = np.linalg.solve(calibration.M, tracks[:, 3:].T) * REFERENCE_PIXELS
        if "distortion" in parts:
            fit = fit_distortion(before.T, after.T, move)
            calibration = measured(calibration, distortion=(fit.values, fit.error))
        if "M" in parts:
            start, end = (distorted(calibration.distortion, places) for places in (before, after))
            gone = (end - start).T
            seen = np.array([np.median(gone[move == n], axis=0) for n in np.unique(move)])
            fit = fit_scale(moves[np.unique(move)], seen)
            M = calibration.M @ fit.values, fit.error / pitch_of(calibration.M)
            calibration = measured(replace(calibration, residual_m=fit.residual), M=M)
    return calibration
