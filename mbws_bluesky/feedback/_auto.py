"""The default search."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ..optics import Grid, require_count, serial_blas
from ._checks import CHECK_SIZE, better_of, scrambled
from ._likelihood import Fit, Readings
from ._modes import FieldModes, modes_on
from ._protocol import MOST_EXPOSURE, Batch, Search

FEWEST_READINGS, MOST_READINGS = 128, 20_000
_ROUNDS, _CHECKS = 32, 3
# Trials of this many rad rms either way tell most for each exposure.
_TRIAL = 0.65
# A reading is lengthened until its signal stands this far out of its noise.
_CONTRAST = 3.0
# The phase takes over from the field below this posterior variance, or once this share of the
# light is spent.
_NEAR, _LATE = 0.1, 0.6
# With this posterior variance, a thousandth of the signal is left to gain.
_DONE = 0.0005


@dataclass(frozen=True)
class Auto:
    """Fits the aberration to all readings so far, and tries next what that leaves least certain.

    It picks its modes and its exposure for the noise that it measures, and stops when nothing is
    left to gain. It keeps the start unless fresh readings show that its result is better.

    Parameters
    ----------
    readings
        The most to take, from 128 to 20,000.
    light
        The most to spend, in usual exposures. Default: one for each reading. Give more for a dim
        bead: the readings are then longer, as far as the noise calls for.
    """

    readings: int = 2000
    light: int | None = None
    grid: ClassVar[Grid] = Grid(40)

    def __post_init__(self) -> None:
        require_count("readings", self.readings, FEWEST_READINGS, MOST_READINGS)
        if self.light is not None:
            require_count("light", self.light, self.readings, self.readings * MOST_EXPOSURE)

    @property
    def batches(self) -> int:
        """The most that the search takes, checks apart."""
        return self.readings // CHECK_SIZE - 2 - _CHECKS

    def search(self, grid: Grid) -> Search:
        """See `Algorithm`."""
        return (yield from fitted_search(self, grid))[0]


def fitted_search(auto: Auto, grid: Grid) -> Generator[Batch, NDArray, tuple[NDArray, Fit]]:
    """The best phase, and the fit that it came from."""
    modes, rng = modes_on(grid), np.random.default_rng(0)
    dark = yield Batch(scrambled(grid, CHECK_SIZE), check=True)
    start = yield Batch(np.zeros((CHECK_SIZE, *grid.shape)), check=True)
    readings = Readings(dark, start)
    fit, left = Fit(readings, FieldModes(modes)), auto.batches
    affordable = (auto.light or auto.readings) // auto.readings

    def wanted_exposure() -> int:
        return max(round(readings.variance(readings.level) * (_CONTRAST / readings.level) ** 2), 1)

    while left and fit.posterior_variance > _DONE:
        batches = min(left, math.ceil(auto.batches / _ROUNDS))
        left, exposure = left - batches, min(wanted_exposure(), affordable)
        if 2 * exposure <= min(wanted_exposure(), MOST_EXPOSURE) and batches % 2 == 0:
            batches, exposure = batches // 2, 2 * exposure  # the same light in fewer patterns

        changes = fit.draw_changes(batches * CHECK_SIZE // 2, rng)
        changes *= _TRIAL / modes.rms(changes)[:, None, None]
        trials = fit.phase + np.stack([changes, -changes], axis=1).reshape(-1, *grid.shape)
        signals = []
        for phases in np.split(trials, batches):
            signals.append((yield Batch(phases, exposure=exposure)))
        readings.add(trials, np.concatenate(signals), exposure)
        with serial_blas():
            fit.update()
            due = fit.posterior_variance < _NEAR or left < (1 - _LATE) * auto.batches
            if due and len(readings.phases) % 3 == 0:
                fit = min(fit, fit.as_phase(modes), key=lambda rival: rival.neg2_log_evidence)
    return (yield from better_of(fit.phase, _CHECKS, min(wanted_exposure(), affordable))), fit
