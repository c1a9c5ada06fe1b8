"""The calibration of the paper's supplement E, and the scanner's lag."""

import dataclasses

import bluesky.plan_stubs as bps
import numpy as np
from numpy.typing import NDArray

from ..analysis import find_beam_center, fit_calibration, measure_row_shift, peak_position
from ..optics import LEVELS, Calibration, grey_levels
from ..protocols import CameraLike, MicroscopeLike
from ..runs import calibration_event
from . import _checks as check
from ._frames import frame
from ._operator import move_stage, select, stage_position
from ._run import Metadata, Run, planned, this_run
from ._stubs import Plan, in_background, move, result_of, set_scan, trigger, value_of

# A reference, then eight moves round it.
_MOVES = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)])
_MARKERS = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)])
_FOCUS_OFFSETS = np.linspace(-5, 5, 11)


def _marker_pattern(shape: tuple[int, ...], column: int, row: int) -> NDArray[np.uint8]:
    """A square of 0-π grating, whose light misses the camera. Its centre is half a pixel back."""
    pattern, half = np.zeros(shape, np.uint8), 4 * max(1, min(shape) // 120)
    stripes = (np.arange(2 * half) + 1) // 2 % 2 * (LEVELS // 2)
    pattern[row - half : row + half, column - half : column + half] = stripes
    return pattern


def _picture(
    microscope: MicroscopeLike, camera: CameraLike, pattern: NDArray
) -> Plan[tuple[NDArray, bool]]:
    yield from bps.checkpoint()
    yield from move(microscope.slm.pattern, pattern)
    yield from move(microscope.laser.shutter, True)
    yield from trigger(camera)
    image = yield from value_of(camera.image)
    return np.asarray(image), bool((yield from value_of(camera.saturated)))


def _beam_center(run: Run, camera: CameraLike) -> Plan[tuple[float, float]]:
    microscope, shape = run.microscope, run.flat.shape
    yield from select(microscope, "in")
    exposure = run.found["exposure"]
    plain, saturated = yield from _picture(microscope, camera, run.flat)
    while saturated:
        exposure /= 2
        if exposure < max(getattr(camera.exposure, "limits", (0,))[0], 1e-3):
            raise ValueError(
                "The camera saturates at its shortest exposure. Lower the laser power."
            )
        yield from move(camera.exposure, exposure)
        plain, saturated = yield from _picture(microscope, camera, run.flat)
    yield from run.emit("camera", image=plain, marker=np.full(2, np.nan))

    corners, marked = np.array(shape[::-1]) // 2 + _MARKERS * (min(shape) // 6), []
    for column, row in corners.tolist():
        picture, _ = yield from _picture(microscope, camera, _marker_pattern(shape, column, row))
        yield from run.emit("camera", image=picture, marker=np.array([column, row]) - 0.5)
        marked.append(picture)
    yield from select(microscope, "out")
    return (
        yield from result_of(
            microscope, in_background(find_beam_center, plain, marked, corners - 0.5)
        )
    )


def _focus(run: Run, positions: NDArray) -> Plan[None]:
    contrasts = []
    for z in positions.tolist():
        image = yield from frame(run, run.microscope.piezo, z, series="focus", move=np.zeros(2))
        contrasts.append(image.std())
    yield from move(run.microscope.piezo, peak_position(positions, np.array(contrasts)))


@planned
def calibrate(
    microscope: MicroscopeLike,
    *,
    focus: float | None = None,
    zoom: float = 12.0,
    pixels: int = 384,
    displacement: float = 10.0,
    gradient: float = 0.1,
    average: int = 1,
    center: tuple[float, float] | None = None,
    channel: str | None = None,
    md: Metadata = None,
) -> Plan[Calibration]:
    """Measure the beam's centre on the SLM and the matrices M, G and C, on a slide of beads.

    Later plans use the result, in this session and in later ones with the same store and rig.

    Parameters
    ----------
    microscope
        The microscope.
    focus
        The piezo position within 5 µm of which the slide is in focus. Default: where it is.
    zoom, pixels
        Of the frames. They should resolve the beads, and be some six displacements wide.
    displacement
        How far the stage moves each way, µm.
    gradient
        The phase gradient shown each way, rad per SLM pixel.
    average
        Frames averaged for each move.
    center
        The beam's (column, row) on the SLM, if it is known. It then needs no camera.
    channel
        The detector channel to work in. All are recorded. Default: the rig's first.
    md
        Metadata for the run.
    """
    run = yield from this_run()
    stage, average = run.needs(microscope.xy_stage, "stage"), check.count("average", average)
    camera = None if center else run.needs(microscope.camera, "camera", "give center=")
    home = np.array([run.found["stage_x"], run.found["stage_y"]])
    positions = home + _MOVES * check.positive("displacement", displacement)
    gradients = _MOVES * check.positive("gradient", gradient)
    heights = _FOCUS_OFFSETS + (
        run.found["piezo"] if focus is None else check.number("focus", focus)
    )
    check.reachable(stage.x, positions[:, 0])
    check.reachable(stage.y, positions[:, 1])
    check.reachable(microscope.piezo, heights)
    check.light(run)
    pixels = check.count("pixels", pixels, 32)
    scan = check.scannable(run, zoom=zoom, pixels=pixels, offset_x=0.0, offset_y=0.0)
    run.declare(
        kind="calibration", provides="calibration", num_points=len(heights) + 2 * len(_MOVES)
    )

    def body() -> Plan[Calibration]:
        beam = (yield from _beam_center(run, camera)) if camera else center
        assert beam is not None
        yield from select(microscope, "slide")
        yield from set_scan(microscope, **scan)
        yield from move(microscope.slm.pattern, run.flat)
        yield from _focus(run, heights)

        tilted, shifted, reached = [], [], []
        rows, columns = np.ix_(*map(np.arange, run.flat.shape))
        for slope in gradients:
            ramp = grey_levels(slope[0] * columns + slope[1] * rows)
            moves = microscope.slm.pattern, ramp
            tilted.append(
                (yield from frame(run, *moves, average=average, series="gradient", move=slope))
            )
        yield from move(microscope.slm.pattern, run.flat)
        for x, y in positions.tolist():
            yield from move_stage(microscope, x, y)
            at = np.array((yield from stage_position(microscope)))
            shifted.append((yield from frame(run, average=average, series="stage", move=at)))
            reached.append(at)

        fit = in_background(
            fit_calibration,
            shifted,
            reached,
            tilted,
            gradients,
            zoom=zoom,
            center=beam,
            slm_shape=(run.flat.shape[0], run.flat.shape[1]),
            wavelength=microscope.optics.wavelength,
        )
        calibration = yield from result_of(microscope, fit)
        yield from run.emit("calibration", **calibration_event(calibration))
        return calibration

    measured = yield from run.execute(body(), holder=None)
    microscope.calibration = calibration = dataclasses.replace(measured, uid=run.uid)
    return calibration


@planned
def measure_lag(
    microscope: MicroscopeLike,
    *,
    zoom: float = 12.0,
    pixels: int = 256,
    channel: str | None = None,
    md: Metadata = None,
) -> Plan[float]:
    """Measure how far the fast mirror trails its command, µs, and have the scanner remove it.

    It scans the bead slide, which must be in focus, in both directions and aligns the rows. The
    result stays set as ``scanner.lag``; put it in the rig file to keep it.

    Parameters
    ----------
    microscope
        The microscope.
    zoom, pixels
        Of the frames. They should resolve the beads.
    channel
        The detector channel to work in. All are recorded. Default: the rig's first.
    md
        Metadata for the run.
    """
    run = yield from this_run()
    check.light(run)
    scan = check.scannable(run, zoom=zoom, pixels=check.count("pixels", pixels), bidirectional=True)
    # A slow first frame keeps an unknown lag within a few pixels.
    dwells = [max(run.found["dwell"], least) for least in (64.0, 16.0, 0.0)]
    check.scannable(run, **scan, dwell=dwells[0])
    run.declare(kind="lag", num_points=len(dwells))

    def body() -> Plan[float]:
        lag = run.found["lag"]
        yield from set_scan(microscope, **scan)
        for dwell in dwells:
            yield from set_scan(microscope, lag=lag, dwell=dwell)
            image = yield from frame(run, lag=lag)
            # Odd rows run backwards, so the two sets of rows part by twice the lag.
            lag = max(0.0, lag - measure_row_shift(image[None]) * dwell / 2)
        yield from run.emit("result", lag=lag)
        return lag

    lag = yield from run.execute(body(), holder="slide")
    yield from set_scan(microscope, lag=lag)
    print(f"The scanner's lag is {lag:.1f} µs. To keep it, set `lag = {lag:.1f}` in the rig file.")
    return lag
