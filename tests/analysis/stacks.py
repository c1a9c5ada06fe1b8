"""Survey stacks of known samples, drawn with none of the package's code."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mbws_bluesky.analysis import Stack, reconstruct_interface


@dataclass
class Scope:
    """A microscope and its settings. Lengths are µm, and the PSF's are Gaussian σ."""

    pixels: int = 96
    pitch: float = 1.0
    step: float = 1.0
    depth: float = 60.0
    axial: float = 0.8
    lateral: float = 0.25
    photons: float = 30.0
    background: float = 0.3
    attenuation: float = 150.0
    vignetting: float = 0.3
    ceiling: float = np.inf
    seed: int = 0

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.x = (np.arange(self.pixels) - (self.pixels - 1) / 2) * self.pitch
        self.y = self.x[:, None]
        self.z = np.arange(0, self.depth, self.step)
        # The sample is drawn in thinner slices than the frames are apart.
        self._slices = int(np.ceil(self.step / 0.5))
        self._dz = self.step / self._slices
        self._fine = np.arange(len(self.z) * self._slices, dtype="f4")[:, None, None] * self._dz
        self._voxel = np.array([self._dz, self.pitch, self.pitch])

    def rough(self, rms=2.5, length=30.0, mean=25.0):
        noise = self.rng.standard_normal((self.pixels, self.pixels))
        height = ndimage.gaussian_filter(noise, length / 2 / self.pitch, mode="wrap")
        return mean + (height - height.mean()) * rms / height.std()

    def ball(self, radius, top=8.0, at=(0, 0), along=None):
        """The upper and lower face of a sphere, or of a cylinder at ``along`` degrees from x."""
        x, y = self.x - at[0], self.y - at[1]
        if along is None:
            aside = np.hypot(x, y)
        else:
            aside = y * np.cos(np.radians(along)) - x * np.sin(np.radians(along))
        half = np.sqrt(np.where(np.abs(aside) < radius, radius**2 - aside**2, np.nan))
        return top + radius - half, top + radius + half

    def under(self, face):
        """The share of each voxel that lies under a face, which is NaN where there is none."""
        face = np.nan_to_num(face, nan=1e6).astype("f4")
        return np.clip((self._fine - face) / self._dz + 0.5, 0, 1)

    def stain(self, top, bottom=None):
        fading = np.exp(-np.maximum(self._fine - np.nan_to_num(top), 0) / self.attenuation)
        return (self.under(top) - (0 if bottom is None else self.under(bottom))) * fading

    def sheet(self, face):
        return (self.under(face - 0.3) - self.under(face + 0.3)) * 4 * self.axial

    def blobs(self, fill, size=4.0):
        """Shapeless cells, about ``size`` across."""
        noise = self.rng.standard_normal((len(self._fine), self.pixels, self.pixels), "f4")
        field = ndimage.gaussian_filter(noise, size / 2.5 / self._voxel, mode="wrap", truncate=3)
        return field > np.quantile(field[::3, ::3, ::3], 1 - fill)

    def cells(self, fill, size=6.0, whole_under=None):
        """Round cells of unequal brightness; with ``whole_under``, none that the face would cut."""
        shape = np.array([len(self._fine), self.pixels, self.pixels])
        count = round(-np.log(1 - fill) * np.prod(shape * self._voxel) / (np.pi / 6 * size**3))
        centres = self.rng.integers(0, shape, (count, 3))
        if whole_under is not None:
            clear = centres[:, 0] * self._dz - whole_under[centres[:, 1], centres[:, 2]]
            centres = centres[clear > size / 2]
        seeds = np.zeros(shape, "f4")
        seeds[tuple(centres.T)] = self.rng.uniform(0.6, 1.4, len(centres))
        distance, nearest = ndimage.distance_transform_edt(
            seeds == 0, self._voxel, return_indices=True
        )
        return seeds[tuple(nearest)] * (distance < size / 2)

    def specks(self, density=1e-4, brightness=10.0):
        shape = len(self._fine), self.pixels, self.pixels
        points = self.rng.random(shape, "f4") < density * self._voxel.prod()
        return points * np.float32(brightness * 2 / self._voxel.prod())

    def image(self, dye):
        """The frames, their z and their pitch."""
        sigma = np.array([self.axial, self.lateral, self.lateral]) / self._voxel
        light = ndimage.gaussian_filter(np.asarray(dye, "f4"), sigma, mode="nearest")
        light = light[:: self._slices].clip(0) * self.photons
        light *= np.exp(-self.vignetting * (self.x**2 + self.y**2) / self.x[0] ** 2)
        counts = np.minimum(self.rng.poisson(light + self.background), self.ceiling)
        return (100 + 7 * counts).astype(np.uint16), self.z, self.pitch


