"""Faults of the acquisition that show in the pixels: saturation and offset rows."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from ..analysis import fit_row_shift

_BITS = range(8, 17)
# A converter's top value: as it is, left-justified in 16 bits, and signed with 32768 added.
_CEILINGS = (
    {2**bits - 1 for bits in _BITS}
    | {full - 2 ** (16 - bits) for bits in _BITS for full in (2**15, 2**16)}
    | {2**15 + 2**bits - 1 for bits in _BITS[:-1]}
)
_LEAST_SHARE = 1e-4
_LEAST_SHIFT = 0.25
_FALSE_ALARMS = 1e-6


def saturated_share(frames: NDArray, offset: float = 0) -> float:
    """The share of pixels piled up at a converter's top value; 0 if they are too few to matter.

    ``offset`` is what the acquisition may have subtracted from the converter's values.
    """
    top = frames.max()
    if not {float(top), float(top) + offset} & _CEILINGS:
        return 0.0
    clipped = sum(np.count_nonzero(frame == top) for frame in frames)
    if not _LEAST_SHARE * frames.size <= clipped < frames.size:
        return float(clipped == frames.size)
    # Data that merely reach the top value are no more common there than one level below it.
    floor = frames.min()
    below = max(np.where(frame < top, frame, floor).max() for frame in frames)
    near = float(top) - float(below) <= float(top) / 128
    usual = sum(np.count_nonzero(frame == below) for frame in frames) if near else 0
    return float(clipped / frames.size) if clipped > 2 * usual + 4 else 0.0


def clear_row_shift(frames: NDArray) -> float:
    """The offset of odd rows in pixels; 0 unless it is beyond doubt and large enough to matter."""
    if min(frames.shape[1:]) < 16:
        return 0.0
    try:
        fit = fit_row_shift(frames)
    except ValueError:
        return 0.0
    # Student's t, since an error that was estimated from few rows is itself uncertain.
    doubt = stdtrit(fit.rows - 1, 1 - _FALSE_ALARMS) * fit.error
    return fit.shift if abs(fit.shift) > max(_LEAST_SHIFT, doubt) else 0.0
