"""Where a frame's pixels look, in the sample's coordinates."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Frame:
    """Tuples throughout, so that a frame can key a cache."""

    #: The frame's centre from the optical axis, and the stage's position, µm.
    offset: tuple[float, float]
    stage: tuple[float, float]
    #: µm in x (first row) and y (second row) per (column, row).
    step: tuple[tuple[float, float], tuple[float, float]]
    pixels: int
    z: float

    @property
    def center(self) -> NDArray:
        return np.subtract(self.offset, self.stage)

    @property
    def pitch(self) -> float:
        (a, b), (c, d) = self.step
        return math.sqrt(abs(a * d - b * c))

    def positions(self) -> NDArray:
        """x and y of every pixel, ``[2, row, column]``."""
        index = np.indices((self.pixels, self.pixels))[::-1] - (self.pixels - 1) / 2
        return np.tensordot(self.step, index, 1) + self.center[:, None, None]

    def pixel_of(self, points: NDArray) -> NDArray:
        """The fractional (column, row) of each point."""
        return np.linalg.solve(self.step, (points[:, :2] - self.center).T).T + (self.pixels - 1) / 2

    def box(self, margin: float, top: float, bottom: float) -> tuple[NDArray, NDArray]:
        half = np.abs(self.step).sum(axis=1) * self.pixels / 2 + margin
        return np.append(self.center - half, top), np.append(self.center + half, bottom)

    def near(self, index: float, reach: float) -> slice:
        """The pixels along one axis within ``reach`` µm of a fractional index."""
        half = reach / self.pitch
        return slice(
            max(0, math.ceil(index - half)), min(self.pixels, math.floor(index + half) + 1)
        )
