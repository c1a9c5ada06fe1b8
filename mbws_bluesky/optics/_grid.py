"""The cells on which a feedback algorithm gives its phases."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from ._calibration import Calibration
from ._phases import PhaseAt
from ._values import Optics, centred, require_count, require_positive
from ._zernike import DEFOCUS, zernike

LARGEST_GRID = 512


@dataclass(frozen=True)
class Grid:
    """Square cells over the pupil, along the SLM's rows and columns. A phase has one value a cell.

    Parameters
    ----------
    size
        Cells a side.
    smooth
        The phase runs evenly from one cell's centre to the next, the short way round the circle.
        If False, each cell is a flat segment.
    span
        Half the grid's width, in pupil radii.
    axes
        The matrix from (column, row) to (x, y), both in pupil radii. A plan sets it.
    on_bead
        The signal is a bead's. If False it is an image's, which tilt and defocus would only move.
        A plan sets it.
    """

    size: int = 48
    smooth: bool = True
    span: float = 1.0
    axes: tuple[tuple[float, ...], ...] = ((1.0, 0.0), (0.0, 1.0))
    on_bead: bool = True

    def __post_init__(self) -> None:
        require_count("A grid's size", self.size, 2, LARGEST_GRID)
        require_positive("A grid's span", self.span)

    @property
    def shape(self) -> tuple[int, int]:
        """Of one phase, (rows, columns)."""
        return self.size, self.size

    @property
    def pitch(self) -> float:
        """A cell's width, in pupil radii."""
        return 2 * self.span / self.size

    @cached_property
    def _centres(self) -> NDArray:
        axis = centred(self.size, self.pitch)
        return np.tensordot(self.axes, np.meshgrid(axis, axis), 1)

    @property
    def x(self) -> NDArray:
        """Each cell's kx over the pupil's radius."""
        return self._centres[0]

    @property
    def y(self) -> NDArray:
        """Each cell's ky over the pupil's radius."""
        return self._centres[1]

    @property
    def inside(self) -> NDArray[np.bool_]:
        """The cells whose centres lie in the pupil."""
        return np.hypot(self.x, self.y) <= 1

    def zernike(self, index: int) -> NDArray:
        """The Zernike mode of a Noll index, 1 rad rms."""
        # Beyond the rim a polynomial soars, the sooner the higher its order, so it is held there.
        reach = 0.99 + 0.9 / index
        held = np.minimum(1, reach / np.maximum(np.hypot(self.x, self.y), 1e-9))
        return zernike(index, self.x * held, self.y * held)

    def phase_at(self, cells: NDArray, optics: Optics) -> PhaseAt:
        """A phase on the cells as a wrapped one of (kx, ky). The ``axes`` must be the usual."""

        def phase(kx: NDArray, ky: NDArray) -> NDArray:
            at = np.array(np.broadcast_arrays(ky, kx)) / (optics.k_max * self.pitch)
            at += (self.size - 1) / 2
            field = map_coordinates(np.exp(1j * cells), at, order=int(self.smooth), mode="nearest")
            return np.angle(field)

        return phase


def with_aberration(
    calibration: Calibration, grid: Grid, phase: NDArray, modes: list[int]
) -> Calibration:
    """With a phase, which is a sum of these modes and defocus, added to the system correction."""
    indices, old = sorted({DEFOCUS, *modes}), calibration.system_correction
    basis = np.array([grid.zernike(index)[grid.inside] for index in indices])
    total = np.pad(np.array(old, float), (0, max(0, indices[-1] - len(old))))
    total[np.array(indices) - 1] += np.linalg.lstsq(basis.T, phase[grid.inside])[0]
    # Defocus only brought this bead into focus; it is no property of the microscope.
    total[DEFOCUS - 1] = 0
    return replace(calibration, system_correction=tuple(total))
