"""How bright a frame is, and where."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

AVERAGING_PIXELS = 10


def frame_signal(frame: NDArray) -> float:
    """The paper's measure: the maximum after a 10 × 10 moving average, background included."""
    return float(ndimage.uniform_filter(np.asarray(frame, np.float32), AVERAGING_PIXELS).max())


def find_bead(frames: NDArray, pitch: float) -> tuple[int, float, float]:
    """The (frame, row, column) of a bright bead, favouring the stack's middle.

    A correction holds only near its bead, so a central one serves the stack best.
    """
    smooth = ndimage.gaussian_filter(np.asarray(frames, np.float32), (0, 0.3 / pitch, 0.3 / pitch))
    smooth -= np.median(smooth[:, ::4, ::4])
    z, y, x = np.ix_(*(np.linspace(-1, 1, size) * (size > 1) for size in smooth.shape))
    score = smooth * np.exp(-2 * (x * x + y * y) - z * z)
    frame, row, column = np.unravel_index(score.argmax(), score.shape)
    return int(frame), float(row), float(column)
