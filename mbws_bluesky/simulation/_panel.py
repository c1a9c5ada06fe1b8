"""The SLM's liquid crystal: from grey levels to the light's field."""

import math

import numpy as np
from numpy.typing import NDArray

from ..optics import LEVELS, phasor
from ._settings import Simulation

SLM_SHAPE = (1152, 1920)


class Panel:
    def __init__(self, settings: Simulation) -> None:
        self._settings = settings
        curve = (np.arange(LEVELS) / LEVELS) ** settings.slm_gamma
        #: The phase of each level, rad.
        self.phases = settings.slm_sign * settings.slm_span * np.pi * curve
        self.levels: NDArray = np.zeros(SLM_SHAPE, np.uint8)
        self._before, self._shown_at = self.levels, -math.inf

    def show(self, levels: NDArray, clock: float) -> None:
        self._before, self.levels, self._shown_at = self.levels, levels, clock

    def reflected(self, phase: NDArray) -> NDArray:
        share = self._settings.slm_unmodulated
        return (1 - share) * phasor(phase) + share if share else phasor(phase)

    def _phase(self, levels: NDArray, index: NDArray) -> NDArray:
        """Each pixel's field leaks into its neighbours, which blurs the phase and its wraps."""
        if not (sigma := self._settings.slm_crosstalk):
            return self.phases.take(levels.take(index))
        steps = np.arange(-math.ceil(2 * sigma), math.ceil(2 * sigma) + 1)
        weights = np.exp(-(steps**2) / (2 * sigma**2))
        weights /= weights.sum()
        neighbours = index[..., None] + (steps[:, None] * SLM_SHAPE[1] + steps).ravel()
        around = self.phases.take(levels.take(neighbours, mode="clip"))
        return around @ np.outer(weights, weights).ravel()

    def settled(self, levels: NDArray, index: NDArray) -> NDArray:
        """The field that a pattern gives at these flat pixel indices, once it has settled."""
        return self.reflected(self._phase(levels, index))

    def field(self, index: NDArray, clock: float) -> NDArray:
        phase, slowness = self._phase(self.levels, index), self._settings.slm_settling
        if slowness and (left := math.exp((self._shown_at - clock) / slowness)) > 1e-4:
            phase += left * (self._phase(self._before, index) - phase)
        return self.reflected(phase)
