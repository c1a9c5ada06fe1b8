"""A stack of height maps as the rays see it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._compute import bilinear, kernel
from .._cone import Placed
from .._values import Optics, Point
from .beam import resampled
from .rays import KNOWN, POWER, PX, PY, PZ, REDUCED, X, Y, Z, advance, refract


class HeightMap(Placed, Protocol):
    @property
    def z(self) -> NDArray: ...
    @property
    def valid(self) -> NDArray: ...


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
    """Carry rays to a face and through it. Each loop is short, so that the CPU overlaps rays."""
    count, scale = rays.shape[1], placing[0]
    row0, column0 = placing[1] + rays[Y] * scale, placing[2] + rays[X] * scale
    down, across = rays[PY] * scale, rays[PX] * scale
    rays[POWER] *= rays[PZ] < 0
    active = np.flatnonzero(rays[POWER])

    # The distance to the face, over the index: secants within a bracket.
    here, gap, rate = np.zeros(count), np.zeros(count), -rays[PZ]
    low, high, seeking = np.zeros(count), np.full(count, 1e30), active.copy()
    for ray in active:
        gap[ray] = max(rays[Z, ray] - bilinear(z, row0[ray], column0[ray]), 1e-9)
    left = len(seeking)
    for _ in range(40):
        kept = 0
        for ray in seeking[:left]:
            there = here[ray] + gap[ray] / rate[ray]
            there = there if low[ray] <= there <= high[ray] else (low[ray] + high[ray]) / 2
            height = bilinear(z, row0[ray] + there * down[ray], column0[ray] + there * across[ray])
            after = rays[Z, ray] + there * rays[PZ, ray] - height
            secant = (gap[ray] - after) / (there - here[ray] + 1e-30)
            here[ray], gap[ray], rate[ray] = there, after, max(secant, -0.2 * rays[PZ, ray])
            low[ray] = there if after > 0 else low[ray]
            high[ray] = high[ray] if after > 0 else there
            seeking[kept] = ray
            kept += abs(after) > 4e-3
        left = kept
    gap[seeking[:left]] = 0

    rows, columns, span = z.shape[0] - 1.0, z.shape[1] - 1.0, max(blur * scale, 0.5)
    slope_x, slope_y = low, high
    for ray in active:
        here[ray] = max(here[ray] + gap[ray] / rate[ray], 0.0)
        row, column = row0[ray] + here[ray] * down[ray], column0[ray] + here[ray] * across[ray]
        slope_x[ray] = slope_y[ray] = 0.0
        if 0 <= column <= columns:
            first, last = max(column - span, 0.0), min(column + span, columns)
            slope_x[ray] = (bilinear(z, row, last) - bilinear(z, row, first)) / (last - first)
        if 0 <= row <= rows:
            first, last = max(row - span, 0.0), min(row + span, rows)
            slope_y[ray] = (bilinear(z, last, column) - bilinear(z, first, column)) / (last - first)
        on_map = -0.5 < row < rows + 0.5 and -0.5 < column < columns + 0.5
        if not (on_map and valid[int(row + 0.5), int(column + 0.5)]):
            rays[KNOWN, ray] = 0
    for ray in active:
        advance(rays, ray, here[ray], below)
        refract(rays, ray, slope_x[ray] * scale, slope_y[ray] * scale, -1.0, below, above)


@kernel
def _fine_relief(
    z: NDArray, placing: tuple[float, float, float], rays: NDArray, scales: NDArray
) -> NDArray:
    """∇⁴z at each ray, by differences ``scales`` µm apart: about the relief finer than that."""
    out = np.zeros(scales.size)
    for n in range(scales.size):
        i, j = placing[1] + rays[Y, n] * placing[0], placing[2] + rays[X, n] * placing[0]
        r = scales[n] * placing[0]
        if min(i, j, z.shape[0] - 1 - i, z.shape[1] - 1 - j) >= 2 * r:
            out[n] = bilinear(z, i, j)
            for a, b in ((r, 0.0), (0.0, r), (-r, 0.0), (0.0, -r)):
                out[n] += 0.05 * bilinear(z, i + 2 * a, j + 2 * b) - 0.4 * bilinear(z, i + a, j + b)
                out[n] += 0.1 * bilinear(z, i + a + b, j + b - a)
    return out


def _unit(vectors: NDArray) -> NDArray:
    return vectors / np.sqrt(np.sum(vectors**2, axis=0) + 1e-30)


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
            return np.zeros(start.shape[1], bool)
        along = np.array([0.02, 0.06, 0.15, 0.3, 0.6])[:, None, None]
        x, y, z = (start[:3] + along * (end[:3] - start[:3])).swapaxes(0, 1)
        return (z > height_at(self.maps[medium], x, y) + 0.01).any(axis=0)

    def diffraction(self, rays: NDArray, mesh: float, plane: float | None) -> float:
        """Relief finer than a Fresnel zone or than the mesh is what rays get wrong."""
        rays, hits, strays = rays.copy(), [], np.zeros(rays.shape[1], bool)
        for face in reversed(range(self._above)):
            before = rays.copy()
            self._cross(rays, face, 0.5)
            strays |= self._strays(before, rays, face + 1)
            hits.append((self.maps[face], rays.copy(), before[PX : PZ + 1]))
        beyond = rays.copy()
        beyond[:3] += 30 * rays[PX : PZ + 1]
        strays |= self._strays(rays, beyond, 0)

        variance = strays * 0.5
        for heights, at, arriving in hits:
            leaving = at[PX : PZ + 1]
            kick = leaving - arriving
            # The kick is along the normal. A ray that meets the face aslant covers more of it.
            cosines = [abs(np.sum(_unit(p) * _unit(kick), 0)) for p in (arriving, leaving)]
            slant = np.maximum(np.minimum(*cosines), 0.25)
            distance = at[REDUCED]
            if plane is not None:
                whole = rays[REDUCED] + (plane - rays[Z]) / np.minimum(rays[PZ], -1e-3)
                distance = distance * abs(whole - distance) / np.maximum(whole, 1e-3)
            scales = np.maximum(1.26 * np.sqrt(distance / self.optics.k0) / slant, 0.9 * mesh)
            relief = _fine_relief(heights.z, _placing(heights), at, scales)
            variance += np.minimum((self.optics.k0 * kick[2] * relief) ** 2, 1)
        return float(np.mean(variance * rays[KNOWN]))

    def heights(self, face: int, x: NDArray, y: NDArray) -> NDArray:
        heights = self.maps[face]
        return resampled(heights.z, heights.pitch, x - heights.origin[0], y - heights.origin[1])
