"""Hadamard feedback on a bead: the paper's baseline."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..analysis import HadamardSearch, Segments, find_bead
from . import _checks as check
from ._inputs import needed_calibration
from ._protocols import MicroscopeLike, Plan
from ._run import Run
from ._stubs import move, probe, set_scan, snap
from ._substacks import Site, Substacks

# The bead is sought in a quick stack, and then watched through a small frame (µm, pixels).
SEARCH_PLANES, SEARCH_PITCH = 11, 0.4
PROBE_WIDTH, PROBE_PIXELS = 0.6, 3


def check_search(shape: Substacks, sites: list[Site], width: float, pixels: int) -> None:
    """A frame of this size can be taken round a bead anywhere in each sub-stack."""
    half = np.linalg.inv(shape.calibration.frame_matrix(shape.calibration.zoom_for(shape.width), 1))
    for site in sites:
        for corner in ((-0.5, -0.5), (0.5, 0.5)):
            check.scannable(shape.run, **shape.view(site.target[:2] + half @ corner, width, pixels))


def locate_bead(shape: Substacks, site: Site, pitch: float) -> Plan[tuple[NDArray, float]]:
    """The (x, y) and the piezo position of a bright bead near the middle of a sub-stack."""
    run, pixels = shape.run, int(np.clip(shape.width / pitch, 8, 256))
    view = shape.view(site.target[:2], shape.width, pixels)
    yield from set_scan(run.microscope, **view)
    reach, frames = min(shape.offsets[-1], 5.0), []
    heights = site.nominal_z + np.linspace(-reach, reach, SEARCH_PLANES if reach else 1)
    for z in heights.tolist():
        frames.append((yield from snap(run.microscope, run.microscope.piezo, z)))
    plane, row, column = find_bead(np.array(frames), shape.width / pixels)
    matrix = shape.calibration.frame_matrix(view["zoom"], pixels)
    x, y = site.target[:2] + np.linalg.solve(matrix, np.array([column, row]) - (pixels - 1) / 2)
    yield from run.emit("bead", target=site.index, bead_x=x, bead_y=y, piezo=heights[plane])
    return np.array([x, y]), float(heights[plane])


class Feedback:
    """Finds a bead in a sub-stack and optimises its signal. Making one checks that it can."""

    def __init__(
        self, shape: Substacks, sites: list[Site], modes: int, steps: int, passes: int, dwell: float
    ) -> None:
        self._shape, self._modes = shape, check.count("modes", modes)
        self._steps, self._passes = (
            check.count("steps", steps, 3, 64),
            check.count("passes", passes),
        )
        self._segments = Segments(self._modes, shape.calibration, shape.run.microscope.optics)
        self._dwell = check.positive("probe_dwell", dwell)
        check.scannable(shape.run, **shape.view((0, 0), PROBE_WIDTH, PROBE_PIXELS), dwell=dwell)
        check_search(shape, sites, PROBE_WIDTH, PROBE_PIXELS)
        shape.run.md["num_feedback"] = len(sites) * self._modes * self._passes

    def optimise(self, site: Site) -> Plan[NDArray]:
        """The best pattern found."""
        shape, run, microscope = self._shape, self._shape.run, self._shape.run.microscope
        yield from shape.illuminate(site)
        yield from move(microscope.slm.pattern, run.flat)
        center, piezo = yield from locate_bead(shape, site, SEARCH_PITCH)
        yield from set_scan(microscope, **shape.view(center, PROBE_WIDTH, PROBE_PIXELS))
        yield from move(microscope.piezo, piezo, microscope.scanner.dwell, self._dwell)

        search = HadamardSearch(self._modes, self._steps)
        for mode in list(range(self._modes)) * self._passes:
            signals = yield from probe(microscope, self._segments.pattern, search.probes(mode))
            search.record(mode, signals)
            signal = float(signals.mean())
            yield from run.emit(
                "feedback", target=site.index, mode=mode, signal=signal, signals=signals
            )
        yield from move(microscope.scanner.dwell, run.found["dwell"])
        return self._segments.pattern(search.phases)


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
    calibration: Any = None,
    md: dict[str, Any] | None = None,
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
    md
        Metadata for the run.
    """
    run = yield from Run.begin(microscope, "hadamard_feedback", locals())
    target = check.number("x", x), check.number("y", y), check.number("piezo", piezo)
    site = Site(0, target, np.nan, target[2], *check.light(run)[0])
    shape = Substacks(
        run,
        needed_calibration(microscope, calibration),
        [site],
        frames=frames,
        z_step=z_step,
        width=width,
        pixels=pixels,
        average=average,
    )
    feedback = Feedback(shape, [site], modes, steps, passes, probe_dwell)
    run.md["num_points"] *= 2

    def body() -> Plan[NDArray]:
        yield from shape.take(site, "none", run.flat)
        pattern = yield from feedback.optimise(site)
        yield from shape.take(site, "feedback", pattern)
        return pattern

    return (yield from run.execute(body()))
