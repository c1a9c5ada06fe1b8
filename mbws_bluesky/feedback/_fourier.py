"""Plane waves on half of the pupil."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ..optics import Grid, require_count
from ._checks import CHECK_SIZE, background
from ._protocol import MOST_READINGS, Batch, Search


def plane_waves(grid: Grid, count: int, x_step: int = 1) -> NDArray:
    """Phases of the least tilted waves with whole turns across the pupil, the flat one first."""
    turns = np.indices((41, 41)).reshape(2, -1).T - 20
    turns[:, 0] *= x_step
    turns = turns[np.argsort(np.hypot(*turns.T), kind="stable")[:count]]
    return np.pi * np.tensordot(turns, [grid.x, grid.y], 1)


@dataclass(frozen=True)
class Fourier:
    """Each half of the pupil in turn shows phase-stepped plane waves; the other is the reference.

    A smooth aberration needs far fewer of these than of segments (Opt. Express 30, 37436).

    Parameters
    ----------
    modes
        Plane waves on each half, from the least tilted up.
    readings, steps
        The most readings in all, which sets the number of passes; and phase steps for each wave.
    """

    modes: int = 31
    readings: int = 2000
    steps: int = 8
    grid: ClassVar[Grid] = Grid(64)

    def __post_init__(self) -> None:
        require_count("modes", self.modes, 1, 300)
        require_count("steps", self.steps, 3, 64)
        one_pass = CHECK_SIZE + 2 * self.modes * self.steps
        require_count("readings", self.readings, one_pass, MOST_READINGS)

    @property
    def batches(self) -> int:
        """How many the search takes, checks apart."""
        return (self.readings - CHECK_SIZE) // (self.modes * self.steps) * self.modes

    def search(self, grid: Grid) -> Search:
        """See `Algorithm`."""
        waves, phase = plane_waves(grid, self.modes, x_step=2), np.zeros(grid.shape)
        shifts = 2 * np.pi * np.arange(self.steps) / self.steps
        halves = grid.x < 0, grid.x >= 0
        # Each half's field is summed over the passes, which averages their noise.
        fields = np.zeros((2, *grid.shape), complex)
        dark = yield from background(grid)
        for turn in range(self.batches // self.modes):
            half, field = halves[turn % 2], fields[turn % 2]
            for index, wave in enumerate(waves):
                trials = np.where(half, wave + shifts[:, None, None], phase)
                signals = yield Batch(trials, turn % 2 * self.modes + index)
                intensities = np.sqrt(np.maximum(signals - dark, 0))  # of two-photon signals
                field += intensities @ np.exp(1j * shifts) * np.exp(1j * wave)
            phase = np.where(half, np.angle(field), phase)
        return phase
