"""The steps that our imaging plans are made of, and a lab's own. See docs/how-to/own-plans.md."""

import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
from bluesky.protocols import Readable
from numpy.typing import NDArray

from ...errors import InputError
from ...optics import Wavefront, centred
from ...protocols import MicroscopeLike
from . import checks as check
from .corrector import command_signal
from .frames import frame, frame_labels
from .inputs import (
    CalibrationGiven,
    ModelGiven,
    Site,
    earlier_calibration,
    find_inputs,
    known_calibration,
)
from .messages import P, Plan, T, check_before_moving, move, number_of
from .operator import select
from .run import Run, as_step, other_detectors, planned, this_run
from .targets import (
    Substack,
    approach,
    baseline_pattern,
    checked_view,
    computed,
    record_inputs,
    resolve_inputs,
    show_for,
    site_in,
)
from .units import check_step_units


def _check_correction(run: Run, correction: str, pattern: NDArray | None) -> None:
    if not (isinstance(correction, str) and re.fullmatch(r"\w{1,32}", correction, re.ASCII)):
        raise InputError(f"correction must be one short word, not {correction!r}.")
    # A program may have named a pattern of its own "system" before that word had a meaning here.
    if correction != "system" and (pattern is None) != (correction in ("model", "none")):
        raise InputError(
            "correction is 'model' for the computed pattern, 'system' for the system correction "
            "alone and 'none' for a flat SLM. A pattern of your own needs both pattern= and a "
            "name, such as correction='mine'."
        )
    if pattern is not None:
        check_before_moving(command_signal(run.microscope), pattern)


def _check_units(run: Run, **arguments: object) -> None:
    # What our own plans pass on is computed, and may be tiny by chance.
    if not run.units_checked:
        check_step_units(**arguments)


def correct_at(
    microscope: MicroscopeLike,
    depth: float,
    *,
    x: float = 0.0,
    y: float = 0.0,
    model: ModelGiven = None,
    method: str | None = None,
    calibration: CalibrationGiven = None,
    width: float | None = None,
    pixels: int | None = None,
    power: float | None = None,
    gain: float | None = None,
    correction: str = "model",
    pattern: NDArray | None = None,
) -> Plan[Wavefront | None]:
    """Aim the galvos, the piezo and the SLM at a point in the sample, and stay there.

    It checks everything first, and works with the shutter closed. In a run it records the
    wavefront and what that follows from. It returns the wavefront, if it computed one.

    Parameters
    ----------
    microscope
        The microscope.
    depth, x, y
        µm below the mean surface, and from the optical axis.
    model, method, calibration
        As for ``model_stack``. Default: those of the plan that this is a step of.
    width, pixels
        The frame's size, in µm and in pixels. Default: as it is.
    power, gain
        Laser power (%) and PMT gain, set once the focus has arrived. Default: as they are.
    correction, pattern
        "model", which includes the calibration's system correction; "system" for that alone;
        "none" for a flat SLM; or a name for the ``pattern`` that you give: grey levels, or
        another corrector's command.
    """

    def step(run: Run) -> Plan[Wavefront | None]:
        _check_units(run, depth=depth, x=x, y=y, width=width)
        _check_correction(run, correction, pattern)
        stage = run.recording.stage if run.recording else run.stage
        inputs = yield from find_inputs(
            microscope, model, method, calibration, usual=run.inputs, stage=stage
        )
        run.uses(inputs.calibration)
        if inputs != run.inputs or not run.sites:
            run.corrector.check()
        place = check.number("x", x), check.number("y", y), check.number("depth", depth)
        site = site_in(run, inputs, *place)
        view = checked_view(run, inputs.calibration, site.target, width, pixels)
        for name, signal, value in (
            ("power", microscope.laser.power, power),
            ("gain", run.gain, gain),
        ):
            if value is not None:
                check.reachable(signal, [check.positive(name, value)])

        wavefront = None
        if pattern is not None:
            command = pattern
        elif correction == "model":
            wavefront, command = yield from computed(run, inputs, site)
        else:
            command = baseline_pattern(run, correction)
        for state in ("sample", "out"):
            yield from select(microscope, state)
        yield from record_inputs(run, inputs)
        yield from approach(run, site, view, power, gain)
        yield from show_for(run, site, correction, command, wavefront)
        return wavefront

    return (yield from as_step(microscope, "correct_at", step))


def _take(
    run: Run,
    positions: Sequence[float | None],
    average: int,
    timepoint: int,
    detectors: Sequence[Readable] | None,
) -> Plan[NDArray]:
    microscope, average = run.microscope, check.count("average", average)
    others = None if detectors is None else other_detectors(microscope, detectors)
    if run.description.calibration is None and (calibration := known_calibration(microscope)):
        run.uses(calibration)
    place = yield from frame_labels(run, check.count("timepoint", timepoint, 0))
    for z in positions:
        moves = () if z is None else (microscope.piezo, z)
        image = yield from frame(run, *moves, average=average, place=place, detectors=others)
    return image


