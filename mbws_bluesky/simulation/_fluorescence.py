"""The light that the specimen and the stain give, in photons per µs at the reference power."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from ..optics import Optics, Point, Pupil, axial, focal_shift_ratio, over_rows, phasor, solve
from ._frame import Frame
from ._living import sample_class
from ._sample import AXIAL_SIGMA, SLIDE_Z, Stain, bead_slide, inside
from ._settings import Simulation
from ._tissue import Tissue

# Chosen once, so that the uncorrected signal at 42 µm is the paper's 4,800 counts.
BEAD_BRIGHTNESS = 265.0
SLIDE_BRIGHTNESS = 100.0
ATTENUATION = 0.004
VIGNETTING_RADIUS = 550.0
# The rms half-width of a 500 nm sphere.
BEAD_SIGMA = 0.25 / 5**0.5
# A frame wider than this, µm, holds too many beads to solve one by one.
WIDEST_SOLVED_FRAME = 130.0


@lru_cache(maxsize=8)
def _blurring(pixels: int, sigma: float) -> NDArray:
    return gaussian_filter1d(np.eye(pixels, dtype=np.float32), sigma, 0, mode="nearest", truncate=3)


def _blurred(image: NDArray, sigma: float) -> NDArray:
    """As two matrix products, which for feedback's tiny frames cost a tenth of SciPy's call."""
    if len(image) > 32:
        return gaussian_filter(image, sigma, mode="nearest", truncate=3)
    matrix = _blurring(len(image), sigma)
    return matrix @ image @ matrix.T


class Fluorescence:
    """Images of the sample and of the slide, for a given field in the pupil.

    The pupil is sampled along the scanner's own axes, so that a rotated or sheared frame is still
    one pair of matrix products.
    """

    def __init__(self, settings: Simulation, optics: Optics) -> None:
        self.sample = sample_class(settings.sample)(settings.sample, settings.seed)
        self._slide = bead_slide(settings.seed)
        self._solver = self.sample.solver if settings.solver == "surface" else settings.solver
        self._optics = optics
        self._bleaching = settings.bleaching * 1e-6
        #: The share of its brightness that each bead has left, once it has lost some.
        self._unbleached: dict[Point, float] = {}
        self._travel_per_depth = float(focal_shift_ratio(optics, optics.n_sample))

        step = np.linalg.inv(settings.M)
        axes = step / math.sqrt(abs(np.linalg.det(step)))
        self._stretch = float(np.linalg.norm(axes, axis=0).max())
        self._grid = Pupil(optics, 160 if settings.sample == "rough" else 96)
        along_scan = self._stretch * np.array([self._grid.kx, self._grid.ky])
        self.kx, self.ky = np.einsum("ij,jyx->iyx", np.linalg.inv(axes).T, along_scan)
        self.inside = self.kx**2 + self.ky**2 <= optics.k_max**2
        self._kz = axial(self.kx**2 + self.ky**2, optics.k0 * optics.n_immersion)
        self._slide_transmission = phasor(self._kz * SLIDE_Z)
        self._waves = lru_cache(maxsize=256)(self._waves_to)
        self._sagged = lru_cache(maxsize=512)(lambda sag: phasor(-self._kz * sag))
        self._transmission = lru_cache(maxsize=2048)(self._solve)
        self._dye_view = lru_cache(maxsize=1)(self._dye_geometry)
        self._top_of = lru_cache(maxsize=1)(lambda frame: frame.focal_range[0])
        self._view = lru_cache(maxsize=1)(self._bead_views)
        self._tissue = None
        if settings.specimen == "cells":
            geometry = self._grid, axes / self._stretch, self._kz
            self._tissue = Tissue(self.sample, optics, *geometry, self._transmission)

    def _solve(self, bead: Point) -> NDArray:
        """The bead's t(k) with the piezo at zero, attenuation included."""
        model, optics = self.sample.model, self._optics
        cone = model.cone(bead, optics)
        wavefront = solve(model, bead, optics, self._solver, cone)
        loss = math.exp(-ATTENUATION * max(bead[2] - cone.entry_z - self.sample.wall, 0) / 4)
        return wavefront.transmission_at(self.kx, self.ky, 0.0) * np.float32(loss)

    def _beads(self, frame: Frame, on_slide: bool, reach: float, margin: float) -> NDArray:
        top, bottom = frame.focal_range
        if on_slide:
            return inside(self._slide, *frame.box(margin, top - reach, bottom + reach))
        top, bottom = self.sample.focused_z(frame.focal_range, self._optics)
        return self.sample.beads(*frame.box(margin, top - reach, bottom + reach))

    def _bleach(self, bead: Point, photons: float) -> float:
        """A bead's brightness during a frame in which it would give these photons when fresh."""
        left = self._unbleached.get(bead, 1.0)
        self._unbleached[bead] = left * math.exp(-self._bleaching * photons)
        return (left + self._unbleached[bead]) / 2

    def _waves_to(self, index: float, first: int, last: int, pitch: float) -> NDArray:
        return self._grid.waves((index - np.arange(first, last)) * pitch * self._stretch)

    def _bead_views(
        self, frame: Frame, on_slide: bool, tilt: float, lens: float
    ) -> tuple[NDArray, list[tuple]]:
        """The defocus; and per bead, the pixels that it can light, its t(k) and the waves there."""
        # A bead's light is computed as far as an uncorrected focus spreads, in whole µm.
        spread = 0 if on_slide else self.sample.spread(frame.z)
        reach = min(3 + tilt + spread, 0.45 * self._grid.period / self._stretch)
        beads, views = self._beads(frame, on_slide, 6.0 + lens + 1.2 * spread, reach), []
        across, down = frame.pitches
        for bead, pixel in zip(beads.tolist(), frame.pixel_of(beads).tolist(), strict=True):
            columns, rows = (frame.near(index, reach) for index in pixel)
            if rows.start < rows.stop and columns.start < columns.stop:
                t = self._slide_transmission if on_slide else self._transmission(tuple(bead))
                if frame.curvature:
                    t = np.multiply(t, self._sagged(round(float(frame.sag(*bead[:2])), 2)))
                left = self._waves(pixel[1], rows.start, rows.stop, down)
                right = self._waves(pixel[0], columns.start, columns.stop, across)
                views.append((tuple(bead), (rows, columns), t, left, right.T))
        return phasor(-self._kz * frame.z), views

    def _solved_beads(self, frame: Frame, on_slide: bool, pupil: NDArray, dose: float) -> NDArray:
        image = np.zeros((frame.pixels, frame.pixels), np.float32)
        lens = self._lens(pupil) if on_slide else 0.0
        defocus, views = self._view(frame, on_slide, self._tilt(pupil), lens)
        pupil = pupil * defocus

        def draw(first: int, last: int) -> None:
            for bead, (rows, columns), t, left, right in views:
                top, bottom = max(first, rows.start), min(last, rows.stop)
                if top < bottom:
                    field = left[top - rows.start : bottom - rows.start] @ (pupil * t) @ right
                    light = np.square(np.square(np.abs(field)))
                    if self._bleaching:
                        light *= self._bleach(bead, dose * float(light.sum()))
                    image[top:bottom, columns] += light

        if self._bleaching:  # a bead must not be shared between threads
            draw(0, frame.pixels)
        else:
            over_rows(draw, frame.pixels)
        blur = BEAD_SIGMA / frame.pitch
        return _blurred(image, blur) if blur > 0.4 else image

    def _lens(self, pupil: NDArray) -> float:
        """How far the pupil's mean curvature moves the focus in z, in steps of 4 µm."""
        steps = pupil[:, 1:] * pupil[:, :-1].conj()
        bend = abs(np.angle(np.vdot(steps[:, :-4], steps[:, 4:]))) / 4
        per_step = (self._grid.period / (2 * np.pi)) ** 2
        return 4.0 * round(bend * per_step * self._optics.k0 * self._optics.n_immersion / 4)

    def _tilt(self, pupil: NDArray) -> float:
        """How far the pupil's mean gradient moves the focus, in steps of 4 µm."""
        steps = np.vdot(pupil[:, :-1], pupil[:, 1:]), np.vdot(pupil[:-1], pupil[1:])
        return 4.0 * round(np.abs(np.angle(steps)).max() / (2 * np.pi) * self._grid.period / 4)

    def _sketched_beads(self, frame: Frame, on_slide: bool, dose: float) -> NDArray:
        """Beads as spots that dim with depth like an uncorrected focus, whatever the SLM shows."""
        beads = self._beads(frame, on_slide, 4.0, 0.0)
        under, lift = self.sample.top + self.sample.wall, self.sample.lift(self._optics)
        depth = np.zeros(len(beads)) if on_slide else beads[:, 2] - under
        defocus = beads[:, 2] - depth * (1 - self._travel_per_depth) - frame.z
        defocus -= 0.0 if on_slide else lift
        defocus -= frame.sag(beads[:, 0], beads[:, 1])
        position = frame.pixel_of(beads)
        pixel = np.rint(position).astype(int)
        miss = np.sum((position - pixel) ** 2, axis=1) * frame.pitch**2
        peak = np.exp(-(defocus**2) / (2 * AXIAL_SIGMA**2) - miss / (2 * 0.25**2))
        peak *= 0.4 / (1 + (depth / 45) ** 2) ** 1.5
        seen = ((pixel >= 0) & (pixel < frame.pixels)).all(axis=1)
        if self._bleaching:
            for index in np.flatnonzero(seen & (peak > 1e-4)).tolist():
                peak[index] *= self._bleach(tuple(beads[index].tolist()), dose * peak[index])
        image = np.zeros((frame.pixels, frame.pixels), np.float32)
        np.add.at(image, (pixel[seen, 1], pixel[seen, 0]), peak[seen])
        return image

    def _dye_geometry(self, frame: Frame) -> tuple[Stain, NDArray, NDArray]:
        """The stain in each pixel, how much deeper the focus lies there, and the vignetting."""
        x, y = frame.positions()
        off_axis = np.hypot(x + frame.stage[0], y + frame.stage[1])
        vignetting = np.exp(-((off_axis / VIGNETTING_RADIUS) ** 2))
        return self.sample.stain(x, y, self._optics), frame.sag(x, y), vignetting

    def dye(self, frame: Frame, on_slide: bool) -> NDArray | float:
        if on_slide or self._top_of(frame) > self.sample.stained_to:
            return 0.0
        stain, sag, vignetting = self._dye_view(replace(frame, z=0.0))
        return vignetting * stain(frame.z + sag)

    def specimen(self, frame: Frame, on_slide: bool, pupil: NDArray, exposure: float) -> NDArray:
        """``pupil`` is the field at (kx, ky), scaled so that its magnitudes sum to one.

        ``exposure`` is the µs at the reference power that give a pixel's dose.
        """
        brightness = SLIDE_BRIGHTNESS if on_slide else BEAD_BRIGHTNESS
        wide = frame.pitch * frame.pixels > WIDEST_SOLVED_FRAME
        if self._tissue and not on_slide:
            return self._tissue.sketched(frame) if wide else self._tissue.solved(frame, pupil)
        if wide:
            return brightness * self._sketched_beads(frame, on_slide, brightness * exposure)
        return brightness * self._solved_beads(frame, on_slide, pupil, brightness * exposure)
