"""The closing check of a whole calibration."""

from dataclasses import dataclass, replace

import numpy as np

from ...analysis import measure_shift
from ...optics import Calibration
from .._core.messages import Plan
from .aberration import ASIDE, UNSEEN, pattern_aside
from .slide import Slide
from .slm import lens_range


@dataclass(frozen=True)
class Verdict:
    """One figure of the check and its limits, as the stream "check" holds it."""

    test: str
    meaning: str
    figure: float
    low: float = 0.0
    high: float = np.inf


def _other_spans(calibration: Calibration) -> list[Calibration]:
    response = np.array(calibration.response or (0, 2 * np.pi))
    return [replace(calibration, response=tuple(scale * response)) for scale in (0.8, 1.25)]


def check_calibration(slide: Slide, calibration: Calibration) -> Plan[list[Verdict]]:
    """Send the focus to a place in x, y and z that no fit has seen, and look for it there."""
    here = pattern_aside(slide, calibration)
    yield from slide.show(here)
    yield from slide.settle()
    others = (replace(calibration, system_correction=()), *_other_spans(calibration))
    patterns = [here, *(pattern_aside(slide, other) for other in others)]
    signals = yield from slide.readings(patterns.__getitem__, [0, 1, 2, 3, 3, 2, 1, 0])
    best, plain, *spans = signals[:4] + signals[:3:-1]

    lens = max(lens_range(slide, 6.5), key=abs) * 3.8 / 6.5
    there = pattern_aside(slide, calibration, lens, UNSEEN)
    shift = (UNSEEN - ASIDE) * slide.optics.resolution
    wide, frames = (yield from slide.aim(slide.wide)), []
    for pattern, z in ((here, 0), (there, lens), (here, 0)):
        yield from slide.show(pattern)
        frames.append((yield from slide.look(slide.z + z, "check", shift * (pattern is there))))
    local = wide.local_matrix(calibration)
    try:
        seen = np.mean([measure_shift(frame, frames[1]) for frame in frames[::2]], axis=0)
    except ValueError:
        seen = np.full(2, np.inf)
    sideways = float(np.nan_to_num(np.hypot(*(np.linalg.solve(local, seen) - shift)), nan=np.inf))

    yield from slide.aim(replace(slide.small, dwell=slide.dwell).at(wide.place_of(local @ shift)))
    yield from slide.show(there)
    focus = yield from slide.find_focus(slide.z + lens, 3 * slide.optics.depth_of_field)
    along = np.inf if focus is None else abs(focus - slide.z - lens)
    aside = 0.2 * slide.optics.resolution
    deep = 0.15 * slide.optics.depth_of_field + 0.05 * abs(lens)
    return [
        Verdict("lateral", "µm off sideways", sideways, high=aside),
        Verdict("axial", "µm off in z", along, high=deep),
        Verdict("span", "times as bright with another span", max(spans) / best, high=1.1),
        Verdict("gain", "times as bright as uncorrected", best / plain, low=0.85),
    ]
