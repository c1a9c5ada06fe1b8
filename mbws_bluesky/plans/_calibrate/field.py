"""The field of view: its scale, its distortion and its focal surface.

A frame of the whole field would neither resolve the beads nor have them all in focus. So small
frames, tiles, are taken all over it, and follow their beads as the stage moves.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...analysis import (
    FEWEST_PLACES,
    centre_of_beads,
    contrast,
    fit_curvature,
    fit_sag,
    fit_scan,
    measure_shift,
    pitch_of,
)
from ...errors import InputError
from ...optics import REFERENCE_PIXELS, Calibration, measured
from .._core.messages import Plan
from .._core.operator import by_hand, stage_position
from .._core.scanner import View
from .find_slide import step_stage
from .slide import Slide

#: µm from the axis. A survey for a target 400 µm deep reaches about so far.
FURTHEST = 300.0
# Fields. From a smaller ring, the fits would say little about the rest of the field.
_LEAST_RADIUS = 0.1
# An inner ring first, from which the outer ring's focus can be foreseen.
_TURNS = np.array([1, 5, 3, 7, 0, 4, 2, 6, 1, 5, 3, 7]) * np.pi / 4
_RINGS = (np.array([np.cos(_TURNS), np.sin(_TURNS)]) * np.repeat([0.5, 1], [4, 8])).T
# Each move is followed by its opposite, so that drift cancels.
_MOVES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])


@dataclass(frozen=True)
class _Tile:
    view: View
    z: float
    image: NDArray
    #: Where its beads are, in zoom-1 fields.
    beads: NDArray


def _sag(tiles: list[_Tile]) -> NDArray:
    return fit_sag([tile.beads for tile in tiles], [tile.z for tile in tiles])


def _tile(slide: Slide, view: View, z: float, stage: NDArray) -> Plan[_Tile | None]:
    try:
        slide.possible(view)
    except ValueError:  # the galvos may need room beyond the frame
        return None
    yield from slide.aim(replace(view, pixels=view.pixels // 2))
    if (focus := (yield from slide.find_focus(z, 12 * slide.optics.depth_of_field))) is None:
        return None
    view = yield from slide.aim(view)
    image = yield from slide.look(focus, "tile", stage)
    return _Tile(view, focus, image, view.place_of(centre_of_beads(image)))


def _tiles(slide: Slide, view: View, radius: float, stage: NDArray) -> Plan[list[_Tile]]:
    """The tile of ``view``, and then those on the rings that have beads."""
    tiles: list[_Tile] = []
    for offset in (np.array(view.offset), *(radius * _RINGS if radius else ())):
        z = float(_sag(tiles) @ [1, *offset, offset @ offset]) if tiles else slide.z
        tile = yield from _tile(slide, view.at(offset), z, stage)
        # Noise alone can seem to have a focus.
        if tile and (not tiles or contrast(tile.image) > 0.02 * contrast(tiles[0].image)):
            tiles.append(tile)
        if not tiles:
            raise InputError(
                "The beads near the axis were lost. Check that the slide is held fast."
            )
    return tiles


def _require_enough(count: int, what: str) -> None:
    if count < FEWEST_PLACES:
        raise InputError(
            f"Beads could be {what} at only {count} of {len(_RINGS) + 1} places in the field, and "
            f"{FEWEST_PLACES} are needed. Use a slide with more beads, all over, and in focus well "
            "inside the piezo's limits; or give skip=['distortion', 'curvature']."
        )


def _follow(
    slide: Slide, tile: _Tile, change: NDArray, bend: float, stage: NDArray
) -> Plan[NDArray | None]:
    """Where a tile's beads are, once they have moved by about ``change`` fields."""
    goal, beads = tile.view.at(tile.view.offset + change), tile.beads + change
    try:
        slide.possible(goal)
    except ValueError:
        return None
    view = yield from slide.aim(goal)
    z = tile.z + bend * (beads @ beads - tile.beads @ tile.beads)
    image = yield from slide.look(z, "tile", stage)
    try:
        return view.place_of(measure_shift(tile.image, image)) + tile.beads - tile.view.offset
    except ValueError:
        return None


def measure_field(slide: Slide, calibration: Calibration) -> Plan[Calibration]:
    """Those of M, the distortion and the curvature that were chosen.

    All tiles follow the stage's short moves, and the middle one also its long ones, which makes M
    less prone to the stage's errors.
    """
    view, parts, (_, near, far) = slide.wide, slide.choices.parts, slide.choices.distances
    all_over, moving = bool({"distortion", "curvature"} & parts), {"M", "distortion"} & parts
    field = REFERENCE_PIXELS * pitch_of(calibration.M)
    # How far the galvos may take a tile from the axis in every direction, in fields.
    lows, highs = np.array([slide.run.steered.limits(name) for name in ("offset_x", "offset_y")]).T
    room = min(*-lows, *highs)
    far = min(far, 0.3 * field, max(near, 0.9 * room * field))
    if all_over and room - near / field < _LEAST_RADIUS:
        raise InputError(
            "The limits of the scanner's offsets leave no room to measure the field. Give "
            "skip=['distortion', 'curvature']."
        )
    radius = min(FURTHEST / field, min(room, 0.48 - 0.5 / view.zoom) - near / field)
    home = np.array((yield from stage_position(slide.run.microscope)) or (0.0, 0.0))
    steps = _MOVES[::2] if by_hand(slide.run.microscope.xy_stage) else _MOVES
    plan = [(near * step, "distortion" in parts) for step in steps if moving]
    plan += [(far * step, False) for step in steps if "M" in parts]
    start = (yield from step_stage(slide, home)) if plan else home
    tiles = yield from _tiles(slide, view, radius * all_over, start)
    if all_over:
        _require_enough(len(tiles), "found")

    tracks, moves, followed = [], [], set()
    for number, (step, everywhere) in enumerate(plan):
        stage = yield from step_stage(slide, home + step)
        moves.append(stage - start)
        change = calibration.M @ moves[-1] / REFERENCE_PIXELS
        for index, tile in enumerate(tiles if everywhere else tiles[:1]):
            beads = yield from _follow(slide, tile, change, _sag(tiles)[3], stage)
            if beads is not None:
                tracks.append([number, *tile.beads, *beads])
                followed.add(index)
    if plan:
        yield from step_stage(slide, home)
        if "distortion" in parts:
            _require_enough(len(followed), "followed")
        calibration = fit_scan(calibration, parts, np.reshape(tracks, (-1, 5)), np.array(moves))

    places = np.array([calibration.position_of(*tile.beads) for tile in tiles])
    heights = np.array([tile.z for tile in tiles])
    yield from slide.run.emit("field", places=places, piezo=heights)
    if "curvature" in parts:
        fit = fit_curvature(places, heights)
        calibration = measured(calibration, curvature=(fit.values, fit.error))
    yield from slide.settle()
    return calibration
