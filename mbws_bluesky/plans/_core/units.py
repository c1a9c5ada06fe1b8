"""Refusing a length or a time that can only have been given in another unit.

An argument's name means the same in every plan, so one table serves them all.
"""

import math
from collections.abc import Mapping

import numpy as np

from ...errors import InputError

#: The least and the most that each size can sensibly be. Another unit is a thousand times off.
_SIZES = {
    "z_step": (0.01, math.inf),
    "pitch": (0.005, 20.0),
    "thickness": (0.1, 5000.0),
    "width": (0.25, 20_000.0),
    "field": (1.0, 20_000.0),
    "wall": (1.0, 20_000.0),
    "displacement": (1.0, 5000.0),
    "probe_dwell": (0.01, math.inf),
}
#: These plans cover a field. Others may watch one bead through a frame of under 1 µm.
_SIZES_OF_PLAN = {
    "survey": {"width": (2.0, 20_000.0)},
    "wide_field": {"width": (2.0, 20_000.0), "z_step": (0.01, 100.0)},
}
_DEPTHS, _SHALLOWEST = ("depth", "depths", "targets"), 1.0
#: A place can be anywhere, so only metres can be told from µm: nobody aims to a nanometre.
_PLACES = ("x", "y", "piezo", "start", "stop", "center", "focus", *_DEPTHS)
_NANOMETRE = 1e-3
#: A length under this, in µm, is 0 but for the rounding of whatever computed it.
_ROUNDING = 1e-7


def check_units(plan: str, arguments: Mapping[str, object]) -> None:
    """Check a plan's arguments by their names."""
    _check(arguments, _SIZES | _SIZES_OF_PLAN.get(plan, {}))
    for name in _DEPTHS:
        if _ROUNDING < abs(deepest := _largest(arguments.get(name))) < _SHALLOWEST:
            raise _too_small(name, deepest, _SHALLOWEST)


def check_step_units(**arguments: object) -> None:
    """The same for a step. It may be one of a loop from the surface down, so any depth will do."""
    _check(arguments, _SIZES)


def _check(arguments: Mapping[str, object], sizes: Mapping[str, tuple[float, float]]) -> None:
    for name in (name for name in arguments if name in sizes or name in _PLACES):
        value = _largest(arguments[name])
        least, most = sizes.get(name, (0, math.inf))
        if 0 < value < least:
            raise _too_small(name, value, least)
        if most < value < math.inf:
            raise InputError(
                f"{name} is in µm, and {value:g} µm is too large to be meant (over {most:g} µm). "
                "Convert it from nm."
            )
        if name in _PLACES and _in_metres(value):
            raise _too_small(name, value, _NANOMETRE)


def check_sweep_units(names: str, span: float, frames: int) -> None:
    """For a sweep that is given by its ends, or by its extent."""
    least = np.clip((frames - 1) * _SIZES["z_step"][0], _SIZES["thickness"][0], 1.0)
    if frames > 1 and _ROUNDING < span < least:
        raise InputError(
            f"By {names}, {frames} frames would span only {span:g} µm. Give µm, not mm or metres."
        )


def _in_metres(place: float) -> bool:
    """A sensor or a fit can give a place under a nanometre too, but not a round one."""
    return _ROUNDING < abs(place) < _NANOMETRE and math.isclose(place, float(f"{place:.3e}"))


def _largest(value: object) -> float:
    """Of several values, the largest tells the unit. What is no number is left to other checks."""
    if isinstance(value, range | str):  # a range holds whole numbers, and may be too long to list
        return 0.0
    try:
        values = np.asarray(value, float).ravel()
    except (TypeError, ValueError, OverflowError):
        return 0.0
    return float(values[np.abs(values).argmax()]) if values.size else 0.0


def _too_small(name: str, value: float, least: float) -> InputError:
    unit, others = ("µs", "ms or seconds") if name == "probe_dwell" else ("µm", "mm or metres")
    return InputError(
        f"{name} is in {unit}, and {value:g} {unit} is too small to be meant (under {least:g} "
        f"{unit}). Convert it from {others}."
    )
