"""The sample's refractive index, from how sharp the image at depth is with each trial index.

The piezo stays put and each trial's wavefront is computed for the point that it then focuses on,
so all trials see the same structure and differ in their aberration alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...analysis import Peak, combined, fit_peak, mean_square
from ...errors import InputError
from ...optics import Wavefront, blur_between, solve
from .._core.inputs import Inputs, Site
from .._core.messages import Plan, move
from .._core.run import Run
from .._core.spot import dark_frames
from .._core.targets import approach
from .._search.spots import check_search, close_planes, close_view, find_spots

#: The standard error past which the image is said not to tell.
LARGEST_ERROR = 0.002
#: The trials stay this close to the index that was assumed.
REACH = 0.09
# rad rms by which trials differ from their middle: to find the peak, and to measure it.
_WIDE, _NARROW = 1.5, 0.55
# So much of the survey's and the calibration's errors may look like an error of the index, rad rms.
_LOOKALIKE = 0.02
_SPOTS, _ROUNDS = 3, 4


def _wavefront(inputs: Inputs, site: Site, index: float) -> Wavefront:
    optics, (x, y, z) = replace(inputs.optics, n_sample=index), site.target
    focus = site.nominal_z + inputs.calibration.focus_offset(x, y)
    for _ in range(3):
        cone = inputs.model.cone((x, y, z), optics)
        z += (focus - cone.nominal_z) / cone.travel_per_depth
    return solve(inputs.model, (x, y, z), optics, inputs.method)


def _patterns(run: Run, inputs: Inputs, site: Site, indices: Sequence[float]) -> list[NDArray]:
    return [run.corrector.command_at(_wavefront(inputs, site, n), inputs.model) for n in indices]


def sensitivity(inputs: Inputs, site: Site) -> float:
    """rad rms of blur per unit of index."""
    index, step = inputs.optics.n_sample, 0.004
    before, after = (_wavefront(inputs, site, n).phase_at for n in (index, index + step))
    return blur_between(inputs.optics, before, after) / step


def _evened(inputs: Inputs, site: Site, indices: Sequence[float]) -> NDArray:
    """The trials' signed blur from the middle one. A low index blurs more than one as much too
    high, which would skew a peak that was fitted against the index itself."""
    phases = [_wavefront(inputs, site, n).phase_at for n in indices]
    blurs = [blur_between(inputs.optics, phases[len(phases) // 2], phase) for phase in phases]
    return np.sign(np.arange(len(blurs)) - len(blurs) // 2) * blurs


class IndexSearch:
    """The best index for one bright spot at a time."""

    def __init__(self, run: Run, inputs: Inputs, per_index: float) -> None:
        self._run, self._inputs, self._per_index = run, inputs, per_index
        optics = inputs.optics
        self._range = max(optics.n_sample - REACH, 1.0), optics.n_sample + REACH

    def trials(self, middle: float, reach: float, count: int) -> list[float]:
        half = min(reach / self._per_index, np.ptp(self._range) / 2)
        middle = np.clip(middle, self._range[0] + half, self._range[1] - half)
        return np.linspace(middle - half, middle + half, count).tolist()

    def _round(
        self, spot: Site, indices: list[float], order: list[int]
    ) -> Plan[tuple[NDArray, Site]]:
        """Each trial's signal through the spot's focus, and the spot with its focus centred."""
        run, microscope = self._run, self._run.microscope
        patterns = yield from run.compute(_patterns, run, self._inputs, spot, indices)
        yield from run.scanner.aim(close_view(run, self._inputs, spot.target))
        (dark,) = yield from dark_frames(run, 1)
        level, offsets, readings = float(dark.mean()), close_planes(self._inputs.optics), []
        for z in (spot.nominal_z + offsets).tolist():
            yield from move(microscope.piezo, z)
            squares = yield from run.probe(
                patterns.__getitem__,
                order,
                lambda frame: mean_square(frame.astype(np.float32), level),
            )
            readings.append(np.maximum(squares - mean_square(dark, level), 0))
        signals = np.sqrt(np.mean(readings, axis=0))
        profile = np.array(readings)[:, signals.argmax()] ** 2 + 1e-30
        centred = spot.nominal_z + float(offsets @ profile / profile.sum())
        return signals, replace(spot, nominal_z=centred)

    def best(self, spot: Site, number: int, guess: float | None) -> Plan[Peak]:
        """Without a ``guess``, a wide round finds the peak first."""
        middle = self._inputs.optics.n_sample if guess is None else guess
        indices = self.trials(middle, _WIDE, 9) if guess is None else [middle]
        signals, spot = yield from self._round(spot, indices, list(range(len(indices))))
        found = Peak(indices[signals.argmax()], np.inf)
        peaks: list[Peak] = []
        for _ in range(_ROUNDS):
            indices = self.trials(found.position, _NARROW, 5)
            order = [0, 1, 2, 3, 4, 4, 3, 2, 1, 0]  # there and back, which cancels bleaching
            signals, spot = yield from self._round(spot, indices, order)
            blurs = yield from self._run.compute(_evened, self._inputs, spot, indices)
            top, shown = fit_peak(blurs[order], signals), np.array(indices)[order]
            peak = Peak(float(np.interp(top.position, blurs, indices)), top.error / self._per_index)
            yield from self._run.emit(
                "index",
                spot=number,
                depth=spot.depth,
                indices=shown,
                signals=signals,
                best=peak.position,
                error=peak.error,
            )
            peaks.append(peak)
            found = combined(peaks)
            if found.error < LARGEST_ERROR / 2:
                break
        return found


class IndexFit:
    """The part "index" of `fit_model`. Making one checks that it can be done."""

    def __init__(self, run: Run, inputs: Inputs, sites: list[Site], width: float) -> None:
        self._run, self._sites, self._width = run, sites, width
        for site in sites:
            check_search(run, inputs, site, width)

    def __call__(self, inputs: Inputs, lights: list[tuple[float, float]]) -> Plan[Inputs]:
        run, guess, keenest = self._run, None, 1e-9
        peaks: list[Peak] = []
        for site, light in zip(self._sites, lights, strict=True):
            per_index = yield from run.compute(sensitivity, inputs, site)
            keenest = max(keenest, per_index)
            if _LOOKALIKE / max(per_index, 1e-9) > 2 * LARGEST_ERROR:
                continue
            search = IndexSearch(run, inputs, per_index)
            indices = [guess] if guess else search.trials(inputs.optics.n_sample, 0.6 * _WIDE, 3)
            patterns = yield from run.compute(_patterns, run, inputs, site, indices)
            yield from approach(run, site, None, *light)
            for spot in (yield from find_spots(run, inputs, site, self._width, patterns, _SPOTS)):
                peak = yield from search.best(spot, len(peaks), guess)
                error = float(np.hypot(peak.error, _LOOKALIKE / per_index))
                peaks.append(Peak(peak.position, error))
                guess = combined(peaks).position if np.isfinite(combined(peaks).error) else None
        found = self._judged(peaks, _LOOKALIKE / keenest)
        yield from run.emit("result", n_sample=found.position, n_sample_error=found.error)
        run.results["n_sample_error"] = found.error
        survey = replace(inputs.survey, n_sample=found.position)
        optics = replace(inputs.optics, n_sample=found.position)
        return replace(inputs, survey=survey, optics=optics)

    def _judged(self, peaks: list[Peak], floor: float) -> Peak:
        start = "The image cannot tell the sample's index, and the model is unchanged: "
        if floor > LARGEST_ERROR:
            raise InputError(f"{start}at these depths the focus hardly depends on it. Go deeper.")
        found = combined(peaks)
        if not np.isfinite(found.error):
            raise InputError(
                f"{start}no index within {REACH} of the rig file's makes it clearly sharper. "
                "Choose a place with something bright, or raise the power or the dwell; "
                "`troubleshoot` checks the calibration and the survey."
            )
        if found.error > LARGEST_ERROR:
            raise InputError(
                f"{start}{found.position:.3f} ± {found.error:.3f} is too uncertain. Raise the "
                "power or the dwell, or give more depths."
            )
        return Peak(found.position, max(found.error, floor))
