"""Imaging with computed wavefronts, and the paper's comparison."""

import math
from collections.abc import Sequence

import numpy as np
from bluesky.protocols import Readable

from ..errors import InputError
from ..feedback import Hadamard
from ..optics import centred, correction_radius, depth_per_travel
from ..protocols import MicroscopeLike
from . import _checks as check
from ._checks import Numbers
from ._feedback import hadamard_search
from ._inputs import CalibrationGiven, ModelGiven, Site
from ._run import Metadata, planned, this_run
from ._searching import CEILING, AlgorithmGiven, Feedback, SignalGiven, chosen_algorithm, probe_for
from ._sites import MOST_SITES, Substack, announce, baselines, work_from
from ._steps import image_at
from ._stubs import Plan, in_background, result_of


def _image_all(
    microscope: MicroscopeLike,
    sites: list[Site],
    shape: Substack,
    lights: list[tuple[float, float]],
) -> Plan[None]:
    for site, light in zip(sites, lights, strict=True):
        yield from image_at(microscope, site, shape, light)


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
    inputs = yield from work_from(run, model, method, calibration)
    sites = announce(run, inputs, depths, x, y)
    shape = Substack(frames, z_step, width, pixels, average)
    shape.declare(run, inputs.calibration, sites)
    lights = check.light(run, power, gain, len(sites))
    yield from run.execute(_image_all(microscope, sites, shape, lights), blind=True)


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
    inputs = yield from work_from(run, model, method, calibration)
    sites = announce(run, inputs, depths, x, y)
    shape = Substack(frames, z_step, width, pixels, average)
    before = baselines(inputs.calibration)
    shape.declare(run, inputs.calibration, sites, takes=len(before) + 2)
    lights = check.light(run, power, gain, len(sites))
    paper = hadamard_search(modes, steps, passes)
    if algorithm is not None and paper != Hadamard():
        raise InputError("With algorithm=, give modes, steps and passes as that one's settings.")
    chosen = paper if algorithm is None else chosen_algorithm(run, algorithm)
    probe = probe_for(signal, shape, probe_dwell, None if algorithm is None else CEILING)
    feedback = Feedback(run, inputs.calibration, shape, sites, chosen, probe)

    def body() -> Plan[None]:
        for site, light in zip(sites, lights, strict=True):
            for correction in before:
                yield from image_at(microscope, site, shape, light, correction)
            pattern = yield from feedback.optimise(site)
            yield from image_at(microscope, site, shape, light, "feedback", pattern)
            yield from image_at(microscope, site, shape, light)

    yield from run.execute(body())


def _split(units: int, largest: float) -> tuple[int, int]:
    """The number and size of the fewest equal parts, at most ``largest``, that cover ``units``."""
    parts = math.ceil(units / max(int(largest), 1))
    return parts, math.ceil(units / parts)


@planned
def wide_field(
    microscope: MicroscopeLike,
    depth: float,
    *,
    x: float = 0.0,
    y: float = 0.0,
    width: float = 100.0,
    thickness: float = 10.0,
    pitch: float = 0.2,
    z_step: float = 1.0,
    share: float = 0.5,
    average: int = 1,
    power: float | None = None,
    gain: float | None = None,
    method: str | None = None,
    model: ModelGiven = None,
    calibration: CalibrationGiven = None,
    channel: str | None = None,
    detectors: Sequence[Readable] | None = None,
    md: Metadata = None,
) -> Plan[None]:
    """Cover a volume with tiles that each get their own wavefront. ``read_volume`` stitches them.

    The model's prediction of how fast a correction fades sets the tiles' size.

    Parameters
    ----------
    microscope
        The microscope.
    depth, x, y
        The volume's centre, µm; its depth counts from the mean interface.
    width, thickness
        Its lateral and axial size, µm.
    pitch, z_step
        µm per pixel, and the piezo's step between frames.
    share
        The share of a bead's signal that is to be left in a tile's corner. More gives more tiles.
    average, power, gain, method, model, calibration
        As for ``model_stack``.
    channel
        The detector channel to work in. All are recorded. Default: the rig's first.
    detectors
        Other devices to trigger and read with every frame.
    md
        Metadata for the run.
    """
    run = yield from this_run()
    inputs = yield from work_from(run, model, method, calibration)
    known, optics = inputs.calibration, inputs.optics
    pitch, depth = check.positive("pitch", pitch), check.number("depth", depth)
    center = check.number("x", x), check.number("y", y), inputs.model.surface_z + depth
    plane_step = check.positive("z_step", z_step) * depth_per_travel(inputs.model, center, optics)
    field_pixels = math.ceil(check.positive("width", width) / pitch)
    planes = round(check.positive("thickness", thickness) / plane_step) + 1
    prediction = in_background(correction_radius, inputs.model, center, optics, method, share=share)
    radius = yield from result_of(microscope, prediction)

    # A corner lies at the radius. A step in z moves the rays' footprint half as far as one in x.
    side = math.sqrt(2) * radius
    across, pixels = _split(field_pixels, np.clip(side / pitch, 8, 1024))
    layers, frames = _split(planes, 2 * side / plane_step)
    check.count("The number of tiles", across**2 * layers, most=MOST_SITES)
    # Tiles follow the scanner's axes, so that they meet pixel to pixel.
    to_sample = np.linalg.inv(known.frame_matrix(known.zoom_for(pixels * pitch), pixels))
    lateral, axial = centred(across, pixels), centred(layers, frames * plane_step)
    dz, rows, columns = (g.ravel() for g in np.meshgrid(axial, lateral, lateral, indexing="ij"))
    dx, dy = to_sample @ [columns, rows]
    sites = announce(run, inputs, depth + dz, x + dx, y + dy)
    shape = Substack(frames, z_step, pixels * pitch, pixels, average)
    shape.declare(run, known, sites)
    tiles = {"radius": radius, "width": shape.width, "shape": [layers, across, across]}
    run.declare(kind="tiles", tiles=tiles, plane_step=plane_step)
    lights = check.light(run, power, gain, len(sites))
    yield from run.execute(_image_all(microscope, sites, shape, lights), blind=True)
