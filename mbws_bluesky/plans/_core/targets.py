"""Targets: checking them against the model and the instruments, and aiming at them."""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from bluesky.utils import Msg
from numpy.typing import NDArray

from ...callbacks import WavefrontComputer
from ...errors import InputError
from ...optics import (
    Calibration,
    Corrector,
    IndexVolume,
    Model,
    Wavefront,
    centred,
    check_target,
    corrects_system,
    depth_per_travel,
    index_section,
    require_coverage,
    solve,
)
from ...runs import model_event, pupil_phase, wavefront_event
from . import checks as check
from .checks import Numbers
from .corrector import command_signal, show
from .inputs import Inputs, Site, find_inputs
from .messages import Plan, in_background, move, result_of, value_of
from .recording import Aim
from .run import Run
from .scanner import Center, View

MOST_SITES = 20_000


@contextmanager
def _noting_depth(depth: float, model: Model) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        origin = f"Depth counts from z = {model.surface_z:.1f} µm"
        raise InputError(f"At depth {depth:g} µm: {error} {origin}.") from None


def site_in(run: Run, inputs: Inputs, x: float, y: float, depth: float) -> Site:
    """A target, checked against the model and the piezo's range."""
    if inputs == run.announced and (x, y, depth) in run.sites:
        return run.sites[x, y, depth]
    model, optics = inputs.model, inputs.optics
    target = x, y, model.surface_z + depth
    with _noting_depth(depth, model):
        cone = require_coverage(model, target, optics)
        check_target(model, target, optics, inputs.method, cone)
        piezo = cone.nominal_z - inputs.calibration.focus_offset(x, y)
        check.reachable(run.microscope.piezo, [piezo])
    return Site(target, depth, piezo, depth_per_travel(model, target, optics))


def resolve_inputs(
    run: Run, model: object, method: str | None, calibration: object
) -> Plan[Inputs]:
    """Settle what a plan's steps work from, for its start document."""
    inputs = yield from find_inputs(run.microscope, model, method, calibration, stage=run.stage)
    run.inputs = inputs
    run.uses(inputs.calibration)
    run.declare(**inputs.description(), model_stream=_stream_for(inputs, {}))
    if inputs.checksum:  # by which a repeat of this run finds the model
        run.arguments["model"] = inputs.checksum
    return inputs


def _stream_for(inputs: Inputs, kept: dict[str, str]) -> str | None:
    """Where a run keeps a model that no survey holds. A volume is too large to keep."""
    model = inputs.survey.interface
    if inputs.survey.uid or isinstance(model, IndexVolume):
        return None
    first = "interface" if model.kind == "interface" else "given_model"
    return kept.get(inputs.checksum) or (f"given_model_{len(kept) + 1}" if kept else first)


def record_inputs(run: Run, inputs: Inputs) -> Plan[None]:
    """Make sure that the run holds what the next wavefront follows from."""
    run.uses(inputs.calibration)
    if (recording := run.recording) is None:
        return
    stream = _stream_for(inputs, recording.models)
    yield from run.amend(**inputs.description(), model_stream=stream)
    if stream and inputs.checksum not in recording.models:
        yield from recording.emit(stream, model_event(inputs.survey.interface))
        recording.models[inputs.checksum] = stream
    elif inputs.checksum and not recording.models:  # a volume, of which a picture is kept
        for along in ("x", "y"):
            section = index_section(inputs.survey.interface, inputs.optics, along)
            yield from recording.emit("model_sections", dict(section))
        recording.models[inputs.checksum] = "model_sections"


def declare_targets(
    run: Run, inputs: Inputs, depths: Numbers, x: Numbers, y: Numbers
) -> list[Site]:
    """Check a plan's targets, and list them so that each wavefront is computed ahead of need."""
    check.count("The number of targets", np.size(depths), 0, MOST_SITES)
    listed = check.series("depths", depths)
    places = check.series("x", x, len(listed)), check.series("y", y, len(listed)), listed
    sites, run.announced = [], inputs
    for place in zip(*places, strict=True):
        sites.append(run.sites.setdefault(place, site_in(run, inputs, *place)))
    run.declare(targets=tuple(site.target for site in sites))
    run.callbacks.append(WavefrontComputer(inputs.survey.interface, run.corrector_class))
    return sites


def _compute(corrector: Corrector, inputs: Inputs, site: Site) -> tuple[Wavefront, NDArray]:
    wavefront = solve(inputs.model, site.target, inputs.optics, inputs.method)
    return wavefront, corrector.command_at(wavefront, inputs.model)


