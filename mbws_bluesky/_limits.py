"""The one reader of a device's limits, for the plans and for the interlock.

Bluesky has no single way to state limits, so a device may use any of these, and the tightest wins:

- ``limits``, or ``low_limit`` and ``high_limit``;
- control limits in its description, as ``limits.control`` or as ophyd's ``lower_ctrl_limit`` and
  ``upper_ctrl_limit``, under the key of its readback or of its setpoint;
- the signals ``low_limit_travel`` and ``high_limit_travel`` of a motor, or a setpoint signal that
  has limits of its own;
- ``check_value``, which names no limits but raises for a value beyond them.

A side may be missing, and equal limits mean none. Any of the methods may be asynchronous. The
functions here then return something to await, and otherwise the result itself.
"""

import inspect
import math
import numbers
import re
from collections.abc import Awaitable, Generator, Iterable, Mapping, Sequence
from typing import Generic, TypeVar, cast

from bluesky.protocols import SyncOrAsync

from .errors import InputError

T = TypeVar("T")
Limits = tuple[float, float]
#: Yields what a device's method returned, and is sent that back once it has been awaited.
_Asking = Generator[object, object, T]

#: The group of our plans' own messages, whose moves need no further check.
CHECKED = "mbws"
NO_LIMITS = (-math.inf, math.inf)
#: A ``check_value`` that takes a value this far away is taken to have no limit on that side.
_FAR = 1e9


def stated_limits(device: object) -> SyncOrAsync[Limits]:
    """The lowest and highest value that the device names; infinite where it names none."""
    return _answer(_stated(device))


def check_within_limits(device: object, *values: object) -> SyncOrAsync[None]:
    """Raise InputError if the device's ``check_value`` or its stated limits refuse a value."""
    return _answer(_check(device, values))


def allowed_range(device: object, near: float) -> SyncOrAsync[Limits]:
    """The stated limits, narrowed to the stretch about ``near`` that ``check_value`` takes.

    This is for a plan that searches, and so must know how far it may go. Nothing moves.
    """
    return _answer(_allowed(device, near))


def check_between(device: object, limits: Limits, values: Iterable[object]) -> None:
    """Raise InputError if a number among the values is beyond limits that were read before."""
    low, high = limits
    for amount in (cast(float, value) for value in values if is_number(value)):
        if not low <= amount <= high:
            raise InputError(
                f"{_name(device)} {amount:g} is outside its limits, {low:g} to {high:g}."
            )


def _name(device: object) -> str:
    return getattr(device, "name", type(device).__name__)


