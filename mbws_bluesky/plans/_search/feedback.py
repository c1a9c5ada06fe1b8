"""Feedback on a bead or an image."""

from collections.abc import Sequence

import numpy as np
from bluesky.protocols import Readable
from numpy.typing import NDArray

from ...errors import InputError
from ...feedback import Algorithm, Hadamard
from ...optics import Calibration
from ...protocols import MicroscopeLike
from .._core import checks as check
from .._core.inputs import CalibrationGiven, ModelGiven, Site, needed_calibration
from .._core.messages import Plan
from .._core.run import Metadata, Run, planned, this_run
from .._core.steps import image_at, take_substack
from .._core.targets import (
    Substack,
    approach,
    baseline_pattern,
    baselines,
    checked_view,
    declare_targets,
    resolve_inputs,
    show_for,
)
from .search import (
    AUTO_CEILING,
    AlgorithmGiven,
    Feedback,
    Probe,
    SignalGiven,
    chosen_algorithm,
    probe_for,
)


def hadamard_search(modes: int, steps: int, passes: int) -> Hadamard:
    counts = check.count("modes", modes), check.count("steps", steps, 3, 64)
    return Hadamard(*counts, check.count("passes", passes))


def _from_piezo(
    run: Run,
    calibration: Calibration,
    place: tuple[float, float, float],
    shape: Substack,
    light: tuple[float, float],
    algorithm: Algorithm,
    probe: Probe,
) -> Plan[NDArray]:
    """From the system correction alone, at a place that needs no model."""
    x, y, z = map(check.number, ("x", "y", "piezo"), place)
    site = Site((x, y, z), np.nan, z)
    before = baselines(calibration)
    shape.declare(run, calibration, [site], takes=len(before) + 1)
    search = Feedback(run, calibration, shape, [site], algorithm, probe)
    view = checked_view(run, calibration, (x, y), shape.width, shape.pixels)

    def take(correction: str, pattern: NDArray) -> Plan[None]:
        yield from approach(run, site, view, *light)
        yield from show_for(run, site, correction, pattern)
        yield from take_substack(run.microscope, shape.frames, shape.z_step, average=shape.average)

    def body() -> Plan[NDArray]:
        for correction in before:
            yield from take(correction, baseline_pattern(run, correction))
        pattern = yield from search.optimise(site)
        yield from take("feedback", pattern)
        return pattern

    return (yield from run.execute(body()))


@planned
def feedback(
    microscope: MicroscopeLike,
    depth: float | None = None,
    *,
    piezo: float | None = None,
    x: float = 0.0,
    y: float = 0.0,
    algorithm: AlgorithmGiven = "auto",
    signal: SignalGiven = "bead",
    start: str | None = None,
    probe_dwell: float | None = None,
    ceiling: float | str | None = AUTO_CEILING,
    frames: int = 21,
    z_step: float = 1.0,
    width: float = 25.6,
    pixels: int = 256,
    average: int = 1,
    power: float | None = None,
    gain: float | None = None,
    method: str | None = None,
    model: ModelGiven = None,
    calibration: CalibrationGiven = None,
    channel: str | None = None,
    detectors: Sequence[Readable] | None = None,
    md: Metadata = None,
) -> Plan[NDArray]:
    """Optimise the SLM on a bead or an image, and take a sub-stack before and after.

    It returns the pattern, which is also stored, with every reading and what they cost.

    Parameters
    ----------
    microscope
        The microscope.
    depth, piezo
        One of the two, µm: below the model's mean surface, or the piezo's position, which needs
        no model.
    x, y
        The galvos' position, µm.
    algorithm
        "auto", "dash", "fourier", "hadamard", "modal" or "zernike"; a dict of such a ``name`` and
        its settings; or an object, such as ``Dash(modes=100)`` or your own.
    signal
        "bead" for the mean of 3 × 3 pixels on a bright bead; or the frame's "brightness" or
        "sharpness"; or your own function of the frame.
    start
        "model" or "flat". Default: "model" at a depth, and "flat" at a piezo position. Both
        include the system correction, so "flat" also takes a sub-stack with that alone.
    probe_dwell
        µs per pixel of a reading of usual exposure. Default: the scanner's.
    ceiling
        The search lowers the PMT's gain when a reading's mean passes this many counts, and puts
        it back afterwards. Keep it under a quarter of what trips the PMT. "auto" is 6% of the
        digitiser's range, or half of it for any one pixel. None never lowers the gain.
    frames, z_step, width, pixels, average, power, gain, method, model, calibration
        As for ``model_stack``.
    channel
        The detector channel to work in. All are recorded. Default: the rig's first.
    detectors
        Other devices to trigger and read with every frame.
    md
        Metadata for the run.
    """
    run = yield from this_run()
    if (depth is None) == (piezo is None):
        raise InputError("Give either a depth below the model's surface, or piezo=, its position.")
    if start not in (None, "flat", "model"):
        raise InputError(f"start must be 'model' or 'flat', not {start!r}.")
    chosen, (light,) = chosen_algorithm(run, algorithm), check.light(run, power, gain)
    shape = Substack(
        frames, z_step, check.positive("width", width), check.count("pixels", pixels), average
    )
    probe = probe_for(signal, shape, probe_dwell, ceiling)
    if piezo is not None:
        if start == "model" or model is not None or method is not None:
            raise InputError("To work from a model, give a depth in place of piezo=.")
        calibration, place = needed_calibration(microscope, calibration), (x, y, piezo)
        return (yield from _from_piezo(run, calibration, place, shape, light, chosen, probe))

    inputs = yield from resolve_inputs(run, model, method, calibration)
    (site,) = declare_targets(run, inputs, check.number("depth", depth), x, y)
    before = baselines(inputs.calibration) if start == "flat" else ("model",)
    shape.declare(run, inputs.calibration, [site], takes=len(before) + 1)
    search = Feedback(run, inputs.calibration, shape, [site], chosen, probe)

    def body() -> Plan[NDArray]:
        for correction in before:
            wavefront = yield from image_at(microscope, site, shape, light, correction)
        pattern = yield from search.optimise(site, wavefront)
        yield from image_at(microscope, site, shape, light, "feedback", pattern)
        return pattern

    return (yield from run.execute(body()))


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

    It needs no survey. It returns the pattern, which is also stored. That includes any system
    correction, so a sub-stack with that alone is taken too.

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
    calibration, (light,) = needed_calibration(microscope, calibration), check.light(run)
    shape, search = (
        Substack(frames, z_step, width, pixels, average),
        hadamard_search(modes, steps, passes),
    )
    probe = Probe(dwell=check.positive("probe_dwell", probe_dwell))
    return (yield from _from_piezo(run, calibration, (x, y, piezo), shape, light, search, probe))
