"""Whether the SLM still does to a bright spot what the calibration says it will."""

import itertools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..analysis import image_shift
from ..optics import (
    PhaseAt,
    Wavefront,
    axial,
    blur_between,
    centred,
    pupil_half_widths,
    zernike_sum,
)
from ..runs import Finding
from ._spots import close_planes, depth_of_field, resolution
from ._stubs import Plan, move
from ._watch import Watch, brightness, core_of, smoothed

#: A check that finds more than this share of the signal lost names a fault.
TOLERATED = 0.2
#: In units of the resolution, and of the depth of field.
TILT, LENS = 10.0, 2.5
_RECALIBRATE = "Put in the bead slide and run calibrate again."


def judged(check: str, measured: str, loss: float, cure: str, sure: bool = True) -> Finding:
    faulty = bool(sure and loss > TOLERATED)
    return Finding(
        check, "fault" if faulty else "ok", measured, float(np.clip(loss, 0, 1)), cure * faulty
    )


def loss_of(blur: float) -> float:
    """The share of a two-photon signal that so many rad rms cost."""
    return float(1 - np.exp(-2 * blur**2))


def _tilt(shift: NDArray) -> PhaseAt:
    """Moves the focus by (x, y) µm, and so the image the other way."""
    return lambda kx, ky: -(kx * shift[0] + ky * shift[1])


def _reversed(phase: PhaseAt) -> PhaseAt:
    return lambda kx, ky: -phase(kx, ky)


def _zernike(index: int, size: float, k_max: float) -> PhaseAt:
    return lambda kx, ky: zernike_sum([0.0] * (index - 1) + [size], kx / k_max, ky / k_max)


