"""A refractive index that is known layer by layer: its light cone, and its slabs for `wpm`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .._cone import Cone, footprint
from .._pupil import focal_shift_ratio
from .._values import Optics, Point
from .._wavefront import LARGEST_PUPIL, Wavefront, warn_if_too_steep
from .beam import Aperture, Source, run_of
from .rays import upper
from .wpm import Slab, carry, group_bins, thickest_slab

# Indices that differ by less are one medium.
SAME = 1e-6
# The error in the phase (rad) that too few reference indices may cause, and the most of them.
REFERENCE_BUDGET = 0.1
MOST_REFERENCES = 8
# Gradients are differences over this many µm either way.
SPAN = 0.75

IndexAt = Callable[[NDArray, NDArray, NDArray], NDArray]


def require_indices(low: float, high: float, optics: Optics) -> None:
    if not min(optics.numerical_aperture, 0.99) < low <= high < 5:
        raise InputError(
            f"The volume holds values from {low:g} to {high:g}. It must hold the refractive index "
            "itself (such as 1.33), without NaN; add the medium's index to a difference map."
        )


@dataclass(frozen=True)
class Voxels:
    """Layers between ``edges`` of z, with immersion medium above them and sample below."""

    edges: NDArray
    target: Point
    optics: Optics
    #: The index at points.
    index_at: IndexAt
    #: A layer's index on two axes, ``[y, x]``.
    layer: Callable[[int, NDArray, NDArray], NDArray]
    #: A layer's lowest and highest index within so many µm of the target, along x and y.
    extremes: Callable[[int, float], tuple[float, float]]

    def _along_rays(self, layers: slice, dx: float = 0.0, dy: float = 0.0) -> NDArray:
        """The index where straight rays leave each of these layers, as ``[layer, ray]``."""
        tops, bottoms = self.edges[:-1][layers, None], self.edges[1:][layers, None]
        points = footprint(self.target, self.target[2] - tops, self.optics)
        return self.index_at(points.real + dx, points.imag + dy, (tops + bottoms) / 2)

    def _chunks(self) -> Iterator[slice]:
        return (slice(start, start + 64) for start in range(0, len(self.edges) - 1, 64))

    def cone(self, missing: float = 0.0, refusal: str = "") -> Cone:
        optics, top, z = self.optics, float(self.edges[0]), self.target[2]
        travel = max(z - self.edges[-1], 0) * float(focal_shift_ratio(optics, optics.n_sample))
        for layers in self._chunks():
            values = self._along_rays(layers)
            require_indices(values.min(), values.max(), optics)
            ratios = focal_shift_ratio(optics, values.mean(axis=1, dtype=float))
            travel += ratios @ np.diff(self.edges)[layers]
        here = float(self.index_at(*np.array(self.target)))
        require_indices(here, here, optics)
        radius = float(abs(footprint((0, 0, 0), z - top, optics)[-1]))
        ratio = float(focal_shift_ratio(optics, here))
        return Cone(top, float(top + travel), radius, missing, ratio, refusal)

    def _gradients(self) -> tuple[NDArray, NDArray, float]:
        """Each layer's mean index and mean |∇n|²; and how far most rays are turned, as an NA."""
        means, squares, turn = [], [], np.zeros(1, complex)
        for layers in self._chunks():
            east, west, south, north = (
                self._along_rays(layers, *offset)
                for offset in ((SPAN, 0), (-SPAN, 0), (0, SPAN), (0, -SPAN))
            )
            gradient = (east - west + 1j * (south - north)) / (2 * SPAN)
            turn = turn + np.diff(self.edges)[layers] @ gradient
            means.append(east.mean(axis=1))
            squares.append(np.mean(abs(gradient) ** 2, axis=1))
        return np.concatenate(means), np.concatenate(squares), 1.2 * upper(abs(turn), 0.9)

    def _blur(self, means: NDArray, nominal_z: float) -> float:
        """How far from the target flat layers of these indices spread the focus, µm."""
        optics, z = self.optics, self.target[2]
        indices = np.append(means, [optics.n_sample, optics.n_immersion])
        lengths = np.append(np.diff(self.edges), [z - self.edges[-1], self.edges[0] - nominal_z])
        indices, lengths = indices[lengths != 0], lengths[lengths != 0]
        # Rings of equal area, over the light that enters every layer.
        rim = indices.min(initial=optics.numerical_aperture)
        apertures = rim * np.sqrt((np.arange(200)[:, None] + 0.5) / 200)
        offsets = abs((apertures / np.sqrt(indices**2 - apertures**2)) @ lengths)
        most = LARGEST_PUPIL / 4 * optics.wavelength / optics.numerical_aperture
        warn_if_too_steep(float(np.mean(offsets > most)), self.target)
        return min(upper(offsets, 0.995), most)

    def wavefront(self, cone: Cone) -> Wavefront:
        optics, (x, y, z), widths = self.optics, self.target, np.diff(self.edges)
        means, squares, deflection = self._gradients()
        require_indices(means.min(), means.max(), optics)
        structure = np.average(self.edges[:-1], weights=squares * widths + 1e-30)
        aperture = Aperture.around(deflection, (z - structure) / optics.n_sample, optics)
        wide = (optics.numerical_aperture + 3 * aperture.whole) / 4
        below = z - float(self.edges[-1])
        runs = widths * [run_of(wide, float(n)) for n in means]
        radii = below * run_of(wide, optics.n_sample) + np.cumsum(runs[::-1])[::-1]
        ranges = np.array([self.extremes(n, max(r + 5, 24)) for n, r in enumerate(radii)])
        require_indices(ranges.min(), ranges.max(), optics)
        mixed = ranges[:, 1] - ranges[:, 0] >= SAME
        # The grid holds the light where it meets structure, and the focus that it ends in.
        radius = max(radii[mixed].max(initial=0), 1.2 * self._blur(means, cone.nominal_z))
        beam = Source.holding(radius, aperture, z - self.edges[0], optics)

        # Thick layers are crossed in parts.
        thickest = thickest_slab(ranges.min(), ranges.max(), optics)
        parts = np.where(mixed, np.ceil(widths / min(thickest, 1.0) - 1e-6), 1).astype(int)
        layer_of = np.repeat(np.arange(len(widths)), parts)
        edges = self.edges[0] + np.append(0, np.cumsum((widths / parts)[layer_of]))
        steepness = (squares * widths)[layer_of]
        allowed = REFERENCE_BUDGET / max(widths @ mixed, 1.0)

        def slabs() -> Iterator[Slab]:
            yield Slab(below, [optics.n_sample])
            for first, last in group_bins(edges, steepness, mixed[layer_of], thickest, optics):
                dz, layers = edges[last] - edges[first], layer_of[first:last]
                if not mixed[layers[0]]:
                    yield Slab(dz, [ranges[layers[0], 0]])
                    continue
                n = np.zeros((beam.size, beam.size), np.float32)
                for layer in np.unique(layers):
                    values = self.layer(layer, x + beam.axis, y + beam.axis)
                    values *= float(np.diff(edges[first : last + 1])[layers == layer].sum() / dz)
                    n += values
                low, high = ranges[layers].min(), ranges[layers].max()
                near = np.flatnonzero(abs(beam.axis) <= radii[layers[0]] + 5)
                near = near[:: max(len(near) // 48, 1)]
                lit = np.clip(n[np.ix_(near, near)].ravel(), low, high)
                yield Slab(
                    dz, _references(lit, low, high, allowed, optics), np.nan_to_num(n, False)
                )

        return carry(beam, slabs(), self.target, cone)


def _references(n: NDArray, low: float, high: float, allowed: float, optics: Optics) -> list[float]:
    """Enough indices that kz, interpolated between them, is right to ``allowed`` rad/µm."""

    def kz(index: NDArray) -> NDArray:
        aperture = min(0.85 * optics.numerical_aperture, 0.9 * low)
        return optics.k0 * np.sqrt(index.astype(float) ** 2 - aperture**2)

    n, references = np.sort(n), [float(low), float(high)]
    while len(references) < MOST_REFERENCES:
        errors = np.cumsum(abs(kz(n) - np.interp(n, references, kz(np.array(references)))))
        if not errors[-1] > allowed * len(n):
            break
        added = float(n[np.searchsorted(errors, errors[-1] / 2)])
        if min(abs(added - reference) for reference in references) < 10 * SAME:
            break
        references = sorted([*references, added])
    return references


def layer_edges(top: float, step: float, count: float, z: float) -> NDArray:
    """Of the layers above ``z``, the last of which ends there at the latest."""
    needed = min(count, max(math.ceil((z - top) / step), 0))
    return np.minimum(top + step * np.arange(needed + 1), max(z, top))


def sampled(index_at: IndexAt, top: float, target: Point, optics: Optics) -> Voxels:
    """Layers of 1 µm, from the index at points; a face between two points is found to 1/16 µm."""
    if target[2] - top > 1e4:
        raise InputError(f"A target {target[2] - top:.0f} µm deep is past the limit of 10,000 µm.")
    edges = layer_edges(top, 1.0, math.inf, target[2])

    def at(x: NDArray, y: NDArray, z: NDArray) -> NDArray:
        return np.array(np.broadcast_arrays(index_at(x, y, z), x, y, z)[0], np.float32)

    def mean_between(x: NDArray, y: NDArray, high: NDArray, low: NDArray) -> NDArray:
        n = at(x, y, high + 0.01 * (low - high))
        cut = n != at(x, y, low - 0.01 * (low - high))
        x, y, high, low = (np.broadcast_to(part, n.shape)[cut] for part in (x, y, high, low))
        n[cut] = sum(at(x, y, high + (low - high) * (k + 0.5) / 16) for k in range(16)) / 16
        return n

    def layer_mean_at(x: NDArray, y: NDArray, z: NDArray) -> NDArray:
        high = top + np.floor(z - top - 1e-9)
        return mean_between(x, y, high, np.minimum(high + 1, target[2]))

    def layer(number: int, x: NDArray, y: NDArray) -> NDArray:
        return mean_between(x, y[:, None], edges[number], edges[number + 1])

    def extremes(number: int, reach: float) -> tuple[float, float]:
        axis = np.linspace(-reach, reach, min(math.ceil(2 * reach), 256))
        values = layer(number, target[0] + axis, target[1] + axis)
        return float(values.min()), float(values.max())

    return Voxels(edges, target, optics, layer_mean_at, layer, extremes)