def is_number(value: object) -> bool:
    """Whether limits apply to it, as they do not to a flag, a word or a pattern."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _stated(device: object) -> _Asking[Limits]:
    found = []
    own = yield from _attribute(device, "limits")
    if own is not None:
        found.append(_pair(*cast(Iterable[object], own)))
    # Ophyd derives low_limit from limits, and fails to where those are None.
    if own is not None or not hasattr(device, "limits"):
        found.append((yield from _two_attributes(device, "low_limit", "high_limit")))
    if describe := getattr(device, "describe", None):
        description = cast(Mapping[str, Mapping], (yield describe()))
        for key in _keys_of_position(getattr(device, "name", ""), list(description)):
            entry = description[key]
            control = (entry.get("limits") or {}).get("control") or {}
            found.append(_pair(control.get("low"), control.get("high")))
            found.append(_pair(entry.get("lower_ctrl_limit"), entry.get("upper_ctrl_limit")))
    # A device with limits of its own speaks for its signals, which may be in another unit.
    if own is None:
        found.append((yield from _two_attributes(device, "low_limit_travel", "high_limit_travel")))
        for name in ("setpoint", "user_setpoint"):
            if hasattr(setpoint := getattr(device, name, None), "describe"):
                found.append((yield from _stated(setpoint)))
    lows, highs = zip(NO_LIMITS, *found, strict=True)
    return max(lows), min(highs)


def _attribute(device: object, name: str) -> _Asking[object]:
    """The value of an attribute, which may be a signal or a method."""
    value = getattr(device, name, None)
    if read := getattr(value, "read", None):
        readings = cast(Mapping[str, Mapping], (yield read()))
        return next(iter(readings.values()))["value"]
    return (yield value() if callable(value) else value)


def _two_attributes(device: object, low: str, high: str) -> _Asking[Limits]:
    return _pair((yield from _attribute(device, low)), (yield from _attribute(device, high)))


def _pair(low: object = None, high: object = None) -> Limits:
    least, most = (
        float(cast(float, limit)) if is_number(limit) and limit == limit else missing  # not NaN
        for limit, missing in zip((low, high), NO_LIMITS, strict=True)
    )
    # EPICS and ophyd say that there are none with a low limit that is not below the high one.
    return (least, most) if least < most else NO_LIMITS


def _keys_of_position(name: str, keys: list[str]) -> list[str]:
    """Of a description's keys, the readback's and the setpoint's. A temperature's is neither."""

    def named(part: str) -> list[str]:
        return [key for key in keys if re.fullmatch(f"{re.escape(name)}{part}", key)]

    return (named("([-_](user_)?readback)?") or keys[:1]) + named("[-_](user_)?setpoint")


def _check(device: object, values: Sequence[object]) -> _Asking[None]:
    for value in values:
        if isinstance(refusal := (yield from _refusal(device, value)), InputError):
            raise refusal
        if refusal is not None:
            shown = f"{value:g}" if is_number(value) else "this value"
            raise InputError(f"{_name(device)} refuses {shown}: {refusal}") from refusal
    if any(map(is_number, values)):
        check_between(device, (yield from _stated(device)), values)


def _refusal(device: object, value: object) -> _Asking[Exception | None]:
    """What ``check_value`` raises, if anything. Each library has an error of its own for this."""
    try:
        if check_value := getattr(device, "check_value", None):
            yield check_value(value)
    except OSError:  # a time-out or a lost connection says nothing about the value
        raise
    except Exception as refusal:
        return refusal
    return None


def _allowed(device: object, near: float) -> _Asking[Limits]:
    low, high = yield from _stated(device)
    # A device can start outside its limits, so look outwards for a value that it takes.
    start = min(max(low, near), high)
    distances = [0, *(sign * 0.01 * 1.05**step for step in range(330) for sign in (1, -1))]
    for inside in (start + distance for distance in distances):
        if low <= inside <= high and (yield from _refusal(device, inside)) is None:
            break
    else:
        return low, high
    return (yield from _edge(device, inside, low)), (yield from _edge(device, inside, high))


def _edge(device: object, inside: float, limit: float) -> _Asking[float]:
    """The last value on the way from ``inside`` to ``limit`` that ``check_value`` takes."""
    outside = min(max(-_FAR, limit), _FAR)
    if (yield from _refusal(device, outside)) is None:
        return limit
    # Whole numbers come first, since a count of pixels takes nothing between them.
    for decimals in (None, 6):
        while True:
            middle = round((inside + outside) / 2, decimals)
            if not min(inside, outside) < middle < max(inside, outside):
                break
            if (yield from _refusal(device, middle)) is None:
                inside = middle
            else:
                outside = middle
    return float(inside)


def _answer(asking: _Asking[T]) -> SyncOrAsync[T]:
    """Go on at once for as long as the device answers at once."""
    try:
        reply = next(asking)
        while not inspect.isawaitable(reply):
            reply = asking.send(reply)
    except StopIteration as end:
        return end.value
    return Later(asking, reply)


class Later(Generic[T]):
    """An answer for which a device must be awaited. Await it once, or `close` it."""

    def __init__(self, asking: _Asking[T], reply: Awaitable[object]) -> None:
        self._asking, self._reply = asking, reply

    def __await__(self) -> Generator[object, None, T]:
        return self._finish().__await__()

    async def _finish(self) -> T:
        reply: object = self._reply
        try:
            while True:
                try:
                    answer = await reply if inspect.isawaitable(reply) else reply
                except Exception as error:
                    reply = self._asking.throw(error)
                else:
                    reply = self._asking.send(answer)
        except StopIteration as end:
            return end.value

    def close(self) -> None:
        """Give up the question, without Python's warning that it was never awaited."""
        if inspect.iscoroutine(self._reply):
            self._reply.close()
