"""What plans check before anything moves."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from ._run import Run

MOST_FRAMES = 1_000_000


def count(name: str, value: Any, least: int = 1, most: int = MOST_FRAMES) -> int:
    if not (least <= number(name, value) <= most and value == int(value)):
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def number(name: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def series(name: str, values: Any, length: int | None = None) -> list[float]:
    """A list of numbers; one number stands for ``length`` of them."""
    listed = list(values) if np.ndim(values) else [values] * (length or 1)
    if not listed or len(listed) != (length or len(listed)):
        raise ValueError(f"{name} must be one number, or one for each depth; it has {len(listed)}.")
    return [number(name, value) for value in listed]


def reachable(movable: Any, values: Iterable[float]) -> None:
    values = list(values)
    for extreme in (min(values), max(values)):
        getattr(movable, "check_value", lambda _: None)(extreme)


def scannable(run: Run, **settings: Any) -> dict[str, Any]:
    scanner = run.microscope.scanner
    for name, value in settings.items():
        reachable(getattr(scanner, name), [value])
    getattr(scanner, "check_scan", lambda **_: None)(**settings)
    return settings


def light(
    run: Run, power: Any = None, gain: Any = None, length: int = 1
) -> list[tuple[float, float]]:
    """(power, gain) for each of ``length`` sub-stacks; None stands for the present setting."""
    columns = []
    signals = run.microscope.laser.power, run.microscope.pmt.gain
    for name, given, signal in zip(("power", "gain"), (power, gain), signals, strict=True):
        values = series(name, run.found[name] if given is None else given, length)
        if min(values) <= 0:
            raise ValueError(
                f"{signal.name} is {min(values):g}, so the frames would be dark. Set it first, "
                f"with RE(mv(microscope.{signal.name.replace('_', '.')}, ...))."
            )
        reachable(signal, values)
        columns.append(values)
    return list(zip(*columns, strict=True))
