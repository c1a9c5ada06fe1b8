"""Imaging with computed wavefronts, and the paper's comparison."""

import math
from typing import Any

import numpy as np

from ..callbacks import WavefrontComputer
from ..optics import Model, centred, correction_radius, focal_shift_ratio
from . import _checks as check
from ._feedback import Feedback
from ._inputs import needed_calibration, needed_model, store_model
from ._protocols import MicroscopeLike, Plan
from ._run import Run
from ._stubs import in_background, result_of
from ._substacks import Site, Substacks, sites_in, surface_z

MOST_TILES = 20_000


def _image(
    shape: Substacks, model: Model, sites: list[Site], feedback: Feedback | None = None
) -> Plan[None]:
    """A corrected sub-stack at each site; with ``feedback``, its two rivals before it."""
    run, computer = shape.run, WavefrontComputer(model)

    def body() -> Plan[None]:
        yield from store_model(run, model)
        for site in sites:
            if feedback is not None:
                yield from shape.take(site, "none", run.flat)
                yield from shape.take(site, "feedback", (yield from feedback.optimise(site)))
            wavefront, pattern = yield from result_of(run.microscope, computer.future(site.index))
            yield from shape.take(site, "model", pattern, wavefront)

    yield from run.execute(body(), computer)


def model_stack(
    microscope: MicroscopeLike,
    depths: Any,
    *,
    x: Any = 0.0,
    y: Any = 0.0,
    frames: int = 41,
    z_step: float = 0.5,
    width: float = 25.6,
    pixels: int = 256,
    average: int = 1,
    power: Any = None,
    gain: Any = None,
    method: str | None = None,
    model: Any = None,
    calibration: Any = None,
    md: dict[str, Any] | None = None,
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
        The solver: "surface", "wpm" or "bpm". Default: "surface", or "bpm" for an IndexVolume.
    model
        A survey's uid, an Interface or an IndexVolume. Default: this session's latest survey.
    calibration
        A Calibration or its run's uid. Default: the rig's latest.
    md
        Metadata for the run.
    """
    run = yield from Run.begin(microscope, "model_stack", locals())
    calibration = needed_calibration(microscope, calibration)
    model = yield from needed_model(run, model)
    sites = sites_in(run, model, method, depths, x, y, power, gain)
    shape = Substacks(
        run,
        calibration,
        sites,
        frames=frames,
        z_step=z_step,
        width=width,
        pixels=pixels,
        average=average,
    )
    yield from _image(shape, model, sites)


def compare(
    microscope: MicroscopeLike,
    depths: Any,
    *,
    x: Any = 0.0,
    y: Any = 0.0,
    modes: int = 256,
    steps: int = 8,
    passes: int = 1,
    probe_dwell: float = 0.5,
    frames: int = 41,
    z_step: float = 0.5,
    width: float = 25.6,
    pixels: int = 256,
    average: int = 1,
    power: Any = None,
    gain: Any = None,
    method: str | None = None,
    model: Any = None,
    calibration: Any = None,
    md: dict[str, Any] | None = None,
) -> Plan[None]:
    """The paper's comparison: each sub-stack with no correction, with feedback, and with the model.

    All three get the same power, gain and frames.

    Parameters
    ----------
    microscope
        The microscope.
    depths, x, y, frames, z_step, width, pixels, average, power, gain, method, model, calibration
        As for ``model_stack``.
    modes, steps, passes, probe_dwell
        As for ``hadamard_feedback``.
    md
        Metadata for the run.
    """
    run = yield from Run.begin(microscope, "compare", locals())
    calibration = needed_calibration(microscope, calibration)
    model = yield from needed_model(run, model)
    sites = sites_in(run, model, method, depths, x, y, power, gain)
    shape = Substacks(
        run,
        calibration,
        sites,
        frames=frames,
        z_step=z_step,
        width=width,
        pixels=pixels,
        average=average,
    )
    feedback = Feedback(shape, sites, modes, steps, passes, probe_dwell)
    run.md["num_points"] *= 3
    yield from _image(shape, model, sites, feedback)


def _split(units: int, largest: float) -> tuple[int, int]:
    """The number and size of the fewest equal parts, at most ``largest``, that cover ``units``."""
    parts = math.ceil(units / max(int(largest), 1))
    return parts, math.ceil(units / parts)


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
    model: Any = None,
    calibration: Any = None,
    md: dict[str, Any] | None = None,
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
    md
        Metadata for the run.
    """
    run = yield from Run.begin(microscope, "wide_field", locals())
    calibration, optics = needed_calibration(microscope, calibration), microscope.optics
    model = yield from needed_model(run, model)
    pitch, depth = check.positive("pitch", pitch), check.number("depth", depth)
    plane_step = check.positive("z_step", z_step) / float(
        focal_shift_ratio(optics, optics.n_sample)
    )
    field_pixels = math.ceil(check.positive("width", width) / pitch)
    planes = round(check.positive("thickness", thickness) / plane_step) + 1
    center = check.number("x", x), check.number("y", y), surface_z(model) + depth
    prediction = in_background(correction_radius, model, center, optics, method, share=share)
    radius = yield from result_of(microscope, prediction)

    # A corner lies at the radius. A step in z moves the rays' footprint half as far as one in x.
    side = math.sqrt(2) * radius
    across, pixels = _split(field_pixels, np.clip(side / pitch, 8, 1024))
    layers, frames = _split(planes, 2 * side / plane_step)
    check.count("The number of tiles", across**2 * layers, most=MOST_TILES)
    # Tiles follow the scanner's axes, so that they meet pixel to pixel.
    to_sample = np.linalg.inv(
        calibration.frame_matrix(calibration.zoom_for(pixels * pitch), pixels)
    )
    lateral, axial = centred(across, pixels), centred(layers, frames * plane_step)
    dz, rows, columns = (g.ravel() for g in np.meshgrid(axial, lateral, lateral, indexing="ij"))
    dx, dy = to_sample @ [columns, rows]
    sites = sites_in(run, model, method, depth + dz, x + dx, y + dy, power, gain)
    shape = Substacks(
        run,
        calibration,
        sites,
        frames=frames,
        z_step=z_step,
        width=pixels * pitch,
        pixels=pixels,
        average=average,
    )
    run.md["tiles"] = {"radius": radius, "width": pixels * pitch, "shape": [layers, across, across]}
    yield from _image(shape, model, sites)
