"""The microscope's own aberration."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...analysis import independent_modes, peak_position
from ...optics import Calibration, measured, phase_pattern, shifting
from .._core.messages import Plan
from .find_slide import choose_views
from .slide import Slide

#: The last Noll index of the first search, and of the final one.
LOW_ORDERS, ALL_ORDERS = 11, 22
# Either trial dims a perfect focus by 30%.
_TRIALS = np.array([-0.6, 0, 0.6])
# Shifts in λ/NA. The first takes the focus off the unmodulated light's, which would bias a search.
ASIDE, UNSEEN = np.array([2.1, -1.7]), np.array([-3.4, 2.6])


def pattern_aside(
    slide: Slide, calibration: Calibration, lens: float = 0.0, to: NDArray = ASIDE
) -> NDArray:
    x, y = to * slide.optics.resolution
    return phase_pattern(calibration, slide.optics, shifting(slide.optics, x, y, lens))


def measure_aberration(
    slide: Slide, calibration: Calibration, last: int = LOW_ORDERS
) -> Plan[Calibration]:
    """Tune mode after mode to the slide's total two-photon signal, until a pass changes little."""
    modes = independent_modes(slide.optics, last)
    # The lens, which only follows the focus, and then Noll 5 onwards.
    best = np.zeros(len(modes))
    start = calibration.system_correction[4:last]
    best[1 : 1 + len(start)] = start

    def pattern(values: NDArray) -> NDArray:
        return pattern_aside(
            slide, replace(calibration, system_correction=(0, 0, 0, 0, *values[1:])), values[0]
        )

    yield from slide.show(pattern(best))
    yield from slide.settle()
    for turn in range(5 if last == LOW_ORDERS else 3):
        trials, steps, middles = _TRIALS[:: (-1) ** turn], [], []  # by turns, against bleaching
        for mode in modes:
            signals = yield from slide.readings(pattern, list(best + np.outer(trials, mode)))
            steps.append(peak_position(_TRIALS, signals[:: (-1) ** turn]))
            middles.append(signals[1])
            best = best + steps[-1] * mode
        if np.linalg.norm(steps[1:]) < (0.35 if last == LOW_ORDERS else 0.2):
            break
    slide.z -= best[0]
    noise = np.median(np.abs(np.diff(middles))) / np.median(middles)
    errors = 0.7 * noise * np.linalg.norm(modes[:, 1:], axis=0)
    kept = np.where(np.abs(best[1:]) > 2 * errors, best[1:], 0)
    correction = np.trim_zeros(np.append(np.zeros(4), kept), "b")
    return measured(calibration, system_correction=(correction, float(np.sqrt(np.mean(errors**2)))))


def measure_all_orders(slide: Slide, calibration: Calibration) -> Plan[Calibration]:
    """On fresh beads, since the first may have faded by now."""
    yield from slide.show(phase_pattern(calibration, slide.optics))
    beside = slide.wide.at(slide.wide.place_of((slide.wide.pixels, 0)))
    yield from choose_views(slide, beside, calibration.M)
    return (yield from measure_aberration(slide, calibration, ALL_ORDERS))