def take_frame(
    microscope: MicroscopeLike,
    *,
    piezo: float | None = None,
    average: int = 1,
    timepoint: int = 0,
    detectors: Sequence[Readable] | None = None,
) -> Plan[NDArray]:
    """Take a frame and return it. In a run, every channel's is recorded with its place and pattern.

    Parameters
    ----------
    microscope
        The microscope.
    piezo
        Move the piezo here first, µm.
    average
        Frames averaged into this one.
    timepoint
        Count up from 0 for each visit to the same places, to give the volume a time axis.
    detectors
        Other devices to trigger and read with it. Default: those of the enclosing plan.
    """

    def step(run: Run) -> Plan[NDArray]:
        _check_units(run, piezo=piezo)
        z = None if piezo is None else check.number("piezo", piezo)
        return (yield from _take(run, [z], average, timepoint, detectors))

    return (yield from as_step(microscope, "take_frame", step))


def _focus(run: Run) -> Plan[float]:
    """Where the piezo was last sent, which is free of its sensor's noise; or else where it is."""
    if run.last_focus is not None:
        return run.last_focus
    position, aim = (
        (yield from number_of(run.microscope.piezo)),
        run.recording and run.recording.aim,
    )
    return aim.nominal_z if aim and abs(position - aim.nominal_z) < 0.1 else position


def take_substack(
    microscope: MicroscopeLike,
    frames: int = 41,
    z_step: float = 0.5,
    *,
    center: float | None = None,
    average: int = 1,
    timepoint: int = 0,
    detectors: Sequence[Readable] | None = None,
) -> Plan[None]:
    """Take frames about the present focus, and go back there.

    Parameters
    ----------
    microscope
        The microscope.
    frames, z_step
        Their number, and the piezo's step, µm.
    center
        The piezo position in their middle, µm. Default: where the piezo is.
    average, timepoint, detectors
        As for ``take_frame``.
    """

    def step(run: Run) -> Plan[None]:
        _check_units(run, z_step=z_step, center=center)
        aim = run.recording.aim if run.recording else None
        middle = (yield from _focus(run)) if center is None else center
        offsets = centred(check.count("frames", frames), check.positive("z_step", z_step))
        positions = (check.number("center", middle) + offsets).tolist()
        check.travel(run, "frames and z_step", float(np.ptp(offsets)))
        check.reachable(microscope.piezo, positions)
        if run.description.kind == "steps":
            planes = z_step * (aim.depth_per_travel if aim else 1.0)
            run.declare(plane_step=min(planes, run.description.plane_step or np.inf))
        yield from _take(run, positions, average, timepoint, detectors)
        yield from move(microscope.laser.shutter, False)
        yield from move(microscope.piezo, float(middle))

    yield from as_step(microscope, "take_substack", step)


def image_at(
    microscope: MicroscopeLike,
    site: Site,
    shape: Substack,
    light: tuple[float, float],
    correction: str = "model",
    pattern: NDArray | None = None,
    timepoint: int = 0,
) -> Plan[Wavefront | None]:
    """The two steps of one sub-stack, as our plans take it."""
    wavefront = yield from correct_at(
        microscope,
        site.depth,
        x=site.target[0],
        y=site.target[1],
        width=shape.width,
        pixels=shape.pixels,
        power=light[0],
        gain=light[1],
        correction=correction,
        pattern=pattern,
    )
    yield from take_substack(
        microscope, shape.frames, shape.z_step, average=shape.average, timepoint=timepoint
    )
    return wavefront


def imaging_plan(function: Callable[P, Plan[T]]) -> Callable[P, Plan[T]]:
    """Decorate a generator, whose first argument is the microscope, to make it a plan like ours.

    It becomes one run with its name, arguments and provenance, and however it ends, it leaves the
    microscope dark and as it was found. Arguments named ``model``, ``calibration``, ``channel``,
    ``detectors`` and ``md`` mean what they do in ``model_stack``, for all its steps.
    """

    @planned
    @functools.wraps(function)
    def plan(*args: P.args, **kwargs: P.kwargs) -> Plan[T]:
        run = yield from this_run()
        model, given = run.arguments.get("model"), run.arguments.get("calibration")
        calibration = earlier_calibration(run.microscope, given)
        if model is not None or (calibration and run.microscope.survey):
            yield from resolve_inputs(run, model, None, calibration)
        elif calibration:
            run.uses(calibration)
        return (yield from run.execute(function(*args, **kwargs), holder=None, previewable=True))

    return plan