def computing(run: Run, inputs: Inputs, site: Site) -> "Future[tuple[Wavefront, NDArray]]":
    """Begin on a site's wavefront and command, unless that is under way."""
    futures = (
        callback.future_for(site.target)
        for callback in run.callbacks
        if isinstance(callback, WavefrontComputer) and inputs == run.announced
    )
    return next(filter(None, futures), None) or in_background(_compute, run.corrector, inputs, site)


def computed(run: Run, inputs: Inputs, site: Site) -> Plan[tuple[Wavefront, NDArray]]:
    return (yield from result_of(run.microscope, computing(run, inputs, site)))


def baselines(calibration: Calibration) -> tuple[str, ...]:
    """The corrections that a comparison takes first, and counts its gains from.

    A system correction that does nothing gets no sub-stack, which would only bleach the sample.
    The order matters for the same reason: bleaching then counts against the later corrections.
    """
    return ("none", "system") if corrects_system(calibration) else ("none",)


def baseline_pattern(run: Run, correction: str) -> NDArray:
    """The command for one of the `baselines`."""
    return run.corrector.flat() if correction == "none" else run.corrector.with_system()


def checked_view(
    run: Run, calibration: Calibration, center: Center, width: float | None, pixels: int | None
) -> View:
    """The view that a plan's arguments ask for. None leaves the width or the pixels as they are."""
    width = 0.0 if width is None else check.positive("width", width)
    pixels = 0 if pixels is None else check.count("pixels", pixels)
    return run.scanner.checked(View.about(calibration, center, width, pixels))


@dataclass(frozen=True)
class Substack:
    """The shape that a plan's sub-stacks share."""

    frames: int
    z_step: float
    width: float
    pixels: int
    average: int

    @property
    def offsets(self) -> NDArray:
        return centred(check.count("frames", self.frames), check.positive("z_step", self.z_step))

    def declare(
        self, run: Run, calibration: Calibration, sites: list[Site], takes: int = 1
    ) -> None:
        """Check it at each site, and describe a run that ``takes`` it so often at each."""
        check.count("average", self.average)
        offsets = self.offsets
        total = check.count("The number of frames", takes * len(sites) * len(offsets))
        run.uses(calibration)
        run.corrector.check()
        check.travel(run, "frames and z_step", float(np.ptp(offsets)))
        for site in sites:
            check.reachable(run.microscope.piezo, site.nominal_z + offsets[[0, -1]])
            view = checked_view(run, calibration, site.target, self.width, self.pixels)
        run.uses(calibration, view)
        run.declare(kind="substacks", num_points=total, z_step=float(self.z_step))
        run.declare(plane_step=self.z_step * sites[0].depth_per_travel)


def approach(
    run: Run, site: Site, view: View | None, power: float | None, gain: float | None
) -> Plan[None]:
    """Go to a site in the dark. Power and gain follow once the focus has arrived."""
    microscope = run.microscope
    yield Msg("checkpoint")
    yield from move(microscope.laser.shutter, False)
    yield from move(microscope.piezo, site.nominal_z)
    light = (microscope.laser.power, power), (run.gain, gain)
    yield from move(*(part for pair in light if pair[1] is not None for part in pair))
    if view:
        yield from run.scanner.aim(view)


def show_for(
    run: Run, site: Site, correction: str, command: NDArray, wavefront: Wavefront | None = None
) -> Plan[None]:
    yield from show(run.microscope, command)
    yield from record_shown(run, site, correction, command, wavefront)


def record_shown(
    run: Run, site: Site, correction: str, command: NDArray, wavefront: Wavefront | None = None
) -> Plan[None]:
    """Record what the instrument holds, now that it has been given a site's command."""
    microscope, corrector, recording = run.microscope, run.corrector, run.recording
    if not recording:
        return
    if not run.preview:
        held = yield from value_of(command_signal(microscope))
        # A lab's own signal may hand grey levels back as wider numbers, or as a list.
        made = np.asarray(command).dtype
        command = np.asarray(held, made if made.kind == "f" else corrector.flat().dtype)
    phase_at = wavefront.phase_at if wavefront else corrector.phase_of(command)
    place = recording.index_of(site.target), site.target, site.depth, site.nominal_z
    event = wavefront_event(correction, *place, recording.number)
    event |= {"phase": pupil_phase(corrector.optics, phase_at), corrector.field: command}
    yield from run.emit("wavefront", **event)
    row = recording.aim.row + 1 if recording.aim else 0
    recording.aim = Aim(row, command, site.target[2], site.nominal_z, site.depth_per_travel)
