"""The survey of the sample's surface."""

from collections.abc import Sequence

import numpy as np
from bluesky.protocols import Readable

from ...analysis import FEWEST_FRAMES, Dye, Preparation, Shape
from ...callbacks import InterfaceReconstructor
from ...errors import InputError
from ...optics import Model
from ...protocols import MicroscopeLike, Survey
from ...runs import survey_events
from .._core import checks as check
from .._core.corrector import show
from .._core.inputs import CalibrationGiven, needed_calibration
from .._core.messages import Plan, result_of
from .._core.run import Metadata, planned, this_run
from .._core.surveys import change_survey, unfitted_optics
from .._core.sweep import checked_sweep
from .._core.targets import checked_view
from .._core.units import check_sweep_units


@planned
def survey(
    microscope: MicroscopeLike,
    *,
    center: float | None = None,
    thickness: float = 60.0,
    frames: int = 60,
    width: float = 500.0,
    pixels: int = 512,
    average: int = 1,
    dye: Dye = "above",
    shape: Shape = "surface",
    wall: float | None = None,
    n_wall: float | None = None,
    calibration: CalibrationGiven = None,
    channel: str | None = None,
    detectors: Sequence[Readable] | None = None,
    md: Metadata = None,
) -> Plan[Model | None]:
    """Image the sample's surface and fit a model of it, which later plans then use.

    Parameters
    ----------
    microscope
        The microscope.
    center
        The piezo position at the middle of the stack, µm. Default: where the piezo is.
    thickness, frames
        The stack's extent in z, µm, and its number of frames.
    width, pixels
        The frames' size, in µm and in pixels. A target d µm deep needs a width of about 1.4 d.
    average
        Frames averaged at each z.
    dye
        What is bright: "above" (the immersion medium), "below" (the sample) or a thin "sheet".
    shape, wall, n_wall
        As for ``fit_survey``: a "surface", "plane", "window", "layer", "tube" or "sphere"; the
        thickness of its glass, µm; and the index of that glass or of the layer.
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
    prepared = Preparation(dye, shape, wall, n_wall)
    calibration = needed_calibration(microscope, calibration)
    num, pixels = check.count("frames", frames, FEWEST_FRAMES), check.count("pixels", pixels)
    view = checked_view(run, calibration, (0.0, 0.0), width, pixels)
    check.fits(num, (yield from run.scanner.shape(view)), check.MOST_SURVEY_PIXELS)
    center = run.found["piezo"] if center is None else check.number("center", center)
    step = check.positive("thickness", thickness) / num
    check_sweep_units("thickness", thickness, num)
    check.travel(run, "thickness", (num - 1) * step)
    sweep = checked_sweep(run, center + (np.arange(num) - (num - 1) / 2) * step, average)
    run.uses(calibration, view)
    run.declare(
        kind="survey", provides="interface", optics=unfitted_optics(microscope), **vars(prepared)
    )
    run.callbacks.append(reconstructor := InterfaceReconstructor())
    found: list[Model] = []
    # A survey needs only the calibration's geometry, and so may be taken at another wavelength.
    same_wavelength = calibration.wavelength == microscope.optics.wavelength
    corrected = calibration.system_correction and same_wavelength
    sharpest = run.corrector.with_system() if corrected else run.corrector.flat()

    def body() -> Plan[None]:
        if run.recording and run.recording.shape:
            raise InputError("A survey's frames must be the first of their run.")
        yield from run.scanner.aim(view)
        yield from show(microscope, sharpest)
        yield from sweep
        if not run.preview:
            found.append((yield from result_of(microscope, reconstructor.future)))
            assert reconstructor.fit is not None
            for stream, event in survey_events(reconstructor.fit).items():
                yield from run.emit(stream, **event)

    yield from run.execute(body(), previewable=True)
    if found:
        change_survey(microscope, Survey(found[0], run.uid, run.stage))
    return found[0] if found else None
