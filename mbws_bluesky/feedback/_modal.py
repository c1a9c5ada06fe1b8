"""Modal wavefront sensing."""

from dataclasses import dataclass

import numpy as np

from ..optics import Grid, require_count, require_positive
from ._checks import CHECK_SIZE, background
from ._protocol import MOST_READINGS, Batch, Search


@dataclass(frozen=True)
class Modal:
    """The 2N+1 search: each round reads the pupil as it is, and each of N Zernike modes either way.

    Each mode then moves towards the peak of a Gaussian through its three signals. It suits an
    aberration that a few modes hold, such as an objective's.

    Parameters
    ----------
    modes
        N: the lowest modes from tilt up, or from astigmatism up if the signal is an image's.
    readings
        The most readings in all, which sets the number of rounds.
    bias
        The trial either way, rad rms.
    """

    modes: int = 20
    readings: int = 2000
    bias: float = 0.6

    def __post_init__(self) -> None:
        require_count("modes", self.modes, 1, 230)
        require_count("readings", self.readings, CHECK_SIZE + 2 * self.modes + 1, MOST_READINGS)
        require_positive("bias", self.bias)

    @property
    def batches(self) -> int:
        """How many the search takes, checks apart."""
        return (self.readings - CHECK_SIZE) // (2 * self.modes + 1)

    def search(self, grid: Grid) -> Search:
        """See `Algorithm`."""
        first = 2 if grid.on_bead else 5
        modes = self.bias * np.array([grid.zernike(first + n) for n in range(self.modes)])
        trials, phase = np.concatenate([[0 * modes[0]], modes, -modes]), np.zeros(grid.shape)
        dark = yield from background(grid)
        for turn in range(self.batches):
            signals = (yield Batch(phase + trials)) - dark
            # The floors keep a reading that noise has emptied from throwing a mode far off.
            logs = np.log(np.maximum(signals, max(0.3 * signals.mean(), 1e-30)))
            plus, minus = logs[1:].reshape(2, -1)
            curvature = np.maximum(2 * logs[0] - plus - minus, 2 * self.bias**2)
            steps = np.clip((plus - minus) / (2 * curvature), -1, 1)
            # Shorter steps in later rounds average the noise.
            phase = phase + np.tensordot(steps, modes, 1) / (1 + turn / 2)
        return phase