def _rough(stain, dye="below", ramp=0.0, **roughness):
    def sample(scope):
        height = scope.rough(**roughness) + ramp * scope.x
        return stain(scope, height), height, dye

    return sample


def _body(radius, fill=None, dark=False, **place):
    def sample(scope):
        top, bottom = scope.ball(radius, **place)
        if dark:
            return 1 - scope.under(top) + scope.under(bottom), top, "above"
        return scope.stain(top, bottom) * (scope.blobs(fill) if fill else 1), top, "below"

    return sample


#: Each gives the stain, the true surface and the argument `dye`.
SAMPLES = {
    "dye": _rough(lambda s, h: 1 - s.under(h) * (1 - s.specks(1.8e-3, 20)), "above"),
    "dye, leaving the stack": _rough(lambda s, h: 1 - s.under(h), "above", ramp=0.7),
    "dye between cells": _rough(lambda s, h: 1 - s.under(h) * s.blobs(0.8), "above"),
    "even stain": _rough(Scope.stain),
    "bright layer": _rough(lambda s, h: s.stain(h, s.rough(1, 20, 45))),
    "95% of blobs": _rough(lambda s, h: s.stain(h) * s.blobs(0.95)),
    "85% of blobs": _rough(lambda s, h: s.stain(h) * s.blobs(0.85)),
    "50% of blobs": _rough(lambda s, h: s.stain(h) * s.blobs(0.5)),
    "20% of blobs": _rough(lambda s, h: s.stain(h) * s.blobs(0.2)),
    "large blobs": _rough(lambda s, h: s.stain(h) * s.blobs(0.5, 8)),
    "steep blobs": _rough(lambda s, h: s.stain(h) * s.blobs(0.5), rms=5, length=20),
    "blobs and dust": _rough(lambda s, h: s.stain(h) * s.blobs(0.5) + s.specks()),
    "blobs, leaving the stack": _rough(lambda s, h: s.stain(h) * s.blobs(0.6), ramp=0.7),
    "85% of cells": _rough(lambda s, h: s.stain(h) * s.cells(0.85)),
    "50% of cells": _rough(lambda s, h: s.stain(h) * s.cells(0.5, 5)),
    "whole cells": _rough(lambda s, h: s.stain(h) * s.cells(0.6, whole_under=h)),
    "sheet": _rough(Scope.sheet, "sheet"),
    "torn sheet": _rough(lambda s, h: s.sheet(h) * s.blobs(0.6), "sheet"),
    "sheet over cells": _rough(lambda s, h: s.sheet(h) + s.stain(h + 3) * s.blobs(0.2), "sheet"),
    "sheet on a stain": _rough(lambda s, h: s.sheet(h) + 0.3 * s.stain(h), "sheet"),
    "worm": _body(20, along=25),
    "dark worm": _body(20, dark=True, along=25),
    "worm of cells": _body(30, 0.7, along=70),
    "small ball": _body(16, at=(12, -9)),
    "spheroid": _body(60),
    "dark spheroid": _body(50, dark=True),
    "spheroid of cells": _body(60, 0.6),
}
SCOPES = {
    "usual": {},
    "fine": {"pitch": 0.6, "step": 0.6, "photons": 12, "pixels": 112, "depth": 54},
    "coarse": {"pitch": 2, "step": 2, "pixels": 64, "axial": 1.2},
    "blurred": {"axial": 1.6, "lateral": 0.5, "step": 1.5},
    "dim": {"photons": 4},
    "fading": {"photons": 2000, "attenuation": 20, "vignetting": 1.2},
    "saturated": {"photons": 100, "ceiling": 70},
}


def error_of(sample, scope):
    """The share of the surface that is marked valid, and its rms error; zeros for a refusal."""
    stain, height, dye = SAMPLES[sample](scope)
    try:
        found = reconstruct_interface(Stack(*scope.image(stain)), dye=dye)
    except ValueError as error:
        if not str(error).startswith("No interface"):
            raise
        return 0.0, 0.0
    miss = np.nan_to_num(found.z - height, nan=10)[found.valid]
    return miss.size / np.isfinite(height).sum(), np.sqrt(np.mean(miss**2))
