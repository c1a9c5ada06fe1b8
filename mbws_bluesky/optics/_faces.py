"""A stack of height maps as the rays see it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._beam import resampled
from ._compute import bilinear, inline, kernel
from ._rays import KNOWN, POWER, PX, PY, PZ, REDUCED, X, Y, Z, advance, refract
from ._values import Optics, Point


class HeightMap(Protocol):
    @property
    def z(self) -> NDArray: ...
    @property
    def valid(self) -> NDArray: ...
    @property
    def pitch(self) -> float: ...
    @property
    def origin(self) -> tuple[float, float]: ...


def _placing(face: HeightMap) -> tuple[float, float, float]:
    """(1 / pitch, row, column): (x, y) is at index (row + y / pitch, column + x / pitch)."""
    rows, columns = face.z.shape
    x, y = face.origin
    return 1 / face.pitch, (rows - 1) / 2 - y / face.pitch, (columns - 1) / 2 - x / face.pitch


@kernel
def _heights(z: NDArray, placing: tuple[float, float, float], x: NDArray, y: NDArray) -> NDArray:
    out = np.empty(x.size)
    for n in range(x.size):
        out[n] = bilinear(z, placing[1] + y[n] * placing[0], placing[2] + x[n] * placing[0])
    return out


def height_at(face: HeightMap, x: ArrayLike, y: ArrayLike) -> NDArray:
    x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    return _heights(face.z, _placing(face), x.flatten(), y.flatten()).reshape(x.shape)


@inline
def _below(z: NDArray, placing: tuple[float, float, float], ray: NDArray, reduced: float) -> float:
    """How far under the face the ray is, further along."""
    row = placing[1] + (ray[Y] + reduced * ray[PY]) * placing[0]
    column = placing[2] + (ray[X] + reduced * ray[PX]) * placing[0]
    return ray[Z] + reduced * ray[PZ] - bilinear(z, row, column)


@inline
def _distance(z: NDArray, placing: tuple[float, float, float], ray: NDArray, guess: float) -> float:
    """To the face, over the index, from a ``guess`` of its z there: secants within a bracket."""
    low, high, rate = 0.0, 1e30, -ray[PZ]
    here = max((ray[Z] - guess) / rate, 0.0)
    gap = _below(z, placing, ray, here)
    for _ in range(40):
        if gap > 0:
            low = here
        else:
            high = here
        if abs(gap) < 2e-3 or high - low < 1e-6:
            break
        there = here + gap / rate
        if not low <= there <= high:
            there = (low + high) / 2
        after = _below(z, placing, ray, there)
        rate = max((gap - after) / (there - here), -0.2 * ray[PZ]) if there != here else rate
        here, gap = there, after
    return max(here + gap / rate, 0.0) if abs(gap) < 2e-3 else here


@kernel
def _cross(
    rays: NDArray,
    z: NDArray,
    valid: NDArray,
    placing: tuple[float, float, float],
    blur: float,
    below: float,
    above: float,
) -> None:
    rows, columns = z.shape[0] - 1.0, z.shape[1] - 1.0
    span = max(blur * placing[0], 0.5)
    for ray in rays:
        if ray[PZ] >= 0:
            ray[POWER] = 0
        if ray[POWER] <= 0:
            continue
        guess = bilinear(z, placing[1] + ray[Y] * placing[0], placing[2] + ray[X] * placing[0])
        advance(ray, _distance(z, placing, ray, guess), below)
        row, column = placing[1] + ray[Y] * placing[0], placing[2] + ray[X] * placing[0]
        slope_x = slope_y = 0.0
        if 0 <= column <= columns:
            left, right = max(column - span, 0.0), min(column + span, columns)
            slope_x = (bilinear(z, row, right) - bilinear(z, row, left)) / (right - left)
        if 0 <= row <= rows:
            top, bottom = max(row - span, 0.0), min(row + span, rows)
            slope_y = (bilinear(z, bottom, column) - bilinear(z, top, column)) / (bottom - top)
        refract(ray, slope_x * placing[0], slope_y * placing[0], -1.0, below, above)
        on_map = -0.5 < row < rows + 0.5 and -0.5 < column < columns + 0.5
        if not (on_map and valid[int(row + 0.5), int(column + 0.5)]):
            ray[KNOWN] = 0


@kernel
def _fine_relief(
    z: NDArray, placing: tuple[float, float, float], rays: NDArray, scales: NDArray
) -> NDArray:
    """∇⁴z at each ray, by differences ``scales`` µm apart: about the relief finer than that."""
    out = np.zeros(len(rays))
    for n in range(len(rays)):
        i, j = placing[1] + rays[n, Y] * placing[0], placing[2] + rays[n, X] * placing[0]
        r = scales[n] * placing[0]
        if min(i, j, z.shape[0] - 1 - i, z.shape[1] - 1 - j) >= 2 * r:
            out[n] = bilinear(z, i, j)
            for a, b in ((r, 0.0), (0.0, r), (-r, 0.0), (0.0, -r)):
                out[n] += 0.05 * bilinear(z, i + 2 * a, j + 2 * b) - 0.4 * bilinear(z, i + a, j + b)
                out[n] += 0.1 * bilinear(z, i + a + b, j + b - a)
    return out


class Faces:
    """A `Geometry` of height maps, top first, with one more index than maps."""

    def __init__(
        self, maps: Sequence[HeightMap], indices: Sequence[float], target: Point, optics: Optics
    ) -> None:
        self.maps, self.indices, self.target, self.optics = maps, tuple(indices), target, optics
        self.over_target = [float(height_at(face, *target[:2])) for face in maps]
        self._above = int(np.sum(np.maximum.accumulate(self.over_target) < target[2]))
        self.index = self.indices[self._above]

    def _cross(self, rays: NDArray, face: int, blur: float) -> None:
        heights, (above, below) = self.maps[face], self.indices[face : face + 2]
        _cross(rays, heights.z, heights.valid, _placing(heights), blur, below, above)

    def trace(self, rays: NDArray, blur: float) -> None:
        for face in reversed(range(self._above)):
            self._cross(rays, face, blur)

    def _strays(self, start: NDArray, end: NDArray, medium: int) -> NDArray:
        """Which rays dip into the face under a medium on their way through it."""
        if medium == len(self.maps) or self.indices[medium] == self.indices[medium + 1]:
            return np.zeros(len(start), bool)
        along = np.array([0.02, 0.06, 0.15, 0.3, 0.6])[:, None, None]
        x, y, z = (start[:, :3] + along * (end[:, :3] - start[:, :3])).T
        return (z > height_at(self.maps[medium], x, y) + 0.01).any(axis=1)

    def diffraction(self, rays: NDArray, mesh: float, plane: float | None) -> float:
        """Relief finer than a Fresnel zone or than the mesh is what rays get wrong."""
        rays, hits, strays = rays.copy(), [], np.zeros(len(rays), bool)
        for face in reversed(range(self._above)):
            before = rays.copy()
            self._cross(rays, face, 0.5)
            strays |= self._strays(before, rays, face + 1)
            hits.append((self.maps[face], rays.copy(), rays[:, PZ] - before[:, PZ]))
        beyond = rays.copy()
        beyond[:, :3] += 30 * rays[:, PX : PZ + 1]
        strays |= self._strays(rays, beyond, 0)

        variance = strays * 0.5
        for heights, at, kick in hits:
            distance = at[:, REDUCED]
            if plane is not None:
                whole = rays[:, REDUCED] + (plane - rays[:, Z]) / np.minimum(rays[:, PZ], -1e-3)
                distance = distance * abs(whole - distance) / np.maximum(whole, 1e-3)
            scales = np.maximum(1.26 * np.sqrt(distance / self.optics.k0), 0.75 * mesh)
            relief = _fine_relief(heights.z, _placing(heights), at, scales)
            variance += np.minimum((self.optics.k0 * kick * relief) ** 2, 1)
        return float(np.mean(variance * rays[:, KNOWN]))

    def heights(self, face: int, x: NDArray, y: NDArray) -> NDArray:
        heights = self.maps[face]
        return resampled(heights.z, heights.pitch, x - heights.origin[0], y - heights.origin[1])
