"""Whether the SLM still does to a bright spot what the calibration says it will."""

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...analysis import (
    Evidence,
    brightness,
    core_of,
    fit_modulation,
    image_shift,
    loss_of,
    modulation_levels,
    smoothed,
    untested,
    weighed,
)
from ...optics import (
    PhaseAt,
    Wavefront,
    blur_between,
    centred,
    pupil_half_widths,
    shifting,
    zernike_phase,
)
from .._core.messages import Plan, move
from .._search.spots import close_planes
from .._search.watch import Watch

#: In units of the resolution, and of the depth of field.
TILT, LENS = 10.0, 2.5
_RECALIBRATE = "Put in the bead slide and run calibrate again."


class SlmChecks:
    """``base`` brings the spot to a focus, and ``jitter`` is one reading's relative noise."""

    def __init__(self, watch: Watch, base: PhaseAt, jitter: float) -> None:
        self._watch, self._base, self._jitter = watch, base, max(jitter, 0.01)
        self._pattern = watch.run.corrector.with_system
        self._unit = watch.inputs.optics.resolution
        self._repeats = np.zeros(int(np.clip((jitter / 0.05) ** 2, 1, 8)))

    def _tilt(self, shift: NDArray, lens: float = 0.0) -> PhaseAt:
        """Moves the focus by (x, y) µm, and the piezo's best place by ``lens``."""
        return shifting(self._watch.inputs.optics, -shift[0], -shift[1], lens)

    def _image(self, pattern: NDArray, offset: float = 0.0) -> Plan[NDArray]:
        return np.mean((yield from self._watch.images(pattern, self._repeats + offset)), axis=0)

    def _noise(self, readings: float) -> float:
        return self._jitter / np.sqrt(readings * len(self._repeats))

    def settling(self) -> Plan[Evidence]:
        """The first reading after a change of pattern, against later ones."""
        watch, run = self._watch, self._watch.run
        aside = self._tilt(np.full(2, 4 * self._unit))
        patterns = self._pattern(self._base, aside), self._pattern(self._base)
        core = core_of((yield from watch.images(patterns[1], np.zeros(2)))[-1])
        yield from move(run.microscope.piezo, watch.spot.nominal_z)
        rounds = 3 * len(self._repeats)
        readings = yield from run.probe(
            patterns.__getitem__,
            [0, 0, 1, 1, 1, 1] * rounds,
            lambda frame: brightness(frame - watch.dark, core),
        )
        means = readings.reshape(rounds, 6).mean(axis=0)
        loss = 1 - means[2] / max(means[4:].mean(), 1e-9)
        return weighed(
            "SLM settling",
            f"The first frame after a new pattern has {1 - loss:.0%} of the later ones' signal.",
            loss,
            self._noise(2),
            float,
            "Give the SLM's driver a longer settling time in the rig file, and calibrate again.",
        )

    def _stripes(self, one: int, other: int) -> NDArray:
        """Of two grey levels."""
        inputs = self._watch.inputs
        width = pupil_half_widths(inputs.calibration, inputs.optics)[0] / 8
        columns = np.arange(inputs.calibration.slm_shape[1])
        row = np.where(columns // width % 2, one, other).astype(np.uint8)
        return np.broadcast_to(row, inputs.calibration.slm_shape).copy()

    def _there_and_back(self, patterns: list[NDArray], core: NDArray) -> Plan[NDArray]:
        """Each pattern's brightness. The order cancels bleaching."""
        readings = []
        for pattern in (*patterns, *patterns[::-1]):
            readings.append(brightness((yield from self._image(pattern)), core))
        return np.maximum(np.add(readings, readings[::-1])[: len(patterns)] / 2, 1e-9)

    def _left_behind(self, flat: NDArray, core: NDArray) -> Plan[tuple[float, float]]:
        """The signal that stays on the spot when a grating sends the focus elsewhere; and what the
        focus finds there, as the galvos show. Of two places, the emptier is taken."""
        watch, places = self._watch, []
        for way in np.eye(2) * TILT * self._unit:
            tilted = brightness((yield from self._image(self._pattern(self._tilt(way)))), core)
            yield from watch.look(way)
            there = brightness((yield from self._image(flat)), core)
            yield from watch.look()
            places.append((tilted - there, there))
        return min(places, key=lambda place: sum(place) + place[1])

    def modulation(self) -> Plan[list[Evidence]]:
        """Unmodulated light; and the response, if that light does not hide it."""
        watch, calibration = self._watch, self._watch.inputs.calibration
        levels = modulation_levels(calibration)
        flats = [self._stripes(level, level) for level in levels]
        image, offset = yield from watch.sharpest(flats[2])
        if not watch.stands_out(image / 8):
            return [
                untested("unmodulated light", "No spot is bright with a flat SLM."),
                untested(
                    "calibration", "The response needs a spot that is bright with a flat SLM."
                ),
            ]
        spot, watch.spot = watch.spot, replace(watch.spot, nominal_z=watch.spot.nominal_z + offset)
        core = core_of(image)
        stripes = [self._stripes(*pair) for pair in itertools.pairwise(levels)]
        signals = yield from self._there_and_back([*flats, *stripes], core)
        stayed, elsewhere = yield from self._left_behind(flats[2], core)
        watch.spot = spot

        bright = signals[:5].mean()
        phase_error, beating, ghost = fit_modulation(calibration, signals[:5], signals[5:], stayed)
        # The dark noise, the photons, and half of what lies there, as a tilt may be a little off.
        ghost_error = math.hypot(
            watch.dark_noise * np.sqrt(2 * np.sum(core**2) / len(self._repeats)) / bright,
            self._noise(1) * np.sqrt(abs(stayed + 2 * elsewhere) / bright),
            elsewhere / bright / 2,
        )
        name = "unmodulated light"
        measured = (
            f"{beating:.0%} of the field beats against the rest, and {ghost:.0%} of the power "
            "stays behind a grating."
        )
        cure = (
            "Turn the polarisation to the SLM's axis, and check that its coating suits the "
            "wavelength. No calibration can mend this."
        )
        # Both may be the same light, so only the worse counts. A field has a quarter of the noise.
        light = max(
            weighed(name, measured, beating, self._noise(2) / 4, lambda u: 1 - (1 - u) ** 4, cure),
            weighed(name, measured, ghost**2, ghost_error, lambda g: 2 * g**0.5 - min(g, 1), cure),
            key=lambda test: (test.costly, test.loss + test.margin),
        )
        if light.costly:
            return [light, untested("calibration", "Unmodulated light hides the response.")]
        measured = f"The SLM's phase is {phase_error:.2f} rad rms from the calibration's."
        # Stripes have a quarter of the signal, and a step in phase half of their relative noise.
        error = self._noise(1)
        return [light, weighed("calibration", measured, phase_error, error, loss_of, _RECALIBRATE)]

    def _apart(self, tilt: NDArray, aside: NDArray, lens: float = 0.0) -> Plan[NDArray | None]:
        """Half the image's shift, µm, between a `_tilt` and its reverse; None if the spot is lost.

        The galvos move ``aside`` and the piezo by ``lens``, which should undo it.
        """
        watch, images = self._watch, {1: 0.0, -1: 0.0}
        for sign in (1, -1, -1, 1):  # which cancels drift
            yield from watch.look(sign * aside, times=2)
            pattern = self._pattern(self._base, self._tilt(sign * tilt, sign * lens))
            images[sign] += yield from self._image(pattern, sign * lens)
        zoom, pixels = watch.view.zoom, watch.view.pixels
        yield from watch.look()
        # A brighter neighbour at one image's edge must not be taken for the spot.
        axis = centred(len(np.asarray(images[1])), watch.view.pitch / self._unit)
        near = np.clip(3.5 - np.hypot(axis, axis[:, None]), 0, 1)
        shift = image_shift(images[-1] * near, images[1] * near)
        if shift is None or not all(watch.stands_out(i * near / 2) for i in images.values()):
            return None
        matrix = watch.inputs.calibration.frame_matrix(zoom, pixels, watch.spot.target[:2])
        return np.linalg.solve(matrix, shift) / 2

    def geometry(self, deep: Wavefront) -> Plan[Evidence]:
        """The sign, G and the pupil's centre, by what their errors would do to a deep wavefront."""
        optics, still = self._watch.inputs.optics, np.zeros(2)
        small = np.array([0.8 * self._unit, 0])
        seen = yield from self._apart(small, still)
        if seen is None:
            return untested("calibration", "The spot was lost.")

        errors, lens = [], LENS * optics.depth_of_field
        for way in np.eye(2) * TILT * self._unit:
            errors.append((yield from self._apart(way, -way)))
        # A neighbour can mislead one small shift, so the large tilts must have lost the spot too.
        if seen @ small > 0 and any(error is None for error in errors):
            return Evidence("calibration", "A tilt moves the focus the wrong way.", 1, _RECALIBRATE)
        sideways = yield from self._apart(still, still, lens)
        if sideways is None or any(error is None for error in errors):
            measured = "The spot is not where a tilt or a lens should leave it."
            return Evidence("calibration", measured, 0.9, _RECALIBRATE)
        stretch = np.array(errors) / (TILT * self._unit)
        # A lens that is off the pupil's centre by dk also tilts, by about lens · dk / kz.
        mean_kz = np.sqrt((optics.k0 * optics.n_immersion) ** 2 - optics.k_max**2 / 2)
        off_centre = sideways * mean_kz / lens

        def blur(stretch: NDArray, off_centre: NDArray) -> float:
            def misplaced(kx: NDArray, ky: NDArray) -> NDArray:
                k = np.array([kx, ky])
                return deep.phase_at(*(k + stretch @ k + off_centre[:, None]))

            return blur_between(optics, deep.phase_at, misplaced)

        # A spot's place is known to its width, about half the resolution, times a reading's noise.
        unsure = self._noise(4) * self._unit / 2
        error = blur(np.eye(2) * unsure / (TILT * self._unit), np.full(2, unsure * mean_kz / lens))
        pixels = np.hypot(*self._watch.inputs.calibration.C @ off_centre)
        scale = np.linalg.norm(stretch, 2)
        measured = f"Tilts are {scale:.1%} off, and the pupil's centre {pixels:.0f} pixels."
        size = blur(stretch, off_centre)
        return weighed("calibration", measured, size, error, loss_of, _RECALIBRATE)

    def aberration(self, model: PhaseAt) -> Plan[Evidence]:
        """What is left of astigmatism, coma, trefoil and spherical aberration."""
        watch, trial = self._watch, 0.45
        _, offset = yield from watch.sharpest(self._pattern(model))
        offsets = np.tile(offset + close_planes(watch.inputs.optics)[1:-1], len(self._repeats))
        left = []
        for index in range(5, 12):
            peaks = []
            for size in (trial, -trial):
                mode = zernike_phase(watch.inputs.optics, (0.0,) * (index - 1) + (size,))
                images = yield from watch.images(self._pattern(model, mode), offsets)
                brightest = [smoothed(image).max() for image in images]
                peaks.append(max(np.mean(np.square(brightest)) ** 0.5, 1e-9))
            # The signal falls as exp(-2 a²), and a little slower where the focus is blurred.
            left.append(np.log(peaks[0] / peaks[1]) / (7 * trial))
        error = self._noise(1) / (7 * trial)
        blur = float(np.sqrt(max(np.sum(np.square(left)) - len(left) * error**2, 0)))
        measured = f"{blur:.2f} rad rms of aberration is left near the surface."
        cure = f"Look for a bubble under the objective, or a turned collar. {_RECALIBRATE}"
        return weighed("calibration", measured, blur, error, loss_of, cure)
