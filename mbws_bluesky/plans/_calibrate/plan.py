"""Calibrating on a slide of beads. See docs/explanation/calibration.md."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._console import say
from ...errors import InputError
from ...optics import Calibration, phase_pattern
from ...protocols import MicroscopeLike
from ...runs import calibration_event, gain_setting
from .._core import checks as check
from .._core.inputs import CalibrationGiven, earlier_calibration, instrument_setup
from .._core.messages import Plan, move
from .._core.operator import move_stage, select
from .._core.run import Metadata, Run, planned, this_run
from .._core.scanner import View
from .check import check_calibration
from .find_slide import BACKLASH, WIDE_PIXELS, choose_views, find_beads
from .parts import PARTS, Names, chosen_parts, measure, suspects
from .slide import Choices, Slide


def _starting_point(
    run: Run, earlier: Calibration | None, parts: Collection[str], given: dict[str, object]
) -> Calibration:
    """What is given, and of what is not to be measured, what an earlier calibration says."""
    shape, wavelength = run.flat.shape, run.microscope.optics.wavelength
    if earlier and (earlier.slm_shape, earlier.wavelength or wavelength) != (shape, wavelength):
        earlier = None
    values = earlier.to_dict() if earlier else {}
    stale = {name for part in PARTS if part.name in parts for name in part.fields} | {"uid"}
    if not {"G", "aberration"} <= {*parts}:  # what is kept of these holds for the earlier sign
        stale -= {"sign"}
    errors = earlier.uncertainty.items() if earlier else ()
    values = {name: value for name, value in values.items() if name not in stale} | given
    values["uncertainty"] = {k: v for k, v in errors if k not in stale and k not in given}
    unknown = {"M": np.eye(2), "G": np.eye(2), "center": (np.array(shape[::-1]) - 1) / 2}
    if missing := [name for name in unknown if name not in (*values, *parts)]:
        raise InputError(
            f"There is no earlier calibration of this SLM and wavelength to take {missing[0]} "
            "from. Measure that too."
        )
    values |= {"slm_shape": shape, "wavelength": wavelength}
    return Calibration(**unknown | values)  # type: ignore[arg-type]


def _stage_moves(
    run: Run, displacement: float | None, pixels: int
) -> tuple[tuple[float, float, float], NDArray | None]:
    """The `Choices.distances`, and the place from which they fit the stage's limits."""
    stage, optics = run.microscope.xy_stage, run.microscope.optics
    # Round numbers, since a hand may have to make them.
    unit = 10.0 * max(round(optics.resolution), 1)
    if stage is None or run.stage is None:
        return (unit, 2 * unit, 10 * unit), None
    if displacement is not None:
        distance = check.positive("displacement", displacement)
        for axis, start in zip((stage.x, stage.y), run.stage, strict=True):
            check.reachable(axis, [start - distance, start + distance])
    low, high = np.array([run.limits_of(axis) for axis in (stage.x, stage.y)]).T
    # Beads must stay in view through the first move, and a frame of fewer pixels is narrower.
    first = float(max(round(unit * min(pixels / WIDE_PIXELS, 1)), 1))
    first, near = (distance, distance) if displacement else (first, 2 * unit)
    far = min(displacement or 10 * unit, (high - low).min() / 2 - first - BACKLASH)
    if far < near:
        raise InputError(
            f"The stage's limits leave no room for moves of {near:g} µm. Give a smaller "
            "displacement, or give M and skip the distortion."
        )
    room = far + first + BACKLASH
    return (first, near, far), np.clip(run.stage, low + room, high - room)


def _on_the_slide(slide: Slide, calibration: Calibration) -> Plan[Calibration]:
    """The stages that need beads."""
    calibration = yield from measure("scale", slide, calibration)
    yield from choose_views(slide, slide.wide, calibration.M)
    yield from slide.aim(slide.wide)
    yield from slide.look(series="focus")
    calibration = yield from measure("rough", slide, calibration)
    yield from slide.show(phase_pattern(calibration, slide.optics))
    yield from slide.settle()
    return (yield from measure("fine", slide, calibration))


@contextmanager
def _suspecting_narrow_frames(pixels: int, zoom: float | None) -> Iterator[None]:
    """Beads that leave a narrow frame look like a fault of the stage, the piezo or the SLM."""
    try:
        yield
    except InputError as error:
        causes = [f"pixels={pixels}"] if pixels < WIDE_PIXELS else []
        causes += [] if zoom is None else [f"zoom={zoom:g}"]
        if not causes:
            raise
        raise InputError(
            f"With {' and '.join(causes)}, the frames may be too narrow or too coarse to follow "
            f"the beads. First try {WIDE_PIXELS} pixels and no zoom. What failed: {error}"
        ) from error


