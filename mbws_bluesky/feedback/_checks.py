"""Steps that several searches share: the background, and whether a result beats the start."""

from collections.abc import Generator

import numpy as np
from numpy.typing import NDArray

from ..optics import Grid
from ._protocol import Batch

CHECK_SIZE = 16
# A result must stand this many standard errors above the start; or the second, to stop early.
_SURE, _CERTAIN = 2.5, 4.0


def scrambled(grid: Grid, count: int) -> NDArray:
    """Phases that leave no focus, and so give the background."""
    return np.random.default_rng(0).uniform(-np.pi, np.pi, (count, *grid.shape))


def background(grid: Grid) -> Generator[Batch, NDArray, float]:
    return float((yield Batch(scrambled(grid, CHECK_SIZE), check=True)).mean())


def better_of(
    phase: NDArray, batches: int, exposure: int = 1
) -> Generator[Batch, NDArray, NDArray]:
    """``phase`` if up to so many batches show that it beats the start; or else the start."""
    start, gains = np.zeros(phase.shape), np.empty(0)
    # Taking turns to go first cancels bleaching.
    pairs = [start, phase, phase, start] * (CHECK_SIZE // 4)
    for left in reversed(range(batches)):
        signals = yield Batch(pairs, exposure=exposure, check=True)
        gains = np.append(gains, np.diff(signals)[::2] * np.resize([1, -1], CHECK_SIZE // 2))
        error = gains.std(ddof=1) / np.sqrt(len(gains))
        if gains.mean() > (_CERTAIN if left else _SURE) * error:
            return phase
        if gains.mean() <= -_CERTAIN * error:
            break
    return start
