"""Finding beads, their focus and the frames' scale, on a microscope of which nothing is known."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...analysis import busiest_place, contrast, fit_matrix, likeness, pitch_of
from ...errors import InputError
from ...optics import REFERENCE_PIXELS, Calibration
from .._core.messages import Plan
from .._core.operator import by_hand, move_stage, stage_position
from .._core.scanner import View
from .slide import PEAK_LIMIT, Slide

_SEARCH = View(zoom=4.0, pixels=128)
#: Of frames that are registered, and of those that are only summed. Their pitch is in λ/NA.
WIDE_PIXELS, _SMALL_PIXELS, _PITCH = 192, 96, 0.27
_BRIGHTER = 8
#: How far a motorised stage first goes back, so that it arrives from one side, µm.
BACKLASH = 5.0


def _sweeps(slide: Slide) -> Iterator[tuple[float, float]]:
    """(brightness, reach in µm), from far too dim and near, to as bright and far as is allowed."""
    usual = slide.brightness
    for dimmer, reach in ((3, 3), (2, 10), (1, 30), (0, math.inf)):
        yield usual / _BRIGHTER**dimmer, reach
    while usual < 0.9 * slide.brightest:
        usual = min(_BRIGHTER * usual, slide.brightest)
        yield usual, 30 if usual < 0.9 * slide.brightest else math.inf


def _sweep(slide: Slide, reach: float) -> Plan[float | None]:
    """Go outwards from the piezo's start, until two frames at one height look alike."""
    (low, high), step, quietest = slide.z_limits, 1.5 * slide.optics.depth_of_field, math.inf
    most = math.ceil(min(reach, max(high - slide.z, slide.z - low), 500) / step)
    for z in (slide.z + step * i for i in sorted(range(-most, most + 1), key=abs)):
        if not low <= z <= high:
            continue
        image = yield from slide.look(z)
        striking = math.isinf(quietest) or contrast(image) > 1.15 * quietest
        quietest = min(quietest, contrast(image))
        if striking and likeness(image, (yield from slide.look(z)))[0] > 0.3:
            focus = yield from slide.find_focus(z, 40 * slide.optics.depth_of_field)
            if focus is not None:
                return focus
            quietest = contrast(image)  # a pattern that does not come into focus is not of beads
    return None


def find_beads(slide: Slide) -> Plan[None]:
    """Bring the slide into focus and expose it. The light rises only while nothing is seen."""
    slide.wide, usual, power = (yield from slide.aim(_SEARCH)), slide.brightness, slide.power
    slide.ceiling = PEAK_LIMIT / 2  # coming into focus brightens beads many times
    tried = 0.0, 0.0
    for brightness, reach in list(_sweeps(slide)):
        ratio = brightness / usual
        yield from slide.light(brightness, power * ratio ** (1 / 2 if ratio < 1 else 1 / 3))
        tried = max(tried, (slide.power, slide.gain))
        if (focus := (yield from _sweep(slide, reach))) is not None:
            slide.z, slide.ceiling = focus, PEAK_LIMIT
            yield from slide.expose(slide.wide)
            return
    (low, high), (power, gain) = slide.z_limits, tried
    raise InputError(
        f"No beads were found with the piezo from {low:g} to {high:g} µm, at up to {power:.3g}% "
        f"power and a gain of {gain:.3g}: frames of one place share no features. Put in a slide of "
        "fluorescent beads, in focus well inside that range, and check the channel, the shutter "
        "and the filters."
    )


def _zoom_in(slide: Slide, view: View, goal: View) -> Plan[View]:
    """Onto beads, and by doubling, since a finer frame can be a brighter one."""
    while True:
        image = yield from slide.look()
        zoom = min(goal.zoom, 2 * view.zoom)
        place = view.place_of(busiest_place(image, min(view.zoom / zoom, 0.5) * view.pixels))
        view = yield from slide.aim(replace(goal, zoom=zoom).at(place))
        if zoom == goal.zoom:
            return view


def step_stage(slide: Slide, to: NDArray) -> Plan[NDArray]:
    """Move the stage, and return where it says that it is."""
    microscope = slide.run.microscope
    for back in (0,) if by_hand(microscope.xy_stage) else (BACKLASH, 0):
        slide.count("stage_moves")
        yield from move_stage(microscope, *(to - back).tolist())
    return np.array((yield from stage_position(microscope)))


def rough_scale(slide: Slide, calibration: Calibration) -> Plan[Calibration]:
    """M from two moves of the stage. The wide frame follows its beads.

    Unless the user chose the zoom, it zooms in until pixels resolve beads.
    """
    chosen, distance = slide.choices.chosen, slide.choices.distances[0]
    view = yield from _zoom_in(slide, slide.wide, slide.possible(slide.choices.frames))
    while not chosen and likeness((yield from slide.look()), (yield from slide.look()))[1] < 0.5:
        if (finer := slide.possible(replace(view, zoom=1.6 * view.zoom))).zoom == view.zoom:
            break
        view = yield from _zoom_in(slide, view, finer)
    here = np.array((yield from stage_position(slide.run.microscope)))
    positions, frames = [], []
    for step in ((0, 0), (1, 0), (0, 1)):
        positions.append((yield from step_stage(slide, here + distance * np.array(step))))
        frames.append((yield from slide.look(series="stage", move=positions[-1])))
    matrix = fit_matrix("stage", positions, frames)[0]
    slide.wide = view.at(view.place_of(matrix @ (positions[-1] - positions[0])))
    return replace(calibration, M=matrix / view.scale)


def choose_views(slide: Slide, view: View, M: NDArray) -> Plan[None]:
    """Put the slide's wide and small frames on the same beads, within ``view``.

    Their pixels resolve the sharpest focus that this objective can make.
    """
    given, chosen = slide.choices.frames, slide.choices.chosen
    pixels_per_field = REFERENCE_PIXELS * pitch_of(M) / (_PITCH * slide.optics.resolution)
    wide = slide.possible(given if chosen else replace(given, zoom=pixels_per_field / given.pixels))
    wide = yield from _zoom_in(slide, view, wide)
    small = slide.possible(View(pixels_per_field / _SMALL_PIXELS, _SMALL_PIXELS))
    # A scanner that cannot zoom so far takes more pixels instead.
    pixels = min(round(pixels_per_field / small.zoom), 2 * _SMALL_PIXELS)
    slide.small = yield from _zoom_in(slide, wide, slide.possible(replace(small, pixels=pixels)))
    yield from slide.settle()
    # Registration needs far fewer photons than a sum does.
    slide.wide = replace(wide, dwell=max(wide.dwell, slide.dwell / 3)).at(slide.small.offset)
