"""Plain z-stacks, and the survey of the sample's surface."""

from typing import Any

import numpy as np

from ..analysis import FEWEST_FRAMES
from ..callbacks import InterfaceReconstructor
from ..optics import Interface
from ..runs import interface_event
from . import _checks as check
from ._inputs import Survey, known_calibration, needed_calibration
from ._protocols import MicroscopeLike, Plan
from ._run import Run
from ._stubs import move, result_of, set_scan


def _sweep(run: Run, positions: np.ndarray, average: int) -> Plan[None]:
    """Check a sweep now, and return the plan that takes it."""
    average = check.count("average", average)
    check.reachable(run.microscope.piezo, positions)
    check.light(run)
    run.md["num_points"] = len(positions)

    def sweep() -> Plan[None]:
        for z in positions.tolist():
            yield from run.frame(run.microscope.piezo, z, average=average)

    return sweep()


def z_stack(
    microscope: MicroscopeLike,
    start: float,
    stop: float,
    num: int,
    *,
    average: int = 1,
    md: dict[str, Any] | None = None,
) -> Plan[None]:
    """Take frames at even piezo positions, with the scanner and the SLM as they are.

    Parameters
    ----------
    microscope
        The microscope.
    start, stop
        The first and last piezo position, µm.
    num
        The number of positions.
    average
        Frames averaged at each.
    md
        Metadata for the run.
    """
    run = yield from Run.begin(microscope, "z_stack", locals())
    ends = check.number("start", start), check.number("stop", stop)
    sweep = _sweep(run, np.linspace(*ends, check.count("num", num)), average)
    check.scannable(run)
    if calibration := known_calibration(microscope):
        run.uses(calibration, run.found["zoom"], run.found["pixels"])
        run.md["center"] = calibration.position_of(run.found["offset_x"], run.found["offset_y"])
    yield from run.execute(sweep, holder=None)


def survey(
    microscope: MicroscopeLike,
    *,
    center: float | None = None,
    thickness: float = 60.0,
    frames: int = 60,
    width: float = 500.0,
    pixels: int = 512,
    average: int = 1,
    dye: str = "above",
    calibration: Any = None,
    md: dict[str, Any] | None = None,
) -> Plan[Interface]:
    """Image the sample's surface and reconstruct the interface, which later plans then use.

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
        Which side of the interface is bright: "above" or "below".
    calibration
        A Calibration or its run's uid. Default: the rig's latest.
    md
        Metadata for the run.
    """
    run = yield from Run.begin(microscope, "survey", locals())
    if dye not in ("above", "below"):
        raise ValueError(f"dye must be 'above' or 'below', not {dye!r}.")
    calibration = needed_calibration(microscope, calibration)
    num, pixels = check.count("frames", frames, FEWEST_FRAMES), check.count("pixels", pixels)
    center = run.found["piezo"] if center is None else check.number("center", center)
    step = check.positive("thickness", thickness) / num
    sweep = _sweep(run, center + (np.arange(num) - (num - 1) / 2) * step, average)
    zoom = calibration.zoom_for(check.positive("width", width))
    scan = check.scannable(run, zoom=zoom, pixels=pixels, offset_x=0.0, offset_y=0.0)
    run.uses(calibration, zoom, pixels)
    run.md |= {"provides": "interface", "dye": dye}
    reconstructor = InterfaceReconstructor()

    def body() -> Plan[Interface]:
        yield from set_scan(microscope, **scan)
        yield from move(microscope.slm.pattern, run.flat)
        yield from sweep
        found = yield from result_of(microscope, reconstructor.future)
        yield from run.emit("interface", **interface_event(found))
        return found

    interface = yield from run.execute(body(), reconstructor)
    microscope.survey = Survey(interface, run.uid, (run.found["stage_x"], run.found["stage_y"]))
    return interface
