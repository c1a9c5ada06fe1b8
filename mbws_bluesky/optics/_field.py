"""Polynomials over the field of view: the scan's distortion and the focal surface."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: The polynomials take x and y in this unit, µm, so a coefficient is µm at this distance.
FIELD_UNIT = 250.0
#: The powers of x and y in each term. The focal surface has the first three.
_POWERS = ((2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))
CURVATURE_TERMS, DISTORTION_TERMS = 3, len(_POWERS)


def field_terms(points: ArrayLike, count: int = DISTORTION_TERMS) -> NDArray:
    """x², xy, y², x³, x²y, xy², y³ as ``[term, ...]``, for points ``[2, ...]`` in µm."""
    x, y = np.asarray(points, float) / FIELD_UNIT
    xs, ys = ([1.0, v, v * v, v * v * v] for v in (x, y))
    return np.array([xs[i] * ys[j] for i, j in _POWERS[:count]])


def distorted(distortion: Sequence[Sequence[float]], points: ArrayLike) -> NDArray:
    """Where the beam goes when a linear scan would put it at ``points``, ``[2, ...]``."""
    points = np.asarray(points, float)
    return points + np.tensordot(distortion, field_terms(points), 1) if distortion else points


def stretch(distortion: Sequence[Sequence[float]], points: NDArray) -> NDArray:
    """The derivative of `distorted`, ``[output, input, ...]``."""
    steps = np.eye(2).reshape(2, 2, *[1] * (points.ndim - 1)) / 2
    slopes = [distorted(distortion, points + s) - distorted(distortion, points - s) for s in steps]
    return np.stack(slopes, axis=1)


def undistorted(distortion: Sequence[Sequence[float]], points: ArrayLike) -> NDArray:
    """The inverse of `distorted`, by Newton's method. NaN where the beam cannot go."""
    goal = np.asarray(points, float)
    if not distortion:
        return goal
    found = goal
    with np.errstate(all="ignore"):
        for _ in range(12):
            miss = goal - distorted(distortion, found)
            if not (np.abs(miss) > 1e-6).any():
                break
            (a, b), (c, d) = stretch(distortion, found)
            area = np.where((a * d > b * c) & (a + d > 0), a * d - b * c, np.nan)
            found = found + np.array([d * miss[0] - b * miss[1], a * miss[1] - c * miss[0]]) / area
        return np.where(np.hypot(*miss) < 1e-3, found, np.nan)
