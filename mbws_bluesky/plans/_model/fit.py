"""Mending the model from what the microscope sees at depth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from bluesky.protocols import Readable

from ..._console import say
from ...errors import InputError
from ...optics import IndexVolume, Model, Optics
from ...protocols import MicroscopeLike
from ...runs import model_event
from .._core import checks as check
from .._core.checks import Numbers
from .._core.inputs import CalibrationGiven, Inputs, ModelGiven
from .._core.messages import Plan
from .._core.run import Metadata, planned, this_run
from .._core.steps import image_at
from .._core.targets import Substack, declare_targets, record_inputs, resolve_inputs, site_in
from .index import IndexFit
from .surface import SurfacePart

#: Given the inputs, and each site's power and gain, it measures and returns better inputs.
Part = Callable[[Inputs, list[tuple[float, float]]], Plan[Inputs]]
#: In the order in which they are done.
_PARTS = ("index", "surface")


@dataclass(frozen=True)
class ModelFit:
    """What `fit_model` found.

    Attributes
    ----------
    model, optics
        The sample as it now lies, and the optics with its index.
    n_sample_error
        The index's standard error; None if it was not fitted.
    uid
        The run that holds them, which later sessions can give as ``model=``.
    surface_change
        How far the surface was moved under the beads, µm rms; None if it was not fitted.
    """

    model: Model
    optics: Optics
    n_sample_error: float | None
    uid: str
    surface_change: float | None = None

    @property
    def n_sample(self) -> float:
        """The sample's refractive index."""
        return self.optics.n_sample


def _chosen(fit: Sequence[str] | str) -> list[str]:
    names = [fit] if isinstance(fit, str) else list(fit)
    if not names or not all(name in _PARTS for name in names):
        raise InputError(f"fit must list any of {', '.join(map(repr, _PARTS))}, not {fit!r}.")
    return names


@planned
def fit_model(
    microscope: MicroscopeLike,
    depths: Numbers,
    *,
    fit: Sequence[str] = ("index",),
    model: ModelGiven = None,
    x: Numbers = 0.0,
    y: Numbers = 0.0,
    width: float = 20.0,
    field: float = 100.0,
    readings: int = 10_000,
    power: Numbers | None = None,
    gain: Numbers | None = None,
    method: str | None = None,
    calibration: CalibrationGiven = None,
    channel: str | None = None,
    detectors: Sequence[Readable] | None = None,
    md: Metadata = None,
) -> Plan[ModelFit]:
    """Measure what the survey cannot see, from the image at depth. Later plans use the result.

    It ends with a sub-stack at each depth. If the image cannot tell, it says so and changes
    nothing.

    Parameters
    ----------
    microscope
        The microscope.
    depths, x, y
        Where to look, µm. The deeper, the better the index shows.
    fit
        "index" for the sample's refractive index. It belongs to the survey, and is
        ``microscope.optics.n_sample`` until another survey is taken.
        "surface" for the error of the model's deepest face, from feedback on beads under it.
    width
        How far about each place something bright is sought, µm. For the index, it need not be
        a lone bead.
    field, readings
        For the surface: the width of the field that it is to serve, µm, and the most readings in
        all. If all depths share one (x, y), five places are spread over the field about it; with
        several, or a field of 0, the places are those given.
    model, power, gain, method, calibration, channel, detectors, md
        As for ``model_stack``.
    """
    run, names = (yield from this_run()), _chosen(fit)
    given = yield from resolve_inputs(run, model, method, calibration)
    sites = declare_targets(run, given, depths, x, y)
    shape = Substack(frames=9, z_step=1.0, width=width, pixels=128, average=1)
    shape.declare(run, given.calibration, sites)
    lights = check.light(run, power, gain, len(sites))
    parts: list[Part] = []
    if "index" in names:
        parts.append(IndexFit(run, given, sites, width))
    if "surface" in names:
        parts.append(SurfacePart(run, given, sites, width, field, readings))
    storable = not isinstance(given.survey.interface, IndexVolume)
    run.declare(kind="fit", provides="interface" if storable else None)

    def body() -> Plan[Inputs]:
        yield from record_inputs(run, inputs := given)
        for part in parts:
            inputs = yield from part(inputs, lights)
        if storable:
            yield from run.emit("model", **model_event(inputs.survey.interface))
        run.inputs = inputs
        for site, light in zip(sites, lights, strict=True):
            moved = site_in(run, inputs, *site.target[:2], site.depth)
            yield from image_at(microscope, moved, shape, light)
        return inputs

    found = yield from run.execute(body())
    # An imported survey does not say where the stage stood, so its moves count from here on.
    survey = replace(found.survey, uid=run.uid, stage=found.survey.stage or run.stage)
    if not storable:  # a volume does not displace the session's survey of the same sample
        survey = microscope.survey or found.survey
    microscope.survey = replace(survey, n_sample=found.optics.n_sample)
    if (error := run.results.get("n_sample_error")) is not None:
        say(f"The sample's index is {found.optics.n_sample:.4f} ± {error:.4f}.")
    if (change := run.results.get("surface_change")) is not None:
        say(f"The surface was mended by {change:.2f} µm rms." if change else "The surface stands.")
    return ModelFit(found.model, found.optics, error, run.uid, change)
