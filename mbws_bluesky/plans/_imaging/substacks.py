"""Sub-stacks with computed wavefronts, alone or beside other corrections."""

from collections.abc import Sequence

from bluesky.protocols import Readable

from ...errors import InputError
from ...feedback import Hadamard
from ...protocols import MicroscopeLike
from .._core import checks as check
from .._core.checks import Numbers
from .._core.inputs import CalibrationGiven, ModelGiven
from .._core.messages import Plan
from .._core.run import Metadata, planned, this_run
from .._core.steps import image_at
from .._core.targets import Substack, baselines, declare_targets, resolve_inputs
from .._search.feedback import hadamard_search
from .._search.search import (
    AUTO_CEILING,
    AlgorithmGiven,
    Feedback,
    SignalGiven,
    chosen_algorithm,
    probe_for,
)


@planned
def model_stack(
    microscope: MicroscopeLike,
    depths: Numbers,
    *,
    x: Numbers = 0.0,
    y: Numbers = 0.0,
    frames: int = 41,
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
    """Take a sub-stack at each depth, with the wavefront computed for its centre.

    Parameters
    ----------
    microscope
        The microscope.
    depths
        The sub-stacks' centres, µm below the mean interface (or below an IndexVolume's top).
    x, y
        Their lateral position, µm: one number, or one for each depth.
    frames, z_step, width, pixels, average
        A sub-stack's frames, their piezo step (µm), their size (µm, pixels), and how many are
        averaged at each z.
    power, gain
        Laser power (%) and PMT gain: one number, or one for each depth. Default: as they are.
    method
        The solver, as for ``compute_wavefront``. Default: an accurate one for each target.
    model
        A survey's uid, or a model such as an Interface. Default: this session's latest survey.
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
    inputs = yield from resolve_inputs(run, model, method, calibration)
    sites = declare_targets(run, inputs, depths, x, y)
    shape = Substack(frames, z_step, width, pixels, average)
    shape.declare(run, inputs.calibration, sites)
    lights = check.light(run, power, gain, len(sites))

    def body() -> Plan[None]:
        for site, light in zip(sites, lights, strict=True):
            yield from image_at(microscope, site, shape, light)

    yield from run.execute(body(), previewable=True)


@planned
def before_and_after(
    microscope: MicroscopeLike,
    depths: Numbers,
    *,
    x: Numbers = 0.0,
    y: Numbers = 0.0,
    frames: int = 41,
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
    """Take each sub-stack with no correction, with the system correction alone, and with the model.

    The model's gain is its signal over that of the system correction, which mends the
    microscope's own faults. If the calibration has none, that sub-stack is left out.
    It is ``compare`` without the feedback, and takes the arguments of ``model_stack``.
    """
    run = yield from this_run()
    inputs = yield from resolve_inputs(run, model, method, calibration)
    sites = declare_targets(run, inputs, depths, x, y)
    shape = Substack(frames, z_step, width, pixels, average)
    corrections = *baselines(inputs.calibration), "model"
    shape.declare(run, inputs.calibration, sites, takes=len(corrections))
    lights = check.light(run, power, gain, len(sites))

    def body() -> Plan[None]:
        for site, light in zip(sites, lights, strict=True):
            for correction in corrections:
                yield from image_at(microscope, site, shape, light, correction)

    yield from run.execute(body(), previewable=True)


@planned
def compare(
    microscope: MicroscopeLike,
    depths: Numbers,
    *,
    x: Numbers = 0.0,
    y: Numbers = 0.0,
    algorithm: AlgorithmGiven | None = None,
    signal: SignalGiven = "bead",
    modes: int = 256,
    steps: int = 8,
    passes: int = 1,
    probe_dwell: float = 0.5,
    frames: int = 41,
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
    """The paper's comparison: each sub-stack with no correction, with feedback, and with the model.

    The last two include the system correction. If the calibration has one, a sub-stack with that
    alone comes second. All get the same power, gain and frames.

    Parameters
    ----------
    microscope
        The microscope.
    depths, x, y, frames, z_step, width, pixels, average, power, gain, method, model, calibration
        As for ``model_stack``.
    algorithm, signal
        As for ``feedback``, without the model. Default: the paper's Hadamard search, on a bead.
    modes, steps, passes, probe_dwell
        As for ``hadamard_feedback``.
    channel
        The detector channel to work in. All are recorded. Default: the rig's first.
    detectors
        Other devices to trigger and read with every frame.
    md
        Metadata for the run.
    """
    run = yield from this_run()
    inputs = yield from resolve_inputs(run, model, method, calibration)
    sites = declare_targets(run, inputs, depths, x, y)
    shape = Substack(frames, z_step, width, pixels, average)
    before = baselines(inputs.calibration)
    shape.declare(run, inputs.calibration, sites, takes=len(before) + 2)
    lights = check.light(run, power, gain, len(sites))
    paper = hadamard_search(modes, steps, passes)
    if algorithm is not None and paper != Hadamard():
        raise InputError("With algorithm=, give modes, steps and passes as that one's settings.")
    chosen = paper if algorithm is None else chosen_algorithm(run, algorithm)
    probe = probe_for(signal, shape, probe_dwell, None if algorithm is None else AUTO_CEILING)
    feedback = Feedback(run, inputs.calibration, shape, sites, chosen, probe)

    def body() -> Plan[None]:
        for site, light in zip(sites, lights, strict=True):
            for correction in before:
                yield from image_at(microscope, site, shape, light, correction)
            pattern = yield from feedback.optimise(site)
            yield from image_at(microscope, site, shape, light, "feedback", pattern)
            yield from image_at(microscope, site, shape, light)

    yield from run.execute(body())
