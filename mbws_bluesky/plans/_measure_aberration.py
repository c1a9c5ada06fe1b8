"""The microscope's own aberration, and the check of a whole calibration."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..analysis import independent_modes, measure_shift, peak_position
from ..optics import Calibration, phase_pattern
from ._find_slide import Views
from ._measure_slm import lens_range, shifting
from ._slide import Slide, View, measured
from ._stubs import Plan

#: The last Noll index of the first search, and of the final one.
LOW_ORDERS, ALL_ORDERS = 11, 22
# Either trial dims a perfect focus by 30%.
_TRIALS = np.array([-0.6, 0, 0.6])
# Shifts in λ/NA. The first takes the focus off the unmodulated light's, which would bias a search.
_ASIDE, _UNSEEN = np.array([2.1, -1.7]), np.array([-3.4, 2.6])


def _aside(slide: Slide, known: Calibration, lens: float = 0.0, to: NDArray = _ASIDE) -> NDArray:
    x, y = to * slide.spot
    return phase_pattern(known, slide.optics, shifting(slide.optics, x, y, lens))


def measure_aberration(
    slide: Slide, view: View, known: Calibration, last: int
) -> Plan[Calibration]:
    """Tune mode after mode to the slide's total two-photon signal, until a pass changes little."""
    modes = independent_modes(slide.optics, last)
    # The lens, which only follows the focus, and then Noll 5 onwards.
    best = np.zeros(len(modes))
    start = known.system_correction[4:last]
    best[1 : 1 + len(start)] = start

    def pattern(values: NDArray) -> NDArray:
        return _aside(slide, replace(known, system_correction=(0, 0, 0, 0, *values[1:])), values[0])

    yield from slide.show(pattern(best))
    yield from slide.settle(view)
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
    return measured(known, system_correction=(correction, float(np.sqrt(np.mean(errors**2)))))


@dataclass(frozen=True)
class Verdict:
    """One figure of the check, its limits, and the parts to suspect if it is outside them."""

    name: str
    value: float
    limits: tuple[float, float]
    meaning: str
    suspects: str

    @property
    def passed(self) -> bool:
        return self.limits[0] <= self.value <= self.limits[1]


def _other_spans(known: Calibration) -> list[Calibration]:
    response = np.array(known.response or (0, 2 * np.pi))
    return [replace(known, response=tuple(scale * response)) for scale in (0.8, 1.25)]


def check_calibration(slide: Slide, views: Views, known: Calibration) -> Plan[list[Verdict]]:
    """Send the focus to a place in x, y and z that no fit has seen, and look for it there."""
    here, (wide, small) = _aside(slide, known), (views.wide, views.small)
    yield from slide.show(here)
    yield from slide.settle(small)
    others = (replace(known, system_correction=()), *_other_spans(known))
    patterns = [here, *(_aside(slide, other) for other in others)]
    signals = yield from slide.readings(patterns.__getitem__, [0, 1, 2, 3, 3, 2, 1, 0])
    best, plain, *spans = signals[:4] + signals[:3:-1]

    lens = max(lens_range(slide, 6.5), key=abs) * 3.8 / 6.5
    there, shift = _aside(slide, known, lens, _UNSEEN), (_UNSEEN - _ASIDE) * slide.spot
    wide, frames = (yield from slide.aim(wide)), []
    for pattern, z in ((here, 0), (there, lens), (here, 0)):
        yield from slide.show(pattern)
        frames.append((yield from slide.look(slide.z + z, "check", shift * (pattern is there))))
    local = known.frame_matrix(wide.zoom, wide.pixels, known.position_of(*wide.offset))
    try:
        seen = np.mean([measure_shift(frame, frames[1]) for frame in frames[::2]], axis=0)
    except ValueError:
        seen = np.full(2, np.inf)
    sideways = float(np.nan_to_num(np.hypot(*(np.linalg.solve(local, seen) - shift)), nan=np.inf))

    yield from slide.aim(replace(small, dwell=slide.dwell).at(wide.place_of(local @ shift)))
    yield from slide.show(there)
    focus = yield from slide.find_focus(slide.z + lens, 3 * slide.depth)
    along = np.inf if focus is None else abs(focus - slide.z - lens)
    aside, deep = 0.2 * slide.spot, 0.15 * slide.depth + 0.05 * abs(lens)
    return [
        Verdict("lateral", sideways, (0, aside), "µm off sideways", "G, center or M"),
        Verdict("axial", along, (0, deep), "µm off in z", "sign, M or G"),
        Verdict(
            "span", max(spans) / best, (0, 1.1), "times as bright with another span", "response"
        ),
        Verdict(
            "gain", best / plain, (0.85, np.inf), "times as bright as uncorrected", "aberration"
        ),
    ]
