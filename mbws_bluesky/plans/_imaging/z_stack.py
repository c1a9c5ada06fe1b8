"""Plain z-stacks."""

from collections.abc import Sequence

import numpy as np
from bluesky.protocols import Readable

from ...protocols import MicroscopeLike
from .._core import checks as check
from .._core.inputs import earlier_calibration
from .._core.messages import Plan
from .._core.run import Metadata, planned, this_run
from .._core.sweep import checked_sweep
from .._core.units import check_sweep_units


@planned
def z_stack(
    microscope: MicroscopeLike,
    start: float,
    stop: float,
    num: int,
    *,
    average: int = 1,
    channel: str | None = None,
    detectors: Sequence[Readable] | None = None,
    md: Metadata = None,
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
    channel
        The detector channel to work in. All are recorded. Default: the rig's first.
    detectors
        Other devices to trigger and read with every frame.
    md
        Metadata for the run.
    """
    run = yield from this_run()
    ends = check.number("start", start), check.number("stop", stop)
    check.fits(num := check.count("num", num), (yield from run.scanner.shape()))
    check_sweep_units("start and stop", abs(ends[1] - ends[0]), num)
    sweep = checked_sweep(run, np.linspace(*ends, num), average)
    run.scanner.check()
    run.declare(kind="frames" if start == stop and num > 1 else "stack")
    if calibration := earlier_calibration(microscope):
        run.uses(calibration, view := (yield from run.scanner.present()))
        run.declare(center=calibration.position_of(*view.offset))
    yield from run.execute(sweep, holder=None, previewable=True)
