"""Feedback on a few Zernike modes, from the model's wavefront."""

import dataclasses
from collections.abc import Sequence

from bluesky.protocols import Readable

from ...feedback import HIGHEST_MODE, ZernikeClimb
from ...optics import DEFOCUS, Calibration, compute_wavefront, with_aberration
from ...protocols import MicroscopeLike
from ...runs import calibration_event
from .._core import checks as check
from .._core.inputs import CalibrationGiven, ModelGiven, instrument_setup
from .._core.messages import Plan
from .._core.run import Metadata, planned, this_run
from .._core.steps import image_at
from .._core.targets import Substack, declare_targets, resolve_inputs
from .search import Feedback, Probe

# Wide enough to keep a bead that coma has displaced.
_PROBE = Probe(width=2.4, pixels=24, bead_pitch=0.2)


@planned
def refine(
    microscope: MicroscopeLike,
    depth: float,
    *,
    x: float = 0.0,
    y: float = 0.0,
    zernikes: Sequence[int] = (5, 6, 7, 8, 9, 10, 11),
    reach: float = 1.2,
    passes: int = 3,
    keep: bool = False,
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
) -> Plan[Calibration]:
    """Let a bead's signal fix what the model cannot know, such as the objective's aberration.

    It takes a sub-stack before and after, both with the model's wavefront, so their ratio is what
    the refinement alone gives. It returns the calibration with the result as its
    ``system_correction``.

    Parameters
    ----------
    microscope
        The microscope.
    depth, x, y
        Where to look for the bead, µm.
    zernikes
        Noll indices of the Zernike modes; by default astigmatism, coma, trefoil and spherical.
    reach, passes
        The largest trial either way, rad rms, and the passes over all modes.
    keep
        Make the result the rig's calibration, so that every later wavefront includes it.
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
    inputs = yield from resolve_inputs(run, model, method, calibration)
    calibration, (light,) = inputs.calibration, check.light(run, power, gain)
    (site,) = declare_targets(run, inputs, check.number("depth", depth), x, y)
    shape = Substack(frames, z_step, width, pixels, average)
    shape.declare(run, calibration, [site], takes=2)
    listed = check.series("zernikes", zernikes)
    modes = [check.count("A Noll index", mode, DEFOCUS + 1, HIGHEST_MODE) for mode in listed]
    climb = ZernikeClimb(modes, check.positive("reach", reach), check.count("passes", passes))
    search = Feedback(run, calibration, shape, [site], climb, _PROBE)
    run.declare(provides="calibration" if keep else None, setup=instrument_setup(microscope))

    def body() -> Plan[Calibration]:
        wavefront = yield from image_at(microscope, site, shape, light)
        assert wavefront is not None
        bead = yield from search.aim(site)
        # With the bead's own wavefront, no error due to the surface is taken for the system's.
        own = yield from run.compute(compute_wavefront, inputs.model, bead, inputs.optics, method)
        found, grid, _ = yield from search.search(own)
        refined = with_aberration(calibration, grid, found.phase, modes)

        yield from run.emit("calibration", **calibration_event(refined))
        pattern = run.corrector_class(refined, inputs.optics).command_at(wavefront, inputs.model)
        yield from image_at(microscope, site, shape, light, "refined", pattern)
        return refined

    measured = yield from run.execute(body())
    refined = dataclasses.replace(measured, uid=run.uid)
    if keep:
        microscope.calibration = refined
    return refined
