"""The one loop that runs an algorithm, on bare arrays and in a plan alike."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..optics import LARGEST_GRID, Grid, Spreader, centred, require_count
from ._protocol import MOST_EXPOSURE, MOST_READINGS, Algorithm, Batch

Message = TypeVar("Message")
_STEPS = 4096
_PHASES = (np.fft.fftfreq(_STEPS) * 2 * np.pi).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Found:
    """What a search found, and what it cost.

    Attributes
    ----------
    phase
        To add to the start, ``[row, column]`` across the pupil, rad.
    signals
        Every reading, in order.
    light
        The sum of their exposures, in usual exposures.
    """

    phase: NDArray = field(repr=False)
    signals: NDArray = field(repr=False)
    light: int

    @property
    def readings(self) -> int:
        """How many were taken."""
        return len(self.signals)

    @property
    def kept_start(self) -> bool:
        """The algorithm found nothing better than its start."""
        return not self.phase.any()

    def __repr__(self) -> str:
        return f"Found(readings={self.readings}, light={self.light}, kept_start={self.kept_start})"


def grid_of(algorithm: Algorithm) -> Grid:
    return getattr(algorithm, "grid", Grid())


def _checked(phases: ArrayLike, grid: Grid, dimensions: int, what: str) -> NDArray:
    """A copy, so that an algorithm may go on changing its own arrays."""
    try:
        array = np.asarray(phases)
    except ValueError:
        array = np.array(None)
    if array.ndim != dimensions or array.shape[-2:] != grid.shape or not array.size:
        raise InputError(f"{what} of the grid's shape, {grid.shape}, but it has {array.shape}.")
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise InputError(f"{what} in radians, but it holds NaN, infinity or no real numbers.")
    return array.astype(float)


def drive(
    algorithm: Algorithm,
    grid: Grid,
    read: Callable[[NDArray, Batch], Generator[Message, object, NDArray]],
) -> Generator[Message, object, Found]:
    """Run a search. ``read(phases, batch)`` gets the signals, and its messages are passed on."""
    name, search = type(algorithm).__name__, algorithm.search(grid)
    if not isinstance(search, Generator):
        raise TypeError(f"{name}.search must yield the phases whose signals it wants.")
    taken: list[NDArray] = []
    readings = light = 0
    while True:
        try:
            asked = search.send(taken[-1].copy()) if taken else next(search)
        except StopIteration as end:
            best = _checked(end.value, grid, 2, f"{name}.search must return one phase")
            return Found(best, np.concatenate([[], *taken]), light)
        batch = asked if isinstance(asked, Batch) else Batch(asked)
        phases = _checked(batch.phases, grid, 3, f"{name}.search must yield a list of phases")
        require_count("A batch's exposure", batch.exposure, 1, MOST_EXPOSURE)
        readings, light = readings + len(phases), light + len(phases) * int(batch.exposure)
        if readings > MOST_READINGS:
            raise InputError(f"{name} asked for more than the limit of {MOST_READINGS} readings.")
        if batch.mode is None:
            batch = replace(batch, mode=len(taken))
        signals = np.asarray((yield from read(phases, batch)), float)
        if signals.shape != (len(phases),) or not np.isfinite(signals).all():
            raise InputError(f"{len(phases)} phases need as many finite signals, not {signals!r}.")
        taken.append(signals)


def optimise(
    algorithm: Algorithm,
    measure: Callable[[NDArray], ArrayLike],
    size: int = 64,
    *,
    on_bead: bool = True,
) -> Found:
    """Run an algorithm on your own simulation or instrument, without Bluesky.

    Parameters
    ----------
    algorithm
        Such as ``Auto()``.
    measure
        Given phases ``[reading, row, column]`` in radians, it returns the signal of each. For a
        longer exposure it is called several times.
    size
        The phases' pixels a side. The pupil is the disc that fills their square.
    on_bead
        False if the signal is an image's, so that tilt and defocus are left alone.
    """
    require_count("size", size, 2, 8 * LARGEST_GRID)
    grid, axis = replace(grid_of(algorithm), on_bead=on_bead), centred(size, 2 / size)
    spread = Spreader(grid, axis, axis, _PHASES, np.zeros((size, size), np.uint8))

    def read(phases: NDArray, batch: Batch) -> Generator[None, object, NDArray]:
        yield
        shown = np.array([spread(phase) for phase in phases])
        return np.mean([np.asarray(measure(shown)) for _ in range(batch.exposure)], axis=0)

    steps = drive(algorithm, grid, read)
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return replace(end.value, phase=spread(end.value.phase))
