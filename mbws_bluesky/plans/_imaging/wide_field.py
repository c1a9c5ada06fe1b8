"""A field too wide for one wavefront, in corrected tiles."""

import math
from collections.abc import Sequence

import numpy as np
from bluesky.protocols import Readable

from ...optics import centred, correction_radius, depth_per_travel
from ...protocols import MicroscopeLike
from .._core import checks as check
from .._core.flyer import image_tiles
from .._core.inputs import CalibrationGiven, ModelGiven
from .._core.messages import Plan, in_background, result_of
from .._core.run import Metadata, planned, this_run
from .._core.scanner import View
from .._core.targets import MOST_SITES, Substack, declare_targets, resolve_inputs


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
    scanner = run.steered  # any other source would scan its whole field for each tile
    inputs = yield from resolve_inputs(run, model, method, calibration)
    calibration, optics = inputs.calibration, inputs.optics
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
    tile_view = View(calibration.zoom_for(pixels * pitch), pixels)
    to_sample = np.linalg.inv(scanner.matrix(calibration, tile_view))
    lateral, axial = centred(across, pixels), centred(layers, frames * plane_step)
    dz, rows, columns = (g.ravel() for g in np.meshgrid(axial, lateral, lateral, indexing="ij"))
    dx, dy = to_sample @ [columns, rows]
    sites = declare_targets(run, inputs, depth + dz, x + dx, y + dy)
    shape = Substack(frames, z_step, pixels * pitch, pixels, average)
    shape.declare(run, calibration, sites)
    tiles = {"radius": radius, "width": shape.width, "shape": [layers, across, across]}
    run.declare(kind="tiles", tiles=tiles, plane_step=plane_step)
    (light,) = check.light(run, power, gain, 1)
    yield from run.execute(image_tiles(run, inputs, sites, shape, light), previewable=True)
