"""What the model's correction gains, on any specimen."""

from collections.abc import Sequence

from bluesky.protocols import Readable

from ..protocols import MicroscopeLike
from . import _checks as check
from ._checks import Numbers
from ._inputs import CalibrationGiven, ModelGiven
from ._run import Metadata, planned, this_run
from ._sites import Substack, announce, baselines, work_from
from ._steps import image_at
from ._stubs import Plan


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
    inputs = yield from work_from(run, model, method, calibration)
    sites = announce(run, inputs, depths, x, y)
    shape = Substack(frames, z_step, width, pixels, average)
    corrections = *baselines(inputs.calibration), "model"
    shape.declare(run, inputs.calibration, sites, takes=len(corrections))
    lights = check.light(run, power, gain, len(sites))

    def body() -> Plan[None]:
        for site, light in zip(sites, lights, strict=True):
            for correction in corrections:
                yield from image_at(microscope, site, shape, light, correction)

    yield from run.execute(body(), blind=True)
