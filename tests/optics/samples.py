"""Samples that several tests share."""

from dataclasses import dataclass, replace

import numpy as np

from mbws_bluesky.optics import IndexVolume, Interface, Layers, Model
from mbws_bluesky.simulation import rough_surface


def axis(width, pitch):
    count = round(width / pitch)
    return (np.arange(count) - (count - 1) / 2) * pitch


def plane(z, slope_x=0.0, slope_y=0.0, width=1000, pitch=4.0):
    x = axis(width, pitch)
    return Interface(z + slope_x * x + slope_y * x[:, None], pitch)


def rough(z, rms, length, seed=0, width=260, pitch=1.0):
    surface = rough_surface(rms, length, width=width, pitch=pitch, seed=seed)
    return surface.shifted(0, 0, z - surface.mean_z)


def dome(top, radius, *, tube=False, pitch=1.0):
    """The upper half of a sphere, or of a tube along y, on a flat skirt."""
    x = axis(max(2.4 * radius, 160), pitch)
    squared = x**2 + (0 if tube else 1) * x[:, None] ** 2
    return Interface(top + radius - np.sqrt(np.maximum(radius**2 - squared, 0)), pitch)


def skull(length=10, width=260):
    """30 µm of bone whose faces are 1 µm rms rough."""
    return Layers([rough(20, 1, length, 1, width), rough(50, 1, length, 2, width)], [1.55])


def as_volume(layers, optics, top, count, z_step=1.0):
    """A cut voxel holds the media's weighted mean."""
    bottoms = top + z_step * np.arange(1, count + 1, dtype=np.float32)[:, None, None]
    steps = np.diff([optics.n_immersion, *layers.indices, optics.n_sample]).tolist()
    shares = (np.clip((bottoms - face.z) / z_step, 0, 1) for face in layers.interfaces)
    n = optics.n_immersion + sum(step * share for step, share in zip(steps, shares, strict=True))
    return IndexVolume(n, layers.interfaces[0].pitch, z_step, top)


@dataclass(frozen=True)
class Ramp(Model):
    """A model as a user would write it."""

    kind = "ramp"
    z: float
    slope: float
    x: float = 0.0

    @property
    def surface_z(self):
        return self.z

    @property
    def top_z(self):
        return self.z - 9

    def shifted(self, dx, dy, dz):
        return replace(self, x=self.x + dx, z=self.z + dz)

    def index_at(self, x, y, z, optics):
        surface = self.z + np.clip(self.slope * (x - self.x), -8, 8)
        return np.where(z > surface, optics.n_sample, optics.n_immersion)
