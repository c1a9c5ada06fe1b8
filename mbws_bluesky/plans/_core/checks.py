"""What plans check before anything moves."""

import math
import numbers
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...protocols import Settable
from ...runs import gain_setting
from .messages import check_before_moving
from .run import Run

MOST_FRAMES = 1_000_000
#: Pixels in all frames: of a run, which go to disk; and of a survey, which are held in memory.
MOST_PIXELS, MOST_SURVEY_PIXELS = 2**38, 2**30

#: One number, or one for each depth.
Numbers = float | Sequence[float] | NDArray


def count(name: str, value: object, least: int = 1, most: int = MOST_FRAMES) -> int:
    found = number(name, value)
    if not (least <= found <= most and found == int(found)):
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(found)


def fits(frames: int, shape: tuple[int, int], most: int = MOST_PIXELS) -> None:
    if (pixels := frames * math.prod(shape)) > most:
        raise InputError(
            f"{frames:,} frames of {shape[1]} × {shape[0]} are {pixels:.3g} pixels, past this "
            f"plan's limit of {most:.3g}. Take fewer frames, or smaller ones."
        )


def number(name: str, value: object) -> float:
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    if (found := number(name, value)) <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return found


def series(name: str, values: Numbers, length: int | None = None) -> list[float]:
    """A list of numbers; one number stands for ``length`` of them."""
    if isinstance(values, Sequence):  # counted first: a range can be longer than memory is large
        count(f"The number of values of {name}", len(values), 0)
    several = isinstance(values, Iterable) and np.ndim(values)
    listed = list(values) if several else [values] * (length or 1)  # type: ignore[arg-type]
    if not listed or len(listed) != (length or len(listed)):
        raise InputError(f"{name} must be one number, or one for each depth; it has {len(listed)}.")
    return [number(name, value) for value in listed]


def reachable(movable: Settable, values: Iterable[float]) -> None:
    """Refuse a range that passes the limits of ``movable``, before anything moves."""
    values = list(values)
    check_before_moving(movable, *sorted({min(values), max(values)}))


def travel(run: Run, names: str, span: float) -> None:
    """Refuse a stack that fits nowhere in the piezo's range, by the arguments that size it."""
    low, high = run.limits_of(run.microscope.piezo)
    if span > high - low:
        raise InputError(
            f"By {names}, the stack spans {span:g} µm, which takes the piezo outside its limits, "
            f"{low:g} to {high:g}. Give a shorter one; lengths are in µm."
        )


def light(
    run: Run, power: Numbers | None = None, gain: Numbers | None = None, length: int = 1
) -> list[tuple[float, float]]:
    """(power, gain) for each of ``length`` sub-stacks; None stands for the present setting."""
    about, columns = run.description, []
    key = gain_setting(about.channels, about.channel)
    pmt = "pmt" if key == "gain" else f"channels[{about.channel!r}].pmt"
    for name, given, signal, present, path in (
        ("power", power, run.microscope.laser.power, run.found["power"], "laser.power"),
        ("gain", gain, run.gain, run.found[key], f"{pmt}.gain"),
    ):
        values = series(name, present if given is None else given, length)
        if min(values) <= 0:
            raise InputError(
                f"{signal.name} is {min(values):g}, so the frames would be dark. Set it first, "
                f"with RE(mv(microscope.{path}, ...))."
            )
        reachable(signal, values)
        columns.append(values)
    return list(zip(*columns, strict=True))
