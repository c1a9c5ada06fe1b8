"""Where a target's light cone meets the model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ._values import Optics, Point

# A sunflower spiral: directions that each carry the same share of the pupil.
_COUNT = 1024
_RADIUS = np.sqrt((np.arange(_COUNT) + 0.5) / _COUNT)
_DIRECTION = np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(_COUNT))


@dataclass(frozen=True)
class Cone:
    #: z of the surface straight above the target, and its mean under the cone.
    z_above: float
    entry_z: float
    nominal_z: float
    radius: float
    #: Share of the light that crosses the surface where the model has no measurement.
    missing: float
    #: rms slope of the surface under the cone, along one axis.
    slope: float
    #: µm of piezo per µm that the focus moves at the target.
    travel_per_depth: float
    #: Why the model cannot serve this target, to follow "Target (x, y, z)"; empty if it can.
    refusal: str = ""


def footprint(
    shape: tuple[int, ...], pitch: float, target: Point, depth: float, optics: Optics
) -> tuple[NDArray, NDArray, NDArray, float]:
    """The nearest row and column under each ray, whether it is on the map, and the radius."""
    sines = _RADIUS * optics.numerical_aperture / optics.n_sample
    run = max(depth, 0) * sines / np.sqrt(1 - sines**2)
    points = (complex(target[0], target[1]) + run * _DIRECTION) / pitch
    rows = np.rint(points.imag + (shape[0] - 1) / 2)
    columns = np.rint(points.real + (shape[1] - 1) / 2)
    i, j = np.clip(rows, 0, shape[0] - 1), np.clip(columns, 0, shape[1] - 1)
    return i.astype(int), j.astype(int), (i == rows) & (j == columns), float(run[-1])


def off_the_map(
    shape: tuple[int, ...], pitch: float, origin: tuple[float, float], target: Point, z_above: float
) -> str:
    """The refusal for a target beside or above a map, if it is."""
    half_x, half_y = shape[1] * pitch / 2, shape[0] * pitch / 2
    outside = max(abs(target[0] - origin[0]) - half_x, abs(target[1] - origin[1]) - half_y)
    if outside > 0:
        middle = "({:g}, {:g})".format(*origin) if any(origin) else "the optical axis"
        return (
            f"lies {outside:.1f} µm outside the surveyed area, which spans "
            f"±{half_x:.0f} × ±{half_y:.0f} µm about {middle}. Move it, or survey there."
        )
    if target[2] <= z_above:
        return (
            f"is {z_above - target[2]:.1f} µm above the interface, which lies at "
            f"z = {z_above:.1f} µm there. Give a larger z: z grows into the sample."
        )
    return ""


def about(origin: tuple[float, float], target: Point) -> Point:
    """The target, measured from a map's centre."""
    return target[0] - origin[0], target[1] - origin[1], target[2]
