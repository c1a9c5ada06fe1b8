"""Media with sharp faces, cut into slabs for `wpm`."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .._compute import f32, kernel, over_rows
from .beam import Aperture, Source, run_of
from .rays import Geometry, Scout, Z, on_plane, upper
from .wpm import Slab, group_bins, thickest_slab

BIN = 0.05
PROBES = 128
STEEPEST = 2.0


@kernel
def _fill(
    first: int, last: int, n: NDArray, heights: NDArray, slab: NDArray, step: float, most: NDArray
) -> None:
    """Add an index step for the share of the slab below a face, which is ``most`` at most."""
    bottom, scale, rise = f32(slab[1]), f32(1 / (slab[1] - slab[0])), f32(step)
    for i in range(first, last):
        index, height, limit = n[i], heights[i], most[i]
        for j in range(index.size):
            limit[j] = min(max((bottom - height[j]) * scale, f32(0)), limit[j])
            index[j] += rise * limit[j]


def mean_index(heights: list[NDArray], indices: list[float], top: float, bottom: float) -> NDArray:
    """Through a slab in which these faces part these media."""
    n, most = np.full(heights[0].shape, indices[0], f32), np.ones(heights[0].shape, f32)
    for face, step in zip(heights, np.diff(indices), strict=True):
        over_rows(_fill, len(n), n, face, np.array([top, bottom]), step, most)
    return n


def _radius(geometry: Geometry, rays: Scout, aperture: Aperture, top: float) -> float:
    """How far from the target the light that matters has spread at z = ``top``, µm."""
    x, y, _ = on_plane(rays.end, top, geometry)
    optics, n = geometry.optics, geometry.index
    pupil = optics.numerical_aperture
    spare = run_of((pupil + aperture.whole) / 2, n) - run_of(pupil, n)
    flat = (geometry.target[2] - top) * run_of(aperture.whole, min(geometry.indices))
    return min(upper(np.maximum(abs(x), abs(y)), 0.995) + spare * rays.distance * n, flat)


def _probe(geometry: Geometry, face: int, radius: float) -> tuple[NDArray, NDArray]:
    """A face's z and its squared slope, at points that fill a disc about the target."""
    axis = np.linspace(-radius, radius, PROBES)
    x, y = geometry.target[0] + axis, geometry.target[1] + axis
    z, inside = geometry.heights(face, x, y), np.hypot(axis, axis[:, None]) <= radius
    rises = geometry.heights(face, x + 0.5, y) - z, geometry.heights(face, x, y + 0.5) - z
    return z[inside], np.minimum((rises[0] ** 2 + rises[1] ** 2)[inside] / 0.25, STEEPEST**2)


def face_slabs(
    geometry: Geometry, rays: Scout, aperture: Aperture
) -> tuple[Source, Iterator[Slab]]:
    optics, indices, target = geometry.optics, geometry.indices, geometry.target
    top = min(float(rays.end[Z].min()), target[2])
    radius = max(_radius(geometry, rays, aperture, top), 19)
    probes = [_probe(geometry, face, radius) for face in range(len(indices) - 1)]
    # A face may rise higher beside the cone; only what the rays come near is kept of that.
    top = min(max(float(probes[0][0].min()), top - 0.1 * (target[2] - top) - 5), target[2])
    # Steep walls between very different media scatter widely, which a coarse grid would alias.
    walls = np.diff(indices) ** 2 * [np.mean(slopes > 1) for _, slopes in probes]
    beam = Source.holding(radius, aperture, target[2] - top, optics, min(70 * walls.max(), 0.6))

    spans = [np.clip([z.min(), z.max()], top, target[2]).tolist() for z, _ in probes]
    bins = [np.linspace(a, b, math.ceil((b - a - 1e-4) / BIN) + 1) for a, b in spans]
    edges = np.unique(np.round(np.concatenate([[top, target[2]], *bins]), 4))
    middles = (edges[:-1] + edges[1:]) / 2
    steepness, mixed = np.zeros(len(middles)), np.zeros(len(middles), bool)
    for (z, slopes), (a, b), step in zip(probes, spans, np.diff(indices), strict=True):
        within = (a < middles) & (middles < b)
        if step and within.any():
            count = min(math.ceil((b - a) / 0.5), 64)
            density, where = np.histogram(z, count, (a, b), weights=slopes)
            density = density * step**2 * count / (b - a) / len(z)
            steepness += within * np.interp(middles, (where[:-1] + where[1:]) / 2, density)
            mixed |= within
    thickest = thickest_slab(min(indices), max(indices), optics)

    def slabs() -> Iterator[Slab]:
        maps: dict[int, NDArray] = {}
        x, y = target[0] + beam.axis, target[1] + beam.axis
        for first, last in group_bins(edges, steepness, mixed, thickest, optics):
            high, low = float(edges[first]), float(edges[last])
            cut = [n for n, (a, b) in enumerate(spans) if a < low - 2e-4 and b > high + 2e-4]
            media = list(indices[cut[0] : cut[-1] + 2]) if cut else []
            if len(set(media)) < 2:
                above = sum(b <= high + 2e-4 for _, b in spans)
                yield Slab(low - high, media[:1] or [indices[above]])
                continue
            faces = range(cut[0], cut[-1] + 1)
            maps = {n: maps[n] if n in maps else geometry.heights(n, x, y) for n in faces}
            index = mean_index(list(maps.values()), media, high, low)
            yield Slab(low - high, sorted(set(media)), index)

    return beam, slabs()