class SlmChecks:
    """``base`` brings the spot to a focus, and ``jitter`` is one reading's relative noise."""

    def __init__(self, watch: Watch, base: PhaseAt, jitter: float) -> None:
        self._watch, self._base, self._jitter = watch, base, max(jitter, 0.01)
        self._unit = resolution(watch.inputs.optics)
        self._repeats = np.zeros(int(np.clip((jitter / 0.05) ** 2, 1, 8)))

    def _image(self, pattern: NDArray, offset: float = 0.0) -> Plan[NDArray]:
        return np.mean((yield from self._watch.images(pattern, self._repeats + offset)), axis=0)

    def _noise(self, readings: float) -> float:
        return self._jitter / np.sqrt(readings * len(self._repeats))

    def settling(self) -> Plan[Finding]:
        """The first reading after a change of pattern, against later ones."""
        watch, run = self._watch, self._watch.run
        patterns = (
            watch.pattern(self._base, _tilt(np.full(2, 4 * self._unit))),
            watch.pattern(self._base),
        )
        core = core_of((yield from watch.images(patterns[1], np.zeros(2)))[-1])
        yield from move(run.microscope.piezo, watch.spot.nominal_z)
        rounds = 3 * len(self._repeats)
        readings = yield from run.probe(
            patterns.__getitem__,
            [0, 0, 1, 1, 1, 1] * rounds,
            lambda frame: brightness(watch.window.cut(frame) - watch.dark, core),
        )
        means = readings.reshape(rounds, 6).mean(axis=0)
        loss = 1 - means[2] / max(means[4:].mean(), 1e-9)
        return judged(
            "SLM settling",
            f"The first frame after a new pattern has {1 - loss:.0%} of the later ones' signal.",
            loss,
            "Give the SLM's driver a longer settling time in the rig file, and calibrate again.",
            sure=loss > 4 * self._noise(2),
        )

    def _flat(self, phase: float | NDArray) -> NDArray:
        calibration = self._watch.inputs.calibration
        return np.broadcast_to(calibration.levels(phase), calibration.slm_shape).copy()

    def _stripes(self, one: float, other: float) -> NDArray:
        inputs = self._watch.inputs
        width = pupil_half_widths(inputs.calibration, inputs.optics)[0] / 8
        columns = np.arange(inputs.calibration.slm_shape[1])
        return self._flat(np.where(columns // width % 2, one, other))

    def _there_and_back(self, patterns: list[NDArray], core: NDArray) -> Plan[NDArray]:
        """Each pattern's brightness. The order cancels bleaching."""
        readings = []
        for pattern in (*patterns, *patterns[::-1]):
            readings.append(brightness((yield from self._image(pattern)), core))
        return np.maximum(np.add(readings, readings[::-1])[: len(patterns)] / 2, 1e-9)

    def modulation(self) -> Plan[tuple[Finding, Finding | None]]:
        """Unmodulated light; and the response, if that light does not hide it."""
        watch, calibration = self._watch, self._watch.inputs.calibration
        image, offset = yield from watch.sharpest(self._flat(0.0))
        if not watch.stands_out(image / 8):
            return Finding(
                "unmodulated light", "unknown", "No spot is bright with a flat SLM."
            ), None
        spot, watch.spot = watch.spot, replace(watch.spot, nominal_z=watch.spot.nominal_z + offset)
        asked, core = np.linspace(-np.pi, np.pi, 5) * 0.98, core_of(image)
        stripes = [self._stripes(*pair) for pair in itertools.pairwise(asked)]
        signals = yield from self._there_and_back([*map(self._flat, asked), *stripes], core)
        # Light that the SLM leaves alone stays on the spot when the rest is sent elsewhere.
        ghosts = []
        for way in np.array([(1, 0), (0, 1)]) * TILT * self._unit:
            ghosts.append(brightness((yield from self._image(watch.pattern(_tilt(way)))), core))
        watch.spot = spot

        # It also beats against the rest, as a flat pattern's phase changes.
        phases, fields = calibration.phases(calibration.levels(asked)), signals**0.25
        waves = np.column_stack([np.ones(5), np.cos(phases), np.sin(phases)])
        steady, *beat = np.linalg.lstsq(waves, fields[:5])[0]
        beating = np.hypot(*beat) / (steady + np.hypot(*beat))
        ghost = np.sqrt(max(min(ghosts) / signals[:5].mean() - 0.02, 0))
        loss = max(1 - (1 - beating) ** 4, 1 - (1 - min(ghost, 1)) ** 2)
        light = judged(
            "unmodulated light",
            f"{beating:.0%} of the field beats against the rest, and {ghost:.0%} of the power "
            "stays behind a grating.",
            loss,
            "Turn the polarisation to the SLM's axis, and check that its coating suits the "
            "wavelength. No calibration can mend this.",
            sure=beating > self._noise(2) or ghost > 0.2,
        )
        if light.verdict == "fault":
            return light, None
        # Equal stripes at two phases leave the cosine of half their difference in the focus.
        steps = 2 * np.arccos(np.minimum(2 * fields[5:] / (fields[:4] + fields[1:5]), 1))
        expected = np.abs((np.diff(phases) + np.pi) % (2 * np.pi) - np.pi)
        errors = np.interp(np.linspace(0, 4, 33), range(5), np.cumsum([0, *(steps - expected)]))
        measured = f"The SLM's phase is {errors.std():.2f} rad rms from the calibration's."
        sure = errors.std() > 4 * self._noise(2)
        return light, judged("calibration", measured, loss_of(errors.std()), _RECALIBRATE, sure)

    def _apart(self, change: PhaseAt, aside: NDArray, offset: float = 0.0) -> Plan[NDArray | None]:
        """Half the image's shift, µm, between a change and its reverse; None if the spot is lost.

        The galvos move ``aside`` and the piezo by ``offset``, which should undo the change.
        """
        watch, images = self._watch, {1: 0.0, -1: 0.0}
        for sign in (1, -1, -1, 1):  # which cancels drift
            yield from watch.look(sign * aside, times=2)
            pattern = watch.pattern(self._base, change if sign > 0 else _reversed(change))
            images[sign] += yield from self._image(pattern, sign * offset)
        zoom, pixels = watch.window.scan["zoom"], int(watch.window.scan["pixels"])
        yield from watch.look()
        # A brighter neighbour at one image's edge must not be taken for the spot.
        axis = centred(len(np.asarray(images[1])), watch.window.pitch / self._unit)
        near = np.clip(3.5 - np.hypot(axis, axis[:, None]), 0, 1)
        shift = image_shift(images[-1] * near, images[1] * near)
        if shift is None or not all(watch.stands_out(i * near / 2) for i in images.values()):
            return None
        matrix = watch.inputs.calibration.frame_matrix(zoom, pixels, watch.spot.target[:2])
        return np.linalg.solve(matrix, shift) / 2

    def geometry(self, deep: Wavefront) -> Plan[Finding]:
        """The sign, G and the pupil's centre, by what their errors would do to a deep wavefront."""
        optics, still = self._watch.inputs.optics, np.zeros(2)
        small = np.array([0.8 * self._unit, 0])
        seen = yield from self._apart(_tilt(small), still)
        if seen is None:
            return Finding("calibration", "unknown", "The spot was lost.")
        if seen @ small > 0:
            return judged("calibration", "A tilt moves the focus the wrong way.", 1, _RECALIBRATE)

        errors, lens = [], LENS * depth_of_field(optics)
        for way in np.eye(2) * TILT * self._unit:
            errors.append((yield from self._apart(_tilt(way), -way)))
        wavenumber = optics.k0 * optics.n_immersion
        sideways = yield from self._apart(
            lambda kx, ky: lens * axial(kx**2 + ky**2, wavenumber), still, lens
        )
        if sideways is None or any(error is None for error in errors):
            measured = "The spot is not where a tilt or a lens should leave it."
            return judged("calibration", measured, 0.9, _RECALIBRATE)
        stretch = np.array(errors) / (TILT * self._unit)
        # A lens that is off the pupil's centre by dk also tilts, by about lens · dk / kz.
        mean_kz = np.sqrt(wavenumber**2 - optics.k_max**2 / 2)
        off_centre = sideways * mean_kz / lens

        def misplaced(kx: NDArray, ky: NDArray) -> NDArray:
            k = np.array([kx, ky])
            return deep.phase_at(*(k + stretch @ k + off_centre[:, None]))

        pixels = np.hypot(*self._watch.inputs.calibration.C @ off_centre)
        scale = np.linalg.norm(stretch, 2)
        measured = f"Tilts are {scale:.1%} off, and the pupil's centre {pixels:.0f} pixels."
        loss = loss_of(blur_between(optics, deep.phase_at, misplaced))
        return judged("calibration", measured, loss, _RECALIBRATE)

    def aberration(self, model: PhaseAt) -> Plan[Finding]:
        """What is left of astigmatism, coma, trefoil and spherical aberration."""
        watch, k_max, trial = self._watch, self._watch.inputs.optics.k_max, 0.45
        _, offset = yield from watch.sharpest(watch.pattern(model))
        offsets, left = (
            np.tile(offset + close_planes(watch.inputs.optics)[1:-1], len(self._repeats)),
            [],
        )
        for index in range(5, 12):
            peaks = []
            for size in (trial, -trial):
                mode = _zernike(index, size, k_max)
                images = yield from watch.images(watch.pattern(model, mode), offsets)
                brightest = [ndimage.maximum(smoothed(image)) for image in images]
                peaks.append(max(np.mean(np.square(brightest)) ** 0.5, 1e-9))
            # The signal falls as exp(-2 a²), and a little slower where the focus is blurred.
            left.append(np.log(peaks[0] / peaks[1]) / (7 * trial))
        chance = 7 * (self._noise(1) / (7 * trial)) ** 2
        blur = float(np.sqrt(max(np.sum(np.square(left)) - chance, 0)))
        measured = f"{blur:.2f} rad rms of aberration is left near the surface."
        cure = f"Look for a bubble under the objective, or a turned collar. {_RECALIBRATE}"
        return judged("calibration", measured, loss_of(blur), cure, blur**2 > 3 * chance)
