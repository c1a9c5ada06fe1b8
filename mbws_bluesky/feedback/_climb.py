"""A few Zernike modes, one after another."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..analysis import peak_position
from ..errors import InputError
from ..optics import DEFOCUS, Grid, require_count, require_positive
from ._protocol import Batch, Search

HIGHEST_MODE = 45
# Below this signal-to-noise ratio in one reading, the search adds more error than it removes.
LEAST_CONTRAST = 15
_TRIALS = np.linspace(-1, 1, 7)


@dataclass(frozen=True)
class ZernikeClimb:
    """Tunes one mode after another to the peak of seven trials, which shorten with each pass.

    On a bead it tunes the defocus too. A signal too faint to trust is refused.

    Parameters
    ----------
    zernikes
        Noll indices; by default astigmatism, coma, trefoil and spherical.
    reach, passes
        The largest trial either way, rad rms, and the passes over all modes.
    """

    zernikes: Sequence[int] = (5, 6, 7, 8, 9, 10, 11)
    reach: float = 1.2
    passes: int = 3
    grid: ClassVar[Grid] = Grid(96)

    def __post_init__(self) -> None:
        require_count("The number of zernikes", len(self.zernikes), 1, 1000)
        for index in self.zernikes:
            require_count("A Noll index", index, DEFOCUS + 1, HIGHEST_MODE)
        require_positive("reach", self.reach)
        require_count("passes", self.passes, 1, 1000)

    @property
    def batches(self) -> int:
        """The most that the search takes, checks apart."""
        return (len(self.zernikes) + 1) * self.passes

    def search(self, grid: Grid) -> Search:
        """See `Algorithm`."""
        best, start = np.zeros(grid.shape), np.zeros(grid.shape)
        for turn in range(self.passes):
            trials = self.reach * max(0.7**turn, 0.4) * _TRIALS
            for index in [DEFOCUS] * grid.on_bead + list(self.zernikes):
                mode = grid.zernike(index)
                signals = yield Batch(best + np.multiply.outer(trials, mode), index)
                step = peak_position(trials, signals) * mode
                best = best + step
                if index == DEFOCUS:  # which helps the start too
                    start = start + step

        # A great deal of defocus leaves the background of a bead; an image needs astigmatism.
        blurred = best + 5 * grid.zernike(DEFOCUS if grid.on_bead else DEFOCUS + 1)
        repeats = (yield Batch([start, best, blurred] * 6, check=True)).reshape(-1, 3)
        before, after, background = repeats.mean(axis=0)
        noise = np.sqrt(repeats.var(axis=0, ddof=1).mean())
        if after - background <= LEAST_CONTRAST * noise:
            raise InputError(
                f"The {'bead' if grid.on_bead else 'image'} is too faint to refine on: "
                f"{after - background:.1f} counts against a noise of {noise:.1f}. Raise the power "
                "or the dwell, or choose another place. The calibration is unchanged."
            )
        return best if after > before else start
