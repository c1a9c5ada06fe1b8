"""Running a feedback algorithm on the microscope: finding a bead, reading, and recording."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...analysis import find_bead, sharpness
from ...errors import InputError
from ...feedback import Algorithm, Batch, Found, ZernikeClimb, as_algorithm, as_dict, drive, grid_of
from ...optics import Calibration, CommandMaker, Grid, Point, Wavefront
from ...runs import Stream
from .._core import checks as check
from .._core.frames import snap
from .._core.inputs import Site
from .._core.messages import Plan, frame_mean, move, number_of
from .._core.run import Run
from .._core.scanner import View
from .._core.spot import frames_at, share_of_range
from .._core.targets import Substack
from .spots import position_in

#: Itself, its name, or a dict of its ``name`` and its settings.
AlgorithmGiven = Algorithm | str | dict
#: "bead", "brightness", "sharpness", or a function of a frame.
SignalGiven = str | Callable[[NDArray], float]

SEARCH_PLANES = 11
#: The ``ceiling`` that suits any digitiser, since it goes by the two shares below.
AUTO_CEILING = "auto"
# Of the range above the dark level: a reading's mean (4,000 counts of 16 bits), and its brightest
# pixel. Past either, a search lowers the PMT's gain.
_MEAN_SHARE, _PEAK_SHARE = 0.061, 0.5
# An image's probe has pixels of about this size, µm.
_IMAGE_PITCH = 0.3


@dataclass(frozen=True)
class Probe:
    """The frame that gives one reading (µm, pixels, µs), and what is made of it."""

    width: float = 0.6
    pixels: int = 3
    dwell: float | None = None
    measure: Callable[[NDArray], float] = frame_mean
    #: The pixel size of the quick stack in which a bead is sought. None for an image's signal.
    bead_pitch: float | None = 0.4
    #: Counts, `AUTO_CEILING`, or None to leave the gain alone.
    ceiling: float | str | None = None


def probe_for(
    signal: SignalGiven, shape: Substack, dwell: float | None, ceiling: float | str | None
) -> Probe:
    dwell = None if dwell is None else check.positive("probe_dwell", dwell)
    if isinstance(ceiling, str) and ceiling != AUTO_CEILING:
        raise InputError(
            f"ceiling must be a number of counts, {AUTO_CEILING!r} or None, not {ceiling!r}."
        )
    if not (ceiling is None or isinstance(ceiling, str)):
        ceiling = check.positive("ceiling", ceiling)
    probe = Probe(dwell=dwell, ceiling=ceiling)
    if signal == "bead":
        return probe
    measures = {"brightness": frame_mean, "sharpness": sharpness}
    measure = measures.get(signal) if isinstance(signal, str) else signal
    if not callable(measure):
        raise InputError(
            "signal must be 'bead', 'brightness', 'sharpness' or a function of a frame, "
            f"not {signal!r}."
        )
    pixels = int(np.clip(round(shape.width / _IMAGE_PITCH), 2, shape.pixels))
    return replace(probe, width=shape.width, pixels=pixels, measure=measure, bead_pitch=None)


def chosen_algorithm(run: Run, given: object) -> Algorithm:
    """A plan's argument ``algorithm``, which is recorded so that the run can be repeated."""
    algorithm = as_algorithm(given)
    run.arguments["algorithm"] = as_dict(algorithm)
    return algorithm


