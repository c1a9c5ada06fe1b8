"""The scan's scale and distortion, and the focal surface, from small frames all over the field."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...optics import CURVATURE_TERMS, field_terms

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
