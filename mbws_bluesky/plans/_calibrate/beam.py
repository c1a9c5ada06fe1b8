"""The beam's place on the SLM, from a camera that images it."""

from dataclasses import replace

import bluesky.plan_stubs as bps
import numpy as np
from numpy.typing import NDArray

from ..._console import say
from ...analysis import find_beam_center
from ...errors import InputError
from ...optics import LEVELS, Calibration
from ...protocols import CameraLike, MicroscopeLike
from .._core.corrector import show
from .._core.messages import Plan, move, trigger, value_of
from .._core.operator import select
from .._core.run import Run
from .slide import Slide

_MARKERS = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)])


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
    yield from show(microscope, pattern)
    yield from move(microscope.laser.shutter, True)
    yield from trigger(camera)
    image = yield from value_of(camera.image)
    return np.asarray(image), bool((yield from value_of(camera.saturated)))


def _find_beam(run: Run, camera: CameraLike) -> Plan[tuple[float, float]]:
    microscope, shape = run.microscope, run.flat.shape
    yield from select(microscope, "in")
    exposure, shortest = run.found["exposure"], max(run.limits_of(camera.exposure)[0], 1e-3)
    plain, saturated = yield from _picture(microscope, camera, run.flat)
    while saturated:
        if exposure <= shortest:
            raise InputError(
                "The camera saturates at its shortest exposure. Lower the laser power."
            )
        exposure = run.nearest(camera.exposure, max(exposure / 2, shortest))
        yield from move(camera.exposure, exposure)
        plain, saturated = yield from _picture(microscope, camera, run.flat)
    yield from run.emit("camera", image=plain, marker=np.full(2, np.nan))

    corners, marked = np.array(shape[::-1]) // 2 + _MARKERS * (min(shape) // 6), []
    for column, row in corners.tolist():
        picture, _ = yield from _picture(microscope, camera, _marker_pattern(shape, column, row))
        yield from run.emit("camera", image=picture, marker=np.array([column, row]) - 0.5)
        marked.append(picture)
    yield from select(microscope, "out")
    return (yield from run.compute(find_beam_center, plain, marked, corners - 0.5))


def measure_beam(slide: Slide, calibration: Calibration) -> Plan[Calibration]:
    """It is also the first guess of the pupil's centre, if that is to be measured."""
    microscope = slide.run.microscope
    assert microscope.camera is not None
    try:
        beam = yield from _find_beam(slide.run, microscope.camera)
        center = beam if "center" in slide.choices.parts else calibration.center
        return replace(calibration, beam_center=beam, center=center)
    except InputError as error:
        say(f"The camera could not find the beam, which the calibration can do without. {error}")
        yield from select(microscope, "out")
        return calibration
