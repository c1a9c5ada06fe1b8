"""An algorithm's phases as patterns for a calibrated SLM."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..optics import (
    LEVELS,
    Calibration,
    Optics,
    Wavefront,
    phase_pattern,
    pupil_half_widths,
    slm_pattern,
)
from ._grid import Grid
from ._spread import Spreader


class Panel:
    """Adds a phase to a wavefront, or to a flat one, and to the system correction."""

    def __init__(
        self, grid: Grid, calibration: Calibration, optics: Optics, start: Wavefront | None = None
    ) -> None:
        widths = pupil_half_widths(calibration, optics)
        axes = np.linalg.solve(calibration.C, np.diag(widths)) / optics.k_max
        #: The grid as it lies on this SLM.
        self.grid = replace(grid, axes=tuple(map(tuple, axes.tolist())))
        # Phases add as an ideal panel's levels do; this one's sign and response come last.
        ideal = replace(calibration, sign=1, response=())
        levels = slm_pattern(start, ideal) if start else phase_pattern(ideal, optics)
        columns, rows = (
            (np.arange(length) - centre) / width
            for length, centre, width in zip(levels.shape[::-1], ideal.center, widths, strict=True)
        )
        table = calibration.levels(2 * np.pi * np.arange(LEVELS) / LEVELS)
        self._spread = Spreader(grid, rows, columns, table, levels)

    def pattern(self, phase: NDArray) -> NDArray[np.uint8]:
        return self._spread(phase)