class Feedback:
    """Optimises the signal at a site. Making one checks that it can, at each of ``sites``."""

    def __init__(
        self,
        run: Run,
        calibration: Calibration,
        shape: Substack,
        sites: list[Site],
        algorithm: Algorithm,
        probe: Probe,
    ) -> None:
        self._run, self._calibration, self._shape = run, calibration, shape
        self._algorithm, self._probe = algorithm, probe
        self._recorder = _Recorder(run, np.max if isinstance(algorithm, ZernikeClimb) else np.mean)
        # In counts: the background where the probe was last aimed, and what it is likely to read.
        self._dark = self._mean = self._peak = 0.0
        # A bead may lie anywhere in the sub-stack.
        to_sample = np.linalg.inv(calibration.frame_matrix(calibration.zoom_for(shape.width), 1))
        corners = [(-0.5, -0.5), (0.5, 0.5)] if probe.bead_pitch else [(0.0, 0.0)]
        for center in (
            site.target[:2] + to_sample @ corner for site in sites for corner in corners
        ):
            self._view = self._view_at(center)
            run.steered.checked(replace(self._view, dwell=probe.dwell or run.found["dwell"]))
        batches = getattr(algorithm, "batches", None)
        run.declare(
            algorithm=as_dict(algorithm)["name"], num_feedback=batches and batches * len(sites)
        )

    def _view_at(self, center: NDArray) -> View:
        width, pixels = self._probe.width, self._probe.pixels
        sizes = pixels, max(pixels, 512)
        return self._run.steered.window(self._calibration, center, width, width / pixels, sizes)

    def optimise(self, site: Site, start: Wavefront | None = None) -> Plan[NDArray]:
        """The best pattern. It follows a sub-stack of the site, whose pattern is still shown."""
        yield from self.aim(site)
        found, _, make = yield from self.search(start)
        return make(found.phase)

    def aim(self, site: Site, number: int | None = None) -> Plan[Point]:
        """Put the probe on a bright bead near the middle of the sub-stack, or on its image.

        The events bear ``number``, or else that of the latest sub-stack's target.
        """
        run, probe = self._run, self._probe
        if number is None:
            number = run.recording.last_target if run.recording else 0
        self._recorder.labels = {"target": number, "depth": site.depth}
        center, piezo = np.array(site.target[:2]), site.nominal_z
        if probe.bead_pitch:
            center, piezo = yield from self._locate(site, probe.bead_pitch)
        self._view = self._view_at(center)
        yield from run.scanner.aim(self._view)
        yield from move(run.microscope.piezo, piezo)
        if not probe.bead_pitch:
            frame = yield from snap(run)
            self._dark = float(np.percentile(frame, 5))
            self._mean, self._peak = float(frame.mean()), float(frame.max())
        z = site.target[2] + (piezo - site.nominal_z) * site.depth_per_travel
        return float(center[0]), float(center[1]), z

    def _locate(self, site: Site, pitch: float) -> Plan[tuple[NDArray, float]]:
        run, shape = self._run, self._shape
        view = run.steered.window(self._calibration, site.target, shape.width, pitch, (8, 256))
        yield from run.scanner.aim(view)
        reach = min(shape.offsets[-1], 5.0)
        heights = site.nominal_z + np.linspace(-reach, reach, SEARCH_PLANES if reach else 1)
        frames, _ = yield from frames_at(run, heights)
        plane, row, column = find_bead(frames, view.pitch)
        self._dark = float(np.median(frames))
        self._mean = self._peak = float(frames[plane][int(row), int(column)])
        x, y = position_in(self._calibration, view, row, column)
        yield from run.emit(
            "bead", target=self._recorder.labels["target"], bead_x=x, bead_y=y, piezo=heights[plane]
        )
        return np.array([x, y]), float(heights[plane])

    def search(self, start: Wavefront | None) -> Plan[tuple[Found, Grid, CommandMaker]]:
        """Run the algorithm where the probe is aimed. What it found is a phase on that grid."""
        run, probe, microscope = self._run, self._probe, self._run.microscope
        grid = replace(grid_of(self._algorithm), on_bead=bool(probe.bead_pitch))
        grid, make = run.corrector.for_search(grid, start)
        gain = yield from number_of(run.gain)
        meter = _Meter(run, probe, self._view, make, gain, self._dark)
        yield from meter.make_room(self._mean, self._peak)
        began = time.monotonic()

        def read(phases: NDArray, batch: Batch) -> Plan[NDArray]:
            signals = yield from meter.read(phases, batch.exposure)
            yield from self._recorder.add(batch, signals, meter)
            return signals

        found = yield from drive(self._algorithm, grid, read)
        # The light is off before the gain rises again.
        yield from move(microscope.laser.shutter, False)
        yield from run.steered.set(dwell=run.steered.nearest("dwell", run.found["dwell"]))
        yield from move(run.gain, run.nearest(run.gain, gain))
        yield from run.emit(
            "search",
            **self._recorder.labels,
            readings=found.readings,
            light=meter.light,
            power=(yield from number_of(microscope.laser.power)),
            seconds=time.monotonic() - began,
            kept_start=found.kept_start,
        )
        return found, grid, make


