"""Finding something bright near a site, and watching it through a small frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from bluesky.utils import Msg
from numpy.typing import NDArray

from ...analysis import bright_places
from ...optics import Calibration, Optics, centred
from .._core import checks as check
from .._core.corrector import show
from .._core.frames import snap
from .._core.inputs import Inputs, Site
from .._core.messages import Plan, move, set_scan, trigger, value_of
from .._core.run import Run
from .._core.targets import checked_view, site_in, view

# In units of the wavelength over the NA, and of the depth of field.
_SEARCH_PITCH, _WINDOW, _WINDOW_PITCH = 0.4, 5.0, 0.25
_SEARCH_PLANES, _SEARCH_STEP, _WINDOW_PLANES, _WINDOW_STEP = 9, 0.7, 5, 0.45


@dataclass(frozen=True)
class Window:
    """The scanner's settings for a frame, and the part of that frame which was asked for."""

    scan: dict[str, float]
    crop: slice
    pitch: float

    @classmethod
    def about(
        cls,
        run: Run,
        calibration: Calibration,
        center: Sequence[float] | NDArray,
        width: float,
        pitch: float,
        sizes: tuple[int, int] = (8, 512),
    ) -> "Window":
        """A scanner that cannot zoom in so far takes a wider frame.

        ``sizes`` are the fewest and the most pixels that are wanted.
        """
        scanner = run.microscope.scanner
        taken = max(width, 1.0001 * calibration.zoom_for(1.0) / run.limits_of(scanner.zoom)[1])
        pixels = int(run.nearest(scanner.pixels, np.clip(round(taken / pitch), *sizes)))
        margin = min(round((taken - width) / taken * pixels / 2), (pixels - 1) // 2)
        scan = checked_view(run, calibration, center, taken, pixels)
        return cls(scan, slice(margin, pixels - margin), taken / pixels)

    def cut(self, frame: NDArray) -> NDArray:
        return np.asarray(frame[self.crop, self.crop], np.float32)


def close_window(run: Run, inputs: Inputs, center: Sequence[float], times: float = 1.0) -> Window:
    """A frame a few foci wide."""
    unit = inputs.optics.resolution
    return Window.about(
        run, inputs.calibration, center, times * _WINDOW * unit, _WINDOW_PITCH * unit
    )


def close_planes(optics: Optics) -> NDArray:
    """Piezo offsets that span a focus."""
    return centred(_WINDOW_PLANES, _WINDOW_STEP * optics.depth_of_field)


def dark_frame(run: Run) -> Plan[NDArray]:
    yield Msg("checkpoint")
    yield from move(run.microscope.laser.shutter, False)
    yield from trigger(run.microscope.scanner)
    return np.asarray((yield from value_of(run.channel.image)), np.float32)


def check_search(run: Run, inputs: Inputs, site: Site, width: float) -> None:
    """Spots can be sought ``width`` µm about a site, and watched wherever they turn out to be."""
    reach = (_SEARCH_PLANES // 2 * _SEARCH_STEP + 4) * inputs.optics.depth_of_field
    check.reachable(run.microscope.piezo, [site.nominal_z - reach, site.nominal_z + reach])
    wide = width + 3 * _WINDOW * inputs.optics.resolution
    Window.about(run, inputs.calibration, site.target, 1.5 * wide, wide / 8)
    for corner in np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]) * width / 2:
        for name, offset in view(inputs.calibration, site.target[:2] + corner).items():
            check.reachable(getattr(run.microscope.scanner, name), [offset])


def find_spots(
    run: Run, inputs: Inputs, site: Site, width: float, patterns: Sequence[NDArray], most: int
) -> Plan[list[Site]]:
    """The brightest places near a site, with whichever of the patterns shows each best."""
    microscope, unit = run.microscope, inputs.optics.resolution
    window = Window.about(run, inputs.calibration, site.target, width, _SEARCH_PITCH * unit)
    offsets = centred(_SEARCH_PLANES, _SEARCH_STEP * inputs.optics.depth_of_field)
    yield from set_scan(microscope, **window.scan)
    stacks = []
    for pattern in patterns:
        yield from show(microscope, pattern)
        for z in (site.nominal_z + offsets).tolist():
            stacks.append(window.cut((yield from snap(run, microscope.piezo, z))))
    frames = np.reshape(stacks, (len(patterns), len(offsets), *stacks[0].shape)).max(axis=0)
    zoom, pixels = window.scan["zoom"], int(window.scan["pixels"])
    to_sample = np.linalg.inv(inputs.calibration.frame_matrix(zoom, pixels, site.target[:2]))
    spots, apart = [], 3 * unit / window.pitch
    for plane, row, column in bright_places(frames, 0.3 * unit / window.pitch, apart, most):
        x, y = site.target[:2] + to_sample @ (np.array([column, row]) - (frames.shape[1] - 1) / 2)
        depth = site.depth + offsets[plane] * site.depth_per_travel
        spots.append(site_in(run, inputs, float(x), float(y), float(depth)))
    return spots
