"""From the edges in single columns to a face, and to where that face can be trusted."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._stack import Stack
from .columns import Edges, Feature, find_edges
from .smoothing import enclosed, from_nearest, local_quadratic, slope_of

#: The largest standard error of a valid height, µm.
TOLERANCE = 0.2
STEEPEST = 2.0
#: A stain with a larger share of holes is patchy.
FEWEST_HOLES = 0.01
#: An island of fewer columns, or a narrower one, may be a speck of dirt or chance: pixels, µm².
_SMALLEST_ISLAND, _SMALLEST_AREA = 150, 200.0
#: Towards an envelope, in µm: the windows' σ, and how far below a fit an edge still counts.
_WINDOWS, _DEPTHS = (12, 8, 5.5, 4), (5, 2.5, 1.4, 0.8, 0.5)


class Face(NamedTuple):
    """A height for each of a stack's columns."""

    height: NDArray
    valid: NDArray


def is_patchy(edges: Edges) -> bool:
    found = np.isfinite(edges.z)
    if not found.any():
        return False
    # Faint edges lie on a body's outline, where it soon ends again.
    strong = found & (edges.strength >= 0.6 * np.median(edges.strength[found]))
    return bool(edges.holes[strong].mean() > FEWEST_HOLES)


def _local_mean(values: NDArray, weights: NDArray, sigma: float) -> NDArray:
    total, weight = (
        ndimage.gaussian_filter(layer.astype(np.float32), sigma, truncate=3)
        for layer in (values * weights, weights)
    )
    return total / np.maximum(weight, 1e-6)


def _refit(z: NDArray, height: NDArray, weights: NDArray, sigma: float) -> tuple[NDArray, NDArray]:
    """The fit to ``z``, which falls back on ``height`` where there are no weights."""
    base = ndimage.gaussian_filter(height, sigma, mode="nearest", truncate=3)
    change, variance = local_quadratic(z - base, weights, sigma)
    return base + change, variance


def _through_all(z: NDArray, found: NDArray, pitch: float) -> tuple[NDArray, NDArray, float]:
    """For an even stain: the height, the edges that lie on it, and the window that suits them."""
    height = ndimage.median_filter(z, 5, mode="nearest")
    sigma = max(1.5, 1.5 / pitch)
    for _ in range(3):
        miss = np.abs(z - height) / np.hypot(1, np.minimum(slope_of(height, pitch), STEEPEST))
        scatter = 1.48 * float(np.median(miss[found]))
        on_face = found & (miss < np.clip(3.5 * scatter, 0.4, 2.0))
        sigma = max(sigma, min(12 * scatter, 4 / pitch))
        height, _ = _refit(z, height, on_face * 1.0, sigma)
    return height, on_face, sigma


def _in_facets(weights: NDArray, pitch: float) -> NDArray:
    """Favour whole patches of edges over the lines along which a fit cuts through cells."""
    return weights * ndimage.gaussian_filter(weights, max(1.2 / pitch, 0.8), truncate=2.5) ** 2


def _over_all(z: NDArray, found: NDArray, pitch: float) -> tuple[NDArray, NDArray, float]:
    """The same for a patchy stain. Edges lie on the face or below it, so it is their envelope.

    Of the fits that touch the most edges, that with the narrowest window to span the gaps between
    cells wins. A narrower one would sag into them.
    """
    height, _ = _refit(z, z, found * 1.0, max(_WINDOWS[0] / pitch, 2))
    fits: list[tuple[NDArray, NDArray, float]] = []
    for window in _WINDOWS:
        sigma, base = max(window / pitch, 1.5), height
        for depth in _DEPTHS[2 if fits else 0 :]:
            miss = (z - height) / depth
            weights = np.where(miss > 0, np.exp(-0.5 * miss**2), 1 / (1 + (miss / 4) ** 4))
            change, _ = local_quadratic(z - base, _in_facets(weights * found, pitch), sigma, 3e-3)
            height = base + change
        for _ in range(2):
            on_face = found & (np.abs(z - height) < 0.5)
            change, _ = local_quadratic(z - base, _in_facets(on_face * 1.0, pitch), sigma, 3e-3)
            height = base + change
        fits.append((height, on_face, sigma))
    most = max(on_face.sum() for _, on_face, _ in fits)
    if not most:
        return fits[0]
    fits = [fit for fit in fits if fit[1].sum() >= 0.94 * most]
    gaps = ndimage.distance_transform_edt(_in_facets(fits[0][1] * 1.0, pitch) < 0.2)
    widest = np.percentile(gaps[ndimage.binary_erosion(enclosed(found, 2)) | fits[0][1]], 97)
    return [fits[0], *(fit for fit in fits if fit[2] > widest)][-1]


def _without_islands(valid: NDArray, pitch: float, blur: float) -> NDArray:
    labels, _ = ndimage.label(valid)
    least = min(max(_SMALLEST_ISLAND * blur**2, _SMALLEST_AREA / pitch**2), valid.size / 2)
    sizes = np.bincount(labels[valid], minlength=1)
    return valid & (sizes >= max(least, 0.02 * sizes.max()))[labels]


