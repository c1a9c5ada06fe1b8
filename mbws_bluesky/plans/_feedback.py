"""Hadamard feedback on a bead: the paper's baseline."""

from collections.abc import Sequence

import numpy as np
from bluesky.protocols import Readable
from numpy.typing import NDArray

from ..analysis import HadamardSearch, Segments, find_bead
from ..optics import Calibration
from ..protocols import MicroscopeLike
from . import _checks as check
from ._frames import snap
from ._inputs import CalibrationGiven, Site, needed_calibration
from ._run import Metadata, Run, planned, this_run
from ._sites import Substack, approach, show, view
from ._steps import take_substack
from ._stubs import Plan, move, set_scan

# The bead is sought in a quick stack, and then watched through a small frame (µm, pixels).
SEARCH_PLANES, SEARCH_PITCH = 11, 0.4
PROBE_WIDTH, PROBE_PIXELS = 0.6, 3


def check_search(
    run: Run,
    calibration: Calibration,
    shape: Substack,
    sites: list[Site],
    width: float,
    pixels: int,
) -> None:
    """A frame of this size can be taken round a bead anywhere in each sub-stack."""
    half = np.linalg.inv(calibration.frame_matrix(calibration.zoom_for(shape.width), 1))
    for site in sites:
        for corner in ((-0.5, -0.5), (0.5, 0.5)):
            center = site.target[:2] + half @ corner
            check.scannable(run, **view(calibration, center, width, pixels))


def target_number(run: Run) -> int:
    """That of the latest sub-stack."""
    return run.recording.last_target if run.recording else 0


def locate_bead(
    run: Run, calibration: Calibration, shape: Substack, site: Site, pitch: float
) -> Plan[tuple[NDArray, float]]:
    """The (x, y) and the piezo position of a bright bead near the middle of a sub-stack."""
    pixels = int(np.clip(shape.width / pitch, 8, 256))
    scan = view(calibration, site.target, shape.width, pixels)
    yield from set_scan(run.microscope, **scan)
    reach, frames = min(shape.offsets[-1], 5.0), []
    heights = site.nominal_z + np.linspace(-reach, reach, SEARCH_PLANES if reach else 1)
    for z in heights.tolist():
        frames.append((yield from snap(run, run.microscope.piezo, z)))
    plane, row, column = find_bead(np.array(frames), shape.width / pixels)
    matrix = calibration.frame_matrix(scan["zoom"], pixels)
    x, y = site.target[:2] + np.linalg.solve(matrix, np.array([column, row]) - (pixels - 1) / 2)
    yield from run.emit("bead", target=target_number(run), bead_x=x, bead_y=y, piezo=heights[plane])
    return np.array([x, y]), float(heights[plane])


class Feedback:
    """Finds a bead in a sub-stack and optimises its signal. Making one checks that it can."""

    def __init__(
        self,
        run: Run,
        calibration: Calibration,
        shape: Substack,
        sites: list[Site],
        modes: int,
        steps: int,
        passes: int,
        dwell: float,
    ) -> None:
        self._run, self._calibration, self._shape = run, calibration, shape
        self._modes, self._passes = check.count("modes", modes), check.count("passes", passes)
        self._steps = check.count("steps", steps, 3, 64)
        self._segments = Segments(self._modes, calibration, run.microscope.optics)
        self._dwell = check.positive("probe_dwell", dwell)
        check.scannable(run, **view(calibration, (0, 0), PROBE_WIDTH, PROBE_PIXELS), dwell=dwell)
        check_search(run, calibration, shape, sites, PROBE_WIDTH, PROBE_PIXELS)
        run.declare(num_feedback=len(sites) * self._modes * self._passes, algorithm="hadamard")

    def optimise(self, site: Site) -> Plan[NDArray]:
        """The best pattern found. It follows the site's uncorrected sub-stack."""
        run, calibration, microscope = self._run, self._calibration, self._run.microscope
        center, piezo = yield from locate_bead(run, calibration, self._shape, site, SEARCH_PITCH)
        yield from set_scan(microscope, **view(calibration, center, PROBE_WIDTH, PROBE_PIXELS))
        yield from move(microscope.piezo, piezo, microscope.scanner.dwell, self._dwell)

        search, target = HadamardSearch(self._modes, self._steps), target_number(run)
        for mode in list(range(self._modes)) * self._passes:
            signals = yield from run.probe(self._segments.pattern, list(search.probes(mode)))
            search.record(mode, signals)
            signal = float(signals.mean())
            yield from run.emit(
                "feedback", target=target, mode=mode, signal=signal, signals=signals
            )
        yield from move(microscope.scanner.dwell, run.found["dwell"])
        return self._segments.pattern(search.phases)


@planned
def hadamard_feedback(
    microscope: MicroscopeLike,
    piezo: float,
    *,
    x: float = 0.0,
    y: float = 0.0,
    modes: int = 256,
    steps: int = 8,
    passes: int = 1,
    probe_dwell: float = 0.5,
    frames: int = 41,
    z_step: float = 0.5,
    width: float = 25.6,
    pixels: int = 256,
    average: int = 1,
    calibration: CalibrationGiven = None,
    channel: str | None = None,
    detectors: Sequence[Readable] | None = None,
    md: Metadata = None,
) -> Plan[NDArray]:
    """Find a bead, optimise the SLM on its signal, and take a sub-stack before and after.

    It needs no survey. It returns the pattern, which is also stored.

    Parameters
    ----------
    microscope
        The microscope.
    piezo, x, y
        The sub-stack's centre: the piezo's position and the galvos', µm.
    modes, steps, passes
        SLM segments (a power of two), phase steps for each mode, and passes over all modes.
    probe_dwell
        µs per pixel of the 3 × 3 frame whose mean is the signal. Longer reaches deeper.
    frames, z_step, width, pixels, average
        The sub-stack's frames, their piezo step (µm), their size (µm, pixels), and how many are
        averaged at each z.
    calibration
        A Calibration or its run's uid. Default: the rig's latest.
    channel
        The detector channel to work in. All are recorded. Default: the rig's first.
    detectors
        Other devices to trigger and read with every frame.
    md
        Metadata for the run.
    """
    run = yield from this_run()
    target = check.number("x", x), check.number("y", y), check.number("piezo", piezo)
    site, known = Site(target, np.nan, target[2]), needed_calibration(microscope, calibration)
    check.light(run)
    shape = Substack(frames, z_step, width, pixels, average)
    shape.declare(run, known, [site], takes=2)
    feedback = Feedback(run, known, shape, [site], modes, steps, passes, probe_dwell)

    def take(correction: str, pattern: NDArray) -> Plan[None]:
        yield from approach(run, site, view(known, target, width, pixels), None, None)
        yield from show(run, site, correction, pattern)
        yield from take_substack(microscope, frames, z_step, average=average)

    def body() -> Plan[NDArray]:
        yield from take("none", run.flat)
        pattern = yield from feedback.optimise(site)
        yield from take("feedback", pattern)
        return pattern

    return (yield from run.execute(body()))
