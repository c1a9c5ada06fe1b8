"""How bright a frame is, and where."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

AVERAGING_PIXELS = 10


def frame_signal(frame: NDArray) -> float:
    """The paper's measure: the maximum after a 10 × 10 moving average, background included."""
    frame = np.asarray(frame, np.float32)
    # Beyond the edge lies the frame's own background. A reflection would count a bead there twice,
    # and zeros would outshine every bead on a detector whose pedestal is negative.
    beyond = float(np.median(frame))
    smooth = ndimage.uniform_filter(frame, AVERAGING_PIXELS, mode="constant", cval=beyond)
    return float(smooth.max())


def sharpness(frame: NDArray) -> float:
    """The rms contrast, in counts. A slight blur first takes out most of the noise."""
    return float(ndimage.gaussian_filter(np.asarray(frame, np.float32), 1.0).std())


def find_bead(frames: NDArray, pitch: float) -> tuple[int, float, float]:
    """The (frame, row, column) of a bright bead, favouring the stack's middle.

    A correction holds only near its bead, so a central one serves the stack best.
    """
    smooth = ndimage.gaussian_filter(np.asarray(frames, np.float32), (0, 0.3 / pitch, 0.3 / pitch))
    smooth -= np.median(smooth[:, ::4, ::4])
    z, y, x = np.ix_(*(np.linspace(-1, 1, size) * (size > 1) for size in smooth.shape))
    score = smooth * np.exp(-(x * x + y * y) - z * z / 2)
    frame, row, column = np.unravel_index(score.argmax(), score.shape)
    return int(frame), float(row), float(column)


def peak_position(positions: NDArray, signals: NDArray) -> float:
    """Where a sampled peak is highest: a parabola through the best sample and its neighbours."""
    best = int(np.clip(np.argmax(signals), 1, len(signals) - 2))
    around = slice(best - 1, best + 2)
    # Logarithms make it exact for a Gaussian, but readings on a negative pedestal have none.
    heights = np.log(signals[around]) if np.min(signals[around]) > 0 else signals[around]
    curvature, slope, _ = np.polyfit(positions[around], heights, 2)
    if curvature >= 0:
        return float(positions[np.argmax(signals)])
    return float(np.clip(-slope / (2 * curvature), positions[0], positions[-1]))