class _Meter:
    """Takes readings, as at the first gain, and counts their cost."""

    def __init__(
        self, run: Run, probe: Probe, view: View, make: CommandMaker, gain: float, dark: float
    ) -> None:
        self._run, self._probe, self._view, self._make = run, probe, view, make
        self._first_gain = self._gain = gain
        self.readings, self.light = 0, 0.0
        self._dark, self._dwell = dark, 0.0
        # The highest mean and the brightest pixel of the batch in hand, in counts.
        self._mean = self._peak = dark

    def make_room(self, mean: float, peak: float) -> Plan[None]:
        """Lower the gain past the ceiling, lest the search saturate or trip the PMT."""
        run, ceiling, dark = self._run, self._probe.ceiling, self._dark
        if ceiling is None:
            return
        if isinstance(ceiling, str):
            mean, peak = (share_of_range(run, counts, dark) for counts in (mean, peak))
            excess = max(mean / _MEAN_SHARE, peak / _PEAK_SHARE)
        else:
            excess = (mean - dark) / ceiling
        if excess > 1:
            self._gain = run.nearest(run.gain, self._gain / (2 * excess))
            yield from move(run.gain, self._gain)

    def _measure(self, frame: NDArray) -> float:
        self._mean = max(self._mean, float(frame.mean()))
        self._peak = max(self._peak, float(frame.max()))
        if self._gain != self._first_gain:
            frame = self._dark + (frame - self._dark) * (self._first_gain / self._gain)
        return self._probe.measure(frame)

    def read(self, phases: NDArray, exposure: int) -> Plan[NDArray]:
        run, usual = self._run, self._probe.dwell or self._run.found["dwell"]
        # A long exposure that the scanner cannot give in one frame is the mean of several.
        longest = run.steered.nearest("dwell", exposure * usual)
        repeats = math.ceil(exposure * usual / longest)
        dwell = run.steered.nearest("dwell", exposure * usual / repeats)
        if dwell != self._dwell:
            run.steered.check(dwell=dwell)
            yield from run.steered.set(dwell=dwell)
        self._dwell, self._mean, self._peak = dwell, self._dark, self._dark
        shown = [phase for phase in phases for _ in range(repeats)]
        signals = yield from run.probe(self._make, shown, self._measure)
        self.readings += len(phases)
        self.light += len(shown) * self._view.pixels**2 * dwell / 1000
        yield from self.make_room(self._mean, self._peak)
        return signals.reshape(len(phases), repeats).mean(axis=1)


class _Recorder:
    """A stream's arrays have one length, that of its first batch. Others are split or padded."""

    def __init__(self, run: Run, summary: Callable[[NDArray], np.floating]) -> None:
        self._run, self._summary = run, summary
        self.labels: dict[str, float] = {}
        self._lengths: dict[Stream, int] = {}

    def add(self, batch: Batch, signals: NDArray, meter: _Meter) -> Plan[None]:
        stream: Stream = "feedback_check" if batch.check else "feedback"
        length = self._lengths.setdefault(stream, len(signals))
        for first in range(0, len(signals), length):
            part = signals[first : first + length].astype(float)
            yield from self._run.emit(
                stream,
                **self.labels,
                mode=int(batch.mode or 0),
                signal=float(self._summary(part)),
                signals=np.pad(part, (0, length - len(part)), constant_values=np.nan),
                readings=meter.readings - len(signals) + first + len(part),
                exposure=int(batch.exposure),
            )