def _on_cut_cells(
    valid: NDArray, miss: NDArray, found: NDArray, sigma: float, pitch: float
) -> NDArray:
    """Where a fit rests on cells that the face cuts. Those crowd onto it; deeper ones do not."""
    near, touching = found & (miss < 1.8), found & (np.abs(miss) < 0.4)
    facets = _in_facets(touching * 1.0, pitch)
    valid = valid & (_local_mean(touching, near, max(8 / pitch, 4)) > 0.5)
    valid &= enclosed(facets > 0.15, round(2 * sigma))
    if not valid.any() or touching[valid].sum() < 0.66 * near[valid].sum():
        return np.zeros_like(valid)
    support = ndimage.gaussian_filter(facets, max(sigma, 5 / pitch), truncate=3)
    valid &= support > 0.25 * np.median(support[valid])
    # The fit bends well before it fails, and a narrow strip may rest on one deep cell.
    solid = ndimage.minimum_filter(valid, 2 * round(5 / pitch) + 1)
    return ndimage.maximum_filter(solid, 2 * round(4 / pitch) + 1)


def _bridged(z: NDArray, found: NDArray, face: Face, sigma: float, pitch: float) -> Face:
    """Fit again without the edges in wide gaps, and trust the gaps where two windows agree."""
    rests = _in_facets((found & face.valid & (np.abs(z - face.height) < 0.5)) * 1.0, pitch)
    start = from_nearest(face.height, face.valid)
    stiff, _ = _refit(z, start, rests, 1.6 * sigma)
    change, variance = local_quadratic(z - stiff, rests, 1.1 * sigma, 3e-3)
    height = stiff + change
    spanned = (np.abs(change) < 0.35) & (variance < 0.25 * pitch**2)
    # A corner of the frame is no gap: there the fit has support on one side only.
    reach = round(3 * sigma)
    spanned &= enclosed(np.pad(face.valid, reach), reach)[reach:-reach, reach:-reach]
    spanned &= enclosed(found, round(sigma))
    spanned &= _local_mean(z - height < -0.8, found, 2 / pitch + 1) < 0.15
    share = ndimage.gaussian_filter(face.valid * 1.0, 1.5)
    return Face(share * face.height + (1 - share) * height, face.valid | spanned)


def _face(edges: Edges, pitch: float, blur: float, patchy: bool) -> Face:
    reach = 2 * round(blur * max(1.5, 1.5 / pitch)) + 1
    # Smoothing lends a faint copy of each edge to the columns beside it.
    found = np.isfinite(edges.z)
    found &= edges.strength > 0.4 * ndimage.maximum_filter(edges.strength * found, reach)
    if not found.any():
        return Face(np.zeros(found.shape), found)
    z = from_nearest(edges.z, found).astype(float)
    height, on_face, sigma = (_over_all if patchy else _through_all)(z, found, pitch)

    miss, steepest = z - height, STEEPEST * (0.7 if patchy else 1)
    finer, variance = local_quadratic(miss, on_face * 1.0, 0.7 * sigma)
    # Neighbouring columns share their noise, over about this many of them.
    shared = 4 * np.pi * (blur * max(0.7 / pitch, 0.5)) ** 2
    spread = np.maximum(_local_mean(miss**2, on_face, 2 * sigma), 0.01)
    valid = (spread * variance * shared < 2 * TOLERANCE**2) & (np.abs(finer) < 2 * TOLERANCE)
    valid &= enclosed(on_face, round(2 * sigma))
    valid &= _local_mean(np.isfinite(edges.z), edges.strength, 2 * sigma) > 0.35
    unclipped = _local_mean(edges.at_ceiling, found, 2 * sigma) < 0.3
    valid &= unclipped & (slope_of(height, pitch) < steepest)
    if patchy:
        valid = _on_cut_cells(valid, miss, found, sigma, pitch)
    else:
        valid &= _local_mean(on_face, found, 2 * sigma) > 0.6
    valid = _without_islands(valid, pitch, blur)
    # Among many failures, a few successes are luck.
    if edges.strength[valid & found].sum() < 0.3 * edges.strength[found].sum():
        return Face(height, np.zeros_like(valid))
    if patchy:
        height, bridged = _bridged(z, found, Face(height, valid), sigma, pitch)
        valid = _without_islands(
            bridged & unclipped & (slope_of(height, pitch) < steepest), pitch, blur
        )
    beside = ndimage.distance_transform_edt(~valid) < 2 * sigma
    kept = valid | beside & enclosed(found, round(2 * sigma))
    beyond = ndimage.gaussian_filter(from_nearest(height, kept), 1.0, mode="nearest")
    return Face(np.where(kept, height, beyond), valid)


def find_face(stack: Stack, feature: Feature, *, upwards: bool = False) -> Face:
    """The first face down the stack, or up it. It is valid nowhere if there is none."""
    sign, faces, patchy = -1 if upwards else 1, [], False
    for blur in (1, 2):
        edges = find_edges(stack, feature, blur=blur, upwards=upwards)
        patchy |= is_patchy(edges)  # more blur may hide the holes
        height, valid = _face(edges._replace(z=sign * edges.z), stack.pitch, blur, patchy)
        faces.append(Face(sign * height, valid))
        if edges.strength[valid].sum() > 0.7 * edges.strength.sum() > 0:
            break
    return max(faces, key=lambda face: face.valid.sum())
