"""Where a target's light cone meets the model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ._layers import layers_above, require_indices
from ._pupil import focal_shift_ratio
from ._values import IndexVolume, Interface, Model, Optics, Point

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


def _footprint(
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


def _through_interface(interface: Interface, target: Point, optics: Optics) -> Cone:
    z, pitch = interface.z, interface.pitch
    entry_z, means = target[2], []
    for _ in range(3):  # a cone of no width first, which finds the surface above the target
        i, j, on_map, radius = _footprint(z.shape, pitch, target, target[2] - entry_z, optics)
        entry_z = float(z[i, j].mean(dtype=float))
        means.append(entry_z)
    entry_z = min(entry_z, target[2])
    nominal_z = entry_z + (target[2] - entry_z) * float(focal_shift_ratio(optics, optics.n_sample))

    span = max(1, round(2 / pitch))
    down, right = np.minimum(i + span, z.shape[0] - 1), np.minimum(j + span, z.shape[1] - 1)
    rise = np.concatenate([z[down, j] - z[i, j], z[i, right] - z[i, j]])
    slope = float(np.sqrt(np.mean(rise**2))) / (span * pitch)
    missing = 1 - float(np.mean(on_map & interface.valid[i, j]))
    return Cone(means[0], entry_z, nominal_z, radius, missing, slope)


def _through_volume(volume: IndexVolume, target: Point, optics: Optics) -> Cone:
    shape, depth = volume.n.shape[1:], target[2] - volume.top
    _, _, on_map, radius = _footprint(shape, volume.pitch, target, depth, optics)
    travel, below = 0.0, max(depth - len(volume.n) * volume.z_step, 0.0)
    travel += below * float(focal_shift_ratio(optics, optics.n_sample))
    for layer, thickness in layers_above(volume, target[2]):
        below += thickness
        i, j, _, _ = _footprint(shape, volume.pitch, target, below, optics)
        values = layer[i, j]
        require_indices(values.min(), values.max(), optics)
        travel += thickness * float(focal_shift_ratio(optics, values.mean(dtype=float)))
    return Cone(volume.top, volume.top, volume.top + travel, radius, 1 - float(on_map.mean()), 0.0)


def light_cone(model: Model, target: Point, optics: Optics) -> Cone:
    if isinstance(model, Interface):
        return _through_interface(model, target, optics)
    return _through_volume(model, target, optics)
