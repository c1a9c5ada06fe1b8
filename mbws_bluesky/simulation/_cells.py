"""A specimen of cell bodies and neurites."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ._sample import Sample, gathered

#: One cell in this many µm³, and none in the sample's outermost µm, as in the cortex.
CELL_VOLUME, BARE_LAYER = 24.0**3, 25.0
NEURITES, NEURITE_LENGTH = 6, 45.0
#: A neurite is drawn as points this many µm apart.
GRAIN = 0.3
#: Concentrations of the fluorophore, over the cytoplasm's.
NUCLEUS, NEURITE = 0.3, 1.5
LARGEST_RADIUS = 5.5
_BOX = 48.0


class Cells:
    """They are drawn box by box, so that they do not depend on where one looks first."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._bodies = lru_cache(maxsize=4096)(self._draw_bodies)
        self._neurites = lru_cache(maxsize=256)(self._draw_neurites)

    def _rng(self, stream: int, box: tuple[int, ...]) -> np.random.Generator:
        return np.random.default_rng([self._sample.seed, 7, stream, *(i + 2**20 for i in box)])

    def _draw_bodies(self, box: tuple[int, ...]) -> NDArray:
        rng = self._rng(0, box)
        count = rng.poisson(_BOX**3 / CELL_VOLUME)
        centers = (rng.random((count, 3)) + box) * _BOX
        bodies = np.column_stack([centers, rng.uniform(3.5, LARGEST_RADIUS, count)])
        clearances = [*np.eye(3) * LARGEST_RADIUS, *np.eye(3)[:2] * -LARGEST_RADIUS]
        clear = [self._sample.holds(centers + way) for way in (*clearances, (0, 0, -BARE_LAYER))]
        return bodies[np.all(clear, axis=0)]

    def _draw_neurites(self, box: tuple[int, ...]) -> NDArray:
        rng, bodies = self._rng(1, box), self._bodies(box).repeat(NEURITES, axis=0)
        steps, level = round(NEURITE_LENGTH / GRAIN), np.array([1, 1, 0.3])
        heading = rng.standard_normal((len(bodies), 1, 3)) * level
        heading /= np.linalg.norm(heading, axis=2, keepdims=True)
        heading = heading + (rng.normal(0, 0.06, (len(bodies), steps, 3)) * level).cumsum(axis=1)
        heading /= np.linalg.norm(heading, axis=2, keepdims=True)
        points = bodies[:, None, :3] + heading[:, :1] * bodies[:, None, 3:]
        points = (points + GRAIN * heading.cumsum(axis=1)).reshape(-1, 3)
        radius = rng.uniform(0.35, 0.6, (len(bodies), 1)) * np.linspace(1, 0.6, steps)
        amount = NEURITE * np.pi * radius.ravel() ** 2 * GRAIN
        return np.column_stack([points, amount])[self._sample.holds(points)]

    def bodies(self, low: NDArray, high: NDArray) -> NDArray:
        """The (x, y, z, radius) of each cell body that may reach into a box."""
        return gathered(self._bodies, _BOX, low - LARGEST_RADIUS, high + LARGEST_RADIUS)

    def neurites(self, low: NDArray, high: NDArray) -> NDArray:
        """The (x, y, z, µm³ of cytoplasm) of the neurites' points in a box."""
        return gathered(self._neurites, _BOX, low, high, NEURITE_LENGTH + LARGEST_RADIUS)


def concentration(distance: NDArray, radius: float) -> NDArray:
    """At these distances from the centre of a cell body."""
    body, nucleus = (np.clip(2 * (edge - distance) + 0.5, 0, 1) for edge in (radius, 0.6 * radius))
    return body - (1 - NUCLEUS) * nucleus
