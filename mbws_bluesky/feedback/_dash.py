"""Dynamic adaptive scattering compensation holography."""

from dataclasses import dataclass
from itertools import cycle, islice
from typing import ClassVar

import numpy as np

from ..errors import InputError
from ..optics import Grid, require_count
from ._checks import CHECK_SIZE, background
from ._fourier import plane_waves
from ._protocol import MOST_READINGS, Batch, Search


@dataclass(frozen=True)
class Dash:
    """DASH (May et al. 2021, PMC8282637): the pupil is corrected after every mode.

    A hologram splits the light between the correction so far and one phase-stepped plane wave.
    The wave is then added to the correction, with the field that their interference shows.

    Parameters
    ----------
    modes
        Plane waves, from the least tilted up. They are tried again and again.
    readings, steps
        The most readings in all, and phase steps for each wave.
    split
        The share of the hologram's power that the wave gets.
    """

    modes: int = 69
    readings: int = 2000
    steps: int = 3
    split: float = 0.3
    grid: ClassVar[Grid] = Grid(64)

    def __post_init__(self) -> None:
        require_count("modes", self.modes, 2, 600)
        require_count("steps", self.steps, 3, 64)
        require_count("readings", self.readings, CHECK_SIZE + 2 * self.steps, MOST_READINGS)
        if not 0 < self.split < 0.5:
            raise InputError(f"split must lie between 0 and 0.5, not {self.split!r}.")

    @property
    def batches(self) -> int:
        """How many the search takes, checks apart."""
        return (self.readings - CHECK_SIZE) // self.steps

    def search(self, grid: Grid) -> Search:
        """See `Algorithm`."""
        waves = np.exp(1j * plane_waves(grid, self.modes)).astype(np.complex64)
        shifts = np.exp(2j * np.pi * np.arange(self.steps) / self.steps).astype(np.complex64)
        ratio = float(np.sqrt(self.split / (1 - self.split)))
        dark = yield from background(grid)
        field = np.zeros(grid.shape, np.complex64)
        for index in islice(cycle(range(self.modes)), self.batches):
            reference = field / np.maximum(np.abs(field), 1e-30) if field.any() else waves[0]
            holograms = reference + ratio * shifts[:, None, None] * waves[index]
            signals = yield Batch(np.angle(holograms), index)
            intensities = np.sqrt(np.maximum(signals - dark, 0))  # of two-photon signals
            # The start cannot interfere with itself, so its brightness gives its weight.
            weights = shifts if field.any() else np.full(self.steps, ratio / 2)
            field += np.complex64(intensities @ weights) * waves[index]
        return np.angle(field)
