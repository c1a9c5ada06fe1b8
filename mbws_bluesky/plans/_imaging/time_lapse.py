"""The same targets, again and again."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.protocols import Readable
from numpy.typing import NDArray

from ...errors import InputError
from ...protocols import MicroscopeLike
from .._core import checks as check
from .._core.checks import Numbers
from .._core.inputs import CalibrationGiven, ModelGiven, Site
from .._core.messages import Plan, move
from .._core.run import Metadata, Run, planned, this_run
from .._core.scanner import parking
from .._core.steps import image_at
from .._core.targets import Substack, declare_targets, resolve_inputs, site_in
from .._model.register import Registrar

#: Each target's wavefront and pattern stay in memory.
MOST_TARGETS = 200


def _places(targets: Sequence[Sequence[float]] | NDArray) -> NDArray:
    try:
        places = np.array(targets, float)
    except (TypeError, ValueError):
        places = np.empty(0)
    if places.ndim != 2 or places.shape[1] != 3 or not 1 <= len(places) <= MOST_TARGETS:
        raise InputError(
            f"targets must be a list of 1 to {MOST_TARGETS} places, each (x, y, depth) in µm, such "
            f"as [(0, 0, 150), (30, -20, 200)]; not {targets!r:.100}."
        )
    return places


def _rest_until(run: Run, due: float) -> Plan[None]:
    yield from move(run.microscope.laser.shutter, False, *parking(run.microscope))
    while (left := due - time.monotonic()) > 0:
        # In short naps, since a resumed plan repeats the one that it was in.
        yield from bps.checkpoint()
        yield from bps.sleep(left if run.preview else min(left, 1.0))
        if run.preview:
            return


@planned
def time_lapse(
    microscope: MicroscopeLike,
    targets: Sequence[Sequence[float]] | NDArray,
    num: int,
    interval: float = 0.0,
    *,
    register_every: int | None = None,
    frames: int = 1,
    z_step: float = 0.5,
    width: float = 25.6,
    pixels: int = 256,
    average: int = 1,
    power: Numbers | None = None,
    gain: Numbers | None = None,
    method: str | None = None,
    model: ModelGiven = None,
    calibration: CalibrationGiven = None,
    channel: str | None = None,
    detectors: Sequence[Readable] | None = None,
    md: Metadata = None,
) -> Plan[None]:
    """Visit a list of targets again and again in one run, each with its own wavefront.

    Between rounds the shutter is closed. ``read_volume`` and the export give a time axis.

    Parameters
    ----------
    microscope
        The microscope.
    targets
        Each one's (x, y, depth), µm.
    num, interval
        The number of rounds, and the seconds from the start of one to the start of the next.
    register_every
        Before every so many rounds, `register` the surface, so that the model and the targets
        follow the sample's drift.
    frames, z_step, width, pixels, average, power, gain, method, model, calibration
        As for ``model_stack``. Power and gain are one number, or one for each target.
    channel, detectors, md
        As for ``model_stack``.
    """
    run = yield from this_run()
    x, y, depths = _places(targets).T
    num = check.count("num", num)
    if check.number("interval", interval) < 0:
        raise InputError(f"interval must be 0 or more seconds, not {interval!r}.")
    inputs = yield from resolve_inputs(run, model, method, calibration)
    sites = declare_targets(run, inputs, depths, x, y)
    shape = Substack(frames, z_step, width, pixels, average)
    shape.declare(run, inputs.calibration, sites, takes=num)
    run.declare(kind="time_lapse")
    lights = check.light(run, power, gain, len(sites))
    every = None if register_every is None else check.count("register_every", register_every)
    registrar, late = Registrar(run, inputs) if every else None, []

    def followed(registrar: Registrar) -> Plan[list[Site]]:
        """The targets where the sample has taken them."""
        assert run.recording
        run.inputs = now = yield from registrar.follow(run.inputs or inputs)
        if microscope.survey and microscope.survey.uid == now.survey.uid:
            microscope.survey = replace(microscope.survey, drift=now.survey.drift)
        dx, dy, _ = run.recording.drift = np.subtract(now.shift, inputs.shift)
        return [
            site_in(run, now, *place) for place in np.array([x + dx, y + dy, depths]).T.tolist()
        ]

    def body() -> Plan[None]:
        due, places = time.monotonic(), sites
        for timepoint in range(num):
            if timepoint and interval:
                # A late round delays those that follow: hurrying would bleach the sample.
                late.append(time.monotonic() - due > 1.05 * interval)
                due = max(due + interval, time.monotonic())
                yield from _rest_until(run, due)
            if registrar and every and timepoint % every == 0:
                places = yield from followed(registrar)
            for site, light in zip(places, lights, strict=True):
                yield from image_at(microscope, site, shape, light, timepoint=timepoint)

    yield from run.execute(body(), previewable=not registrar)
    if any(late) and not run.preview:
        warnings.warn(
            f"{sum(late)} of {num} rounds began late, because the one before took more than the "
            f"interval of {interval:g} s. The volume's time axis has the true times.",
            stacklevel=1,
        )