def _conclude(slide: Slide, calibration: Calibration) -> Plan[None]:
    """Make the check, record it and what the run cost, and fail if it went badly."""
    checking = "check" in slide.choices.parts
    verdicts = (yield from check_calibration(slide, calibration)) if checking else []
    exposure = {"power": slide.power, "gain": slide.gain, "piezo": slide.z}
    yield from slide.run.emit("cost", **slide.cost, **exposure)
    findings = []
    for verdict in verdicts:
        yield from slide.run.emit("check", **vars(verdict))
        if not verdict.low <= verdict.figure <= verdict.high:
            seen = f"{verdict.figure:.2f} {verdict.meaning}"
            seen = seen if np.isfinite(verdict.figure) else "not to be found"
            findings.append(f"it is {seen} (suspect {suspects(verdict.test)})")
    if findings:
        raise InputError(
            "The calibration fails its own check, and was not kept. With a pattern that no fit had "
            f"seen, the focus is not as foreseen: {'; '.join(findings)}. Measure those parts, "
            "if they were given or skipped. Otherwise check [optics], that the stage and the piezo "
            "move as far as they say, and the SLM's settling time."
        )


@planned
def calibrate(
    microscope: MicroscopeLike,
    *,
    parts: Names | None = None,
    skip: Names = (),
    center: Sequence[float] | None = None,
    M: Sequence[Sequence[float]] | NDArray | None = None,
    calibration: CalibrationGiven = None,
    focus: float | None = None,
    zoom: float | None = None,
    pixels: int = WIDE_PIXELS,
    displacement: float | None = None,
    gradient: float | None = None,
    average: int = 1,
    channel: str | None = None,
    md: Metadata = None,
) -> Plan[Calibration]:
    """Measure the SLM, the scan and the objective on a slide of beads, and check the result.

    It finds the focus and the exposure itself, anywhere within the limits of the piezo, the laser
    and the PMT. Later plans use the result, in this session and in later ones with the same store
    and rig.

    Parameters
    ----------
    microscope
        The microscope.
    parts, skip
        What to measure, and what not to, of "beam", "response", "sign", "center", "M", "G",
        "distortion", "curvature" and "aberration". Default: all that the rig can. The "check" is
        made unless it is skipped.
    center, M
        The pupil's (column, row) on the SLM, and the matrix M, if they are known.
    calibration
        Where the parts that are not measured come from. Default: the rig's latest.
    focus
        The piezo position from which to look for the slide, µm. Default: where it is.
    zoom, pixels
        Of the frames that are recorded. By default the zoom is one that resolves the beads.
    displacement
        How far the stage moves each way, µm. Default: 10, 20 and 100 times about λ/NA.
    gradient
        The phase gradient shown each way, rad per SLM pixel. Default: for a shift of 7 λ/NA.
    average
        Frames averaged for each one that is recorded.
    channel
        The detector channel to work in. All are recorded. Default: the rig's first.
    md
        Metadata for the run.
    """
    run = yield from this_run()
    given: dict[str, object] = {k: v for k, v in (("center", center), ("M", M)) if v is not None}
    wanted = chosen_parts(run, parts, skip, set(given))
    moving = any("xy_stage" in part.needs for part in PARTS if part.name in wanted)
    start = _starting_point(run, earlier_calibration(microscope, calibration), wanted, given)
    z = run.found["piezo"] if focus is None else check.number("focus", focus)
    if focus is not None:
        check.reachable(microscope.piezo, [z])
    first_zoom = 4.0 if zoom is None else check.positive("zoom", zoom)
    frames = View(first_zoom, check.count("pixels", pixels, 32, 2048))
    if zoom is not None:
        run.steered.check(zoom=frames.zoom, pixels=frames.pixels, offset_x=0.0, offset_y=0.0)
    gradient = None if gradient is None else check.positive("gradient", gradient)
    taken = int(run.steered.nearest("pixels", frames.pixels))
    distances, home = _stage_moves(run, displacement, taken) if moving else ((0.0, 0.0, 0.0), None)
    choices = Choices(wanted, frames, zoom is not None, gradient, distances)
    slide = Slide(run, choices, z, check.count("average", average))
    run.declare(kind="calibration", provides="calibration", setup=instrument_setup(microscope))

    def body() -> Plan[Calibration]:
        calibration = yield from measure("camera", slide, start)
        yield from select(microscope, "slide")
        yield from _spare_other_channels(run)
        if home is not None and tuple(home) != run.stage:
            yield from move_stage(microscope, *home.tolist())
        yield from slide.show(run.flat)
        yield from find_beads(slide)
        with _suspecting_narrow_frames(taken, zoom):
            calibration = yield from _on_the_slide(slide, calibration)
            yield from _conclude(slide, calibration)
        yield from run.emit("calibration", **calibration_event(calibration))
        return calibration

    found = yield from run.execute(body(), holder=None)
    found = found.measured_with(microscope.optics, instrument_setup(microscope))
    microscope.calibration = found = replace(found, uid=run.uid)
    say(repr(found).strip("<>") + ".")
    return found


def _spare_other_channels(run: Run) -> Plan[None]:
    """The power will be chosen for one channel, and could trip another."""
    about = run.description
    for name, channel in run.microscope.channels.items():
        if name != about.channel:
            gain = run.found[gain_setting(about.channels, name)]
            yield from move(channel.pmt.gain, run.nearest(channel.pmt.gain, gain / 1000))
