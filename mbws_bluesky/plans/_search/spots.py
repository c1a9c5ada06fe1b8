"""Finding something bright near a site, and watching it through a small frame."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...analysis import bright_places
from ...optics import Calibration, Optics, centred
from .._core import checks as check
from .._core.corrector import show
from .._core.inputs import Inputs, Site
from .._core.messages import Plan
from .._core.run import Run
from .._core.scanner import Center, View
from .._core.spot import frames_at
from .._core.targets import site_in

# In units of the wavelength over the NA, and of the depth of field.
_SEARCH_PITCH, _WINDOW, _WINDOW_PITCH = 0.4, 5.0, 0.25
_SEARCH_PLANES, _SEARCH_STEP, _WINDOW_PLANES, _WINDOW_STEP = 9, 0.7, 5, 0.45


def close_view(run: Run, inputs: Inputs, center: Center, times: float = 1.0) -> View:
    """A frame a few foci wide."""
    unit = inputs.optics.resolution
    width, pitch = times * _WINDOW * unit, _WINDOW_PITCH * unit
    return run.steered.window(inputs.calibration, center, width, pitch)


def close_planes(optics: Optics) -> NDArray:
    """Piezo offsets that span a focus."""
    return centred(_WINDOW_PLANES, _WINDOW_STEP * optics.depth_of_field)


def check_search(run: Run, inputs: Inputs, site: Site, width: float) -> None:
    """Spots can be sought ``width`` µm about a site, and watched wherever they turn out to be."""
    reach = (_SEARCH_PLANES // 2 * _SEARCH_STEP + 4) * inputs.optics.depth_of_field
    check.reachable(run.microscope.piezo, [site.nominal_z - reach, site.nominal_z + reach])
    wide = width + 3 * _WINDOW * inputs.optics.resolution
    run.steered.window(inputs.calibration, site.target, 1.5 * wide, wide / 8)
    for corner in np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]) * width / 2:
        close_view(run, inputs, site.target[:2] + corner)


def position_in(calibration: Calibration, view: View, row: float, column: float) -> NDArray:
    """The (x, y) µm of a pixel of a view's cropped frame."""
    pixels = np.array([column, row]) + view.crop[0].start - (view.pixels - 1) / 2
    aside = np.linalg.solve(view.local_matrix(calibration), pixels)
    return calibration.position_of(*view.offset) + aside


def find_spots(
    run: Run, inputs: Inputs, site: Site, width: float, patterns: Sequence[NDArray], most: int
) -> Plan[list[Site]]:
    """The brightest places near a site, with whichever of the patterns shows each best."""
    microscope, unit = run.microscope, inputs.optics.resolution
    view = run.steered.window(inputs.calibration, site.target, width, _SEARCH_PITCH * unit)
    offsets = centred(_SEARCH_PLANES, _SEARCH_STEP * inputs.optics.depth_of_field)
    yield from run.scanner.aim(view)
    stacks = []
    for pattern in patterns:
        yield from show(microscope, pattern)
        stacks.append((yield from frames_at(run, site.nominal_z + offsets))[0])
    frames = np.max(stacks, axis=0)
    spots, apart = [], 3 * unit / view.pitch
    for plane, row, column in bright_places(frames, 0.3 * unit / view.pitch, apart, most):
        x, y = position_in(inputs.calibration, view, row, column)
        depth = site.depth + offsets[plane] * site.depth_per_travel
        spots.append(site_in(run, inputs, float(x), float(y), float(depth)))
    return spots
