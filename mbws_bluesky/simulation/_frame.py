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
    #: The focus on the axis.
    z: float
    #: At r µm from the axis, the beam lands (1 + distortion · r²) times as far out, and the focus
    #: lies curvature · r² deeper.
    distortion: float = 0.0
    curvature: float = 0.0

    def _landing(self, aimed: NDArray) -> NDArray:
        return aimed * (1 + self.distortion * np.sum(aimed**2, axis=0))

    @property
    def center(self) -> NDArray:
        return self._landing(np.array(self.offset)) - self.stage

    @property
    def pitch(self) -> float:
        (a, b), (c, d) = self.step
        return math.sqrt(abs(a * d - b * c))

    @property
    def pitches(self) -> list[float]:
        """`pitch` along the columns and the rows, as distortion stretches it about the centre."""
        offset, along = np.array(self.offset), self.step / np.linalg.norm(self.step, axis=0)
        stretch = 1 + self.distortion * (offset @ offset + 2 * (offset @ along) ** 2)
        return (self.pitch * stretch).tolist()

    def positions(self) -> NDArray:
        """x and y of every pixel, ``[2, row, column]``."""
        index = np.indices((self.pixels, self.pixels))[::-1] - (self.pixels - 1) / 2
        aimed = np.tensordot(self.step, index, 1) + np.reshape(self.offset, (2, 1, 1))
        return self._landing(aimed) - np.reshape(self.stage, (2, 1, 1))

    def sag(self, x: NDArray, y: NDArray) -> NDArray:
        """How much deeper than `z` the focus lies at these places."""
        return self.curvature * ((x + self.stage[0]) ** 2 + (y + self.stage[1]) ** 2)

    def pixel_of(self, points: NDArray) -> NDArray:
        """The fractional (column, row) of each point."""
        aimed = landed = (points[:, :2] + self.stage).T
        for _ in range(20 if self.distortion else 0):
            aimed = landed / np.maximum(1 + self.distortion * np.sum(aimed**2, axis=0), 0.5)
        return np.linalg.solve(self.step, (aimed.T - self.offset).T).T + (self.pixels - 1) / 2

    @property
    def _half(self) -> NDArray:
        half = np.abs(self.step).sum(axis=1) * self.pixels / 2
        return half * (1 + 3 * max(self.distortion, 0) * np.sum((np.abs(self.offset) + half) ** 2))

    @property
    def focal_range(self) -> NDArray:
        """The shallowest and the deepest z of the focus in the frame."""
        distance, radius = np.hypot(*(self.center + self.stage)), np.hypot(*self._half)
        radii = np.array([max(distance - radius, 0), distance + radius])
        return self.z + np.sort(self.curvature * radii**2)

    def box(self, margin: float, top: float, bottom: float) -> tuple[NDArray, NDArray]:
        half = self._half + margin
        return np.append(self.center - half, top), np.append(self.center + half, bottom)

    def near(self, index: float, reach: float) -> slice:
        """The pixels along one axis within ``reach`` µm of a fractional index."""
        half = reach / self.pitch
        return slice(
            max(0, math.ceil(index - half)), min(self.pixels, math.floor(index + half) + 1)
        )
