"""Where a target's light cone meets the model."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._values import Optics, Point

# Light whose sine in the sample is larger runs so far sideways that no survey is asked to hold it.
GRAZING = 0.95


@dataclass(frozen=True)
class Cone:
    #: The mean z of the surface under the cone.
    entry_z: float
    nominal_z: float
    radius: float
    #: Share of the light that crosses the surface where the model has no measurement.
    missing: float
    #: µm of piezo per µm that the focus moves at the target.
    travel_per_depth: float
    #: Why the model cannot serve this target, to follow "Target (x, y, z)"; empty if it can.
    refusal: str = ""
    #: Of an `Interface` under the cone, along one axis: the rms slope, and second difference (µm).
    slope: float = 0.0
    ripple: float = 0.0


class Placed(Protocol):
    """A map's pixel size, and the (x, y) of its centre."""

    @property
    def pitch(self) -> float: ...
    @property
    def origin(self) -> tuple[float, float]: ...


@cache
def sunflower(count: int) -> NDArray:
    """Points that each stand for the same area of the unit disc, as x + iy."""
    turn = np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count))
    return np.sqrt((np.arange(count) + 0.5) / count) * turn


@lru_cache(maxsize=16)
def straight_runs(optics: Optics) -> NDArray:
    """x + iy per µm of depth, of straight rays in the sample that fill the pupil."""
    sines = min(optics.numerical_aperture / optics.n_sample, GRAZING) * sunflower(1024)
    return sines / np.sqrt(1 - abs(sines) ** 2)


def footprint(target: Point, depth: ArrayLike, optics: Optics) -> NDArray:
    """x + iy of straight rays that fill the pupil, ``depth`` µm above the target."""
    return complex(target[0], target[1]) + np.maximum(depth, 0) * straight_runs(optics)


def nearest_pixels(
    shape: tuple[int, ...], place: Placed, x: ArrayLike, y: ArrayLike
) -> tuple[NDArray, NDArray, NDArray]:
    """The row and column nearest each point, and whether it is on the map."""
    rows = np.rint(np.subtract(y, place.origin[1]) / place.pitch + (shape[0] - 1) / 2)
    columns = np.rint(np.subtract(x, place.origin[0]) / place.pitch + (shape[1] - 1) / 2)
    i, j = np.clip(rows, 0, shape[0] - 1), np.clip(columns, 0, shape[1] - 1)
    return i.astype(int), j.astype(int), (i == rows) & (j == columns)


def off_the_map(shape: tuple[int, ...], place: Placed, target: Point, z_above: float) -> str:
    """The refusal for a target beside or above a map, if it is."""
    (x, y), half_x, half_y = place.origin, shape[1] * place.pitch / 2, shape[0] * place.pitch / 2
    outside = max(abs(target[0] - x) - half_x, abs(target[1] - y) - half_y)
    if outside > 0:
        middle = f"({x:g}, {y:g})" if x or y else "the optical axis"
        return (
            f"lies {outside:.1f} µm outside the surveyed area, which spans "
            f"±{half_x:.0f} × ±{half_y:.0f} µm about {middle}. Move it, or survey there."
        )
    return above(target, z_above)


def above(target: Point, z_above: float) -> str:
    if target[2] > z_above:
        return ""
    return (
        f"is {z_above - target[2]:.1f} µm above the interface, which lies at "
        f"z = {z_above:.1f} µm there. Give a larger z: z grows into the sample."
    )
