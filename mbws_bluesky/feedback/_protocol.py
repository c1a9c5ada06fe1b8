"""What a feedback algorithm is."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from numpy.typing import ArrayLike, NDArray

from ..optics import Grid

MOST_READINGS, MOST_EXPOSURE = 1_000_000, 16


@dataclass(frozen=True)
class Batch:
    """Phases to read the signal of, with more to say than a plain list has.

    Parameters
    ----------
    phases
        ``[reading, row, column]``, rad. They are added to the start.
    mode
        A label for the run's record. Default: the batch's number.
    exposure
        How many times the usual exposure each reading takes, up to 16. The signal is the mean.
    check
        These readings only measure the noise or judge a result, and are recorded apart.
    """

    phases: ArrayLike
    mode: int | None = None
    exposure: int = 1
    check: bool = False


#: Yields phases, is sent their signals, and returns the best phase.
Search = Generator[Batch | ArrayLike, NDArray, NDArray]


@runtime_checkable
class Algorithm(Protocol):
    """Any object with this one method.

    An attribute ``grid`` picks cells other than ``Grid()``, and ``batches`` sizes a progress bar.
    """

    def search(self, grid: Grid) -> Search:
        """Yield lists of phases or `Batch`es, get their signals back, and return the best phase.

        A phase of zero is the start: a flat SLM, or the model's wavefront.
        """
