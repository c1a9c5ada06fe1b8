"""Refusing a length or a time that can only have been given in another unit.

An argument's name means the same in every plan, so one table serves them all.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..errors import InputError

#: The least that each size can sensibly be, and its unit. In mm, ms or SI units it is far less.
_SIZES = {
    "z_step": (0.01, "µm"),
    "pitch": (0.005, "µm"),
    "thickness": (0.1, "µm"),
    "width": (1.0, "µm"),
    "field": (1.0, "µm"),
    "wall": (1.0, "µm"),
    "displacement": (1.0, "µm"),
    "probe_dwell": (0.01, "µs"),
}
_DEPTHS, _SHALLOWEST = ("depth", "depths", "targets"), 1.0
#: A place can be anywhere, so only metres can be told from µm: nobody aims to a nanometre.
_PLACES, _NANOMETRE = ("x", "y", "piezo", "center", "focus", *_DEPTHS), 1e-3
#: A length under this, in µm, is 0 but for the rounding of whatever computed it.
_ROUNDING = 1e-7


def check_units(arguments: Mapping[str, object]) -> None:
    """Check a plan's arguments by their names."""
    check_step_units(**arguments)
    for name in _DEPTHS:
        if _ROUNDING < abs(deepest := _largest(arguments.get(name))) < _SHALLOWEST:
            raise _too_small(name, deepest, _SHALLOWEST)


def check_step_units(**arguments: object) -> None:
    """The same for a step. It may be one of a loop from the surface down, so any depth will do."""
    for name, value in arguments.items():
        if name in _SIZES and 0 < _largest(value) < _SIZES[name][0]:
            raise _too_small(name, _largest(value), *_SIZES[name])
        if name in _PLACES and _in_metres(_largest(value)):
            raise _too_small(name, _largest(value), _NANOMETRE)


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


def _too_small(name: str, value: float, least: float, unit: str = "µm") -> InputError:
    others = "mm or metres" if unit == "µm" else "ms or seconds"
    return InputError(
        f"{name} is in {unit}, and {value:g} {unit} is too small to be meant (under {least:g} "
        f"{unit}). Convert it from {others}."
    )
