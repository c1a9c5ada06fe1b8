"""Planes, spheres and cylinders through points, which are ``[point, (x, y, z)]``."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # its `optimize` loads on first use
from numpy.typing import NDArray

from ...errors import InputError

# Points further off than this (µm) count for less.
_OUTLIER = 0.5


class Plane(NamedTuple):
    z: float
    slope_x: float
    slope_y: float

    @property
    def tilt(self) -> float:
        """Degrees."""
        return math.degrees(math.atan(math.hypot(self.slope_x, self.slope_y)))

    def heights(self, x: NDArray, y: NDArray) -> NDArray:
        return self.z + self.slope_x * x + self.slope_y * y

    def depths(self, points: NDArray) -> NDArray:
        """How far each point lies under the plane, along its normal."""
        x, y, z = points.T
        return (z - self.heights(x, y)) / math.hypot(1, self.slope_x, self.slope_y)


class Round(NamedTuple):
    """A cylinder along the unit vector ``axis``, or a sphere if that is zero."""

    center: NDArray
    radius: float
    axis: NDArray

    def heights(self, x: NDArray, y: NDArray) -> NDArray:
        """Of its upper half."""
        dx, dy, (ax, ay, az) = x - self.center[0], y - self.center[1], self.axis
        along, level = dx * ax + dy * ay, 1 - az**2
        room = np.maximum(self.radius**2 - dx**2 - dy**2 + along**2 / level, 0)
        return self.center[2] + along * az / level - np.sqrt(room / level)

    def depths(self, points: NDArray) -> NDArray:
        """How far each point lies inside."""
        offset = points - self.center
        offset -= np.outer(offset @ self.axis, self.axis)
        return self.radius - np.linalg.norm(offset, axis=1)


def fit_plane(points: NDArray) -> Plane:
    terms = np.column_stack([np.ones(len(points)), points[:, :2]])
    start = np.linalg.lstsq(terms, points[:, 2])[0]
    fit = scipy.optimize.least_squares(
        lambda values: terms @ values - points[:, 2], start, loss="soft_l1", f_scale=_OUTLIER
    )
    return Plane(*fit.x.tolist())


def fit_round(points: NDArray, *, tube: bool) -> Round:
    """The sphere or cylinder whose upper side the points lie on. A ValueError if they are flat."""
    middle = points.mean(axis=0)
    x, y, z = (points - middle).T
    terms = np.column_stack([x * x / 2, x * y, y * y / 2, x, y, np.ones(len(x))])
    xx, xy, yy, *slope, lift = np.linalg.lstsq(terms, z)[0]
    curvatures, directions = np.linalg.eigh([[xx, xy], [xy, yy]])
    curvature = curvatures[1] if tube else curvatures.mean()
    reach = np.ptp(points[:, :2] @ directions[:, 1]) / 2
    if curvature * reach**2 / 2 < 1:
        raise InputError(
            f"The face bulges towards the objective by less than 1 µm, so no "
            f"{'tube' if tube else 'sphere'} fits it. Survey a wider area, or use another shape."
        )
    normal = np.array([-slope[0], -slope[1], 1]) / math.hypot(1, *slope)
    center = middle + [0, 0, lift] + normal / curvature
    azimuth = math.atan2(directions[1, 0], directions[0, 0]) % math.pi
    heading = np.array([math.cos(azimuth), math.sin(azimuth)])

    def shape(values: NDArray) -> Round:
        if not tube:
            return Round(values[:3], float(values[3]), np.zeros(3))
        aside, depth, radius, turn, rise = values.tolist()
        axis = np.array([math.cos(turn), math.sin(turn), rise]) / math.hypot(1, rise)
        return Round(
            np.array([-aside * math.sin(turn), aside * math.cos(turn), depth]), radius, axis
        )

    start = [*center, 1 / curvature]
    if tube:
        rise = float(heading @ slope)
        aside, depth = heading @ [center[1], -center[0]], center[2] - rise * heading @ center[:2]
        start = [aside, depth, 1 / curvature, azimuth, rise]
    fit = scipy.optimize.least_squares(
        lambda values: shape(values).depths(points),
        start,
        loss="soft_l1",
        f_scale=_OUTLIER,
        x_scale="jac",
        ftol=1e-12,
    )
    return shape(fit.x)
