"""The messages that steps are made of. Each can be paused anywhere.

The rule: a checkpoint, then everything that a frame depends on, then the frame. A resumed plan
repeats from the checkpoint, and `Recording.emit` makes sure that no event is repeated with it.
"""

import asyncio
import inspect
import math
import threading
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Future
from contextvars import ContextVar
from functools import partial
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
from bluesky.protocols import Movable, Readable, Reading, SyncOrAsync, Triggerable
from bluesky.utils import Msg, maybe_await
from numpy.typing import NDArray

from ..._limits import (
    CHECKED,
    NO_LIMITS,
    Later,
    Limits,
    allowed_range,
    check_between,
    check_within_limits,
)
from ...errors import InputError
from ...protocols import MicroscopeLike, Settable

T = TypeVar("T")
P = ParamSpec("P")
Plan = Generator[Msg, Any, T]

#: Seconds. Our devices fail much sooner by themselves; these also bind a lab's own.
LIMITS_TIMEOUT, MOVE_TIMEOUT, FRAME_TIMEOUT, COMPUTE_TIMEOUT = 60.0, 600.0, 14400.0, 7200.0
# A pause swallows one answer. After so many in a row, it is no RunEngine that runs the plan.
_SILENCES = 5
#: What Bluesky, ophyd and ophyd-async call the first argument of ``set``.
_TARGET = ("value", "position", "new_position")
#: What `read_limits` last found, by each setting's ``id``.
_LIMITS: ContextVar[Mapping[int, Limits]] = ContextVar("limits")


def _answer_to_read(readable: Readable) -> Plan[dict[str, Reading] | None]:
    for _ in range(_SILENCES):
        if (reading := (yield Msg("read", readable))) is not None:
            return reading
    return None


def is_preview(microscope: MicroscopeLike) -> Plan[bool]:
    """Whether the plan is only being listed, as by ``summarize_plan`` or ``check_limits``."""
    return (yield from _answer_to_read(microscope.keep_open)) is None


def read(readable: Readable) -> Plan[dict[str, Reading]]:
    """A device's readings. In a preview, the device is asked directly."""
    if (reading := (yield from _answer_to_read(readable))) is not None:
        return reading
    direct = readable.read()
    if inspect.iscoroutine(direct):
        direct.close()
    if not isinstance(direct, dict):
        raise InputError(
            f"This plan cannot be previewed: it starts from the reading of {readable.name}, which "
            "only a RunEngine can get. Run it; it checks its whole range before anything moves."
        )
    return direct


def value_of(readable: Readable) -> Plan[Any]:
    """A signal's or positioner's value."""
    reading = yield from read(readable)
    return (reading.get(readable.name) or next(iter(reading.values())))["value"]


def number_of(readable: Readable) -> Plan[float]:
    return float((yield from value_of(readable)))


def _answer_of(ask: Callable[[], SyncOrAsync[T]], in_preview: T) -> Plan[T]:
    """Put a question about limits to a device. Only a RunEngine can await an asynchronous one."""
    if not isinstance(answer := ask(), Later):
        return cast(T, answer)
    answer.close()  # a pause repeats the message, so the message must ask for itself
    answers: list[T] = []
    errors: list[Exception] = []

    async def wait() -> None:
        try:
            answers.append(await maybe_await(ask()))
        except Exception as error:
            errors.append(error)

    silences = 0
    while not (answers or errors):  # a pause cuts the wait short
        if silences == _SILENCES:
            return in_preview
        yield Msg("wait_for", None, [wait], timeout=LIMITS_TIMEOUT)
        if not (answers or errors):
            silences = 0 if (yield Msg("RE_class")) else silences + 1
    if errors:
        raise errors[0]
    return answers[0]


def read_limits(settings: Iterable[tuple[Settable, float]]) -> Plan[dict[int, Limits]]:
    """How far a plan may move each setting from a value, by the setting's ``id``."""
    limits = {}
    for setting, value in settings:
        limits[id(setting)] = yield from limits_near(setting, value)
    _LIMITS.set(limits)
    return limits


def limits_near(setting: Settable, value: float) -> Plan[Limits]:
    ask = partial(allowed_range, setting, value if math.isfinite(value) else 0)
    return (yield from _answer_of(ask, NO_LIMITS))


def check_before_moving(movable: object, *values: object) -> None:
    """Refuse values beyond the limits, in code that yields no messages.

    An asynchronous device cannot be asked there, so it is held to what `read_limits` found.
    """
    if isinstance(answer := check_within_limits(movable, *values), Later):
        answer.close()
        check_between(movable, _LIMITS.get({}).get(id(movable), NO_LIMITS), values)


def check_move(movable: object, value: object) -> Plan[None]:
    # False closes the shutter, and no question to a device may stand in the way of that.
    if value is not False:
        yield from _answer_of(partial(check_within_limits, movable, value), None)


def within_limits(plan: Plan[T]) -> Plan[T]:
    """Give the bare moves of a lab's own plan the check that `move` gives ours.

    Bluesky's ``plan_mutator`` would do, but it keeps every message, with every pattern in them.
    """
    resume: Callable[[], Msg] = partial(next, plan)
    while True:
        try:
            msg = resume()
        except StopIteration as end:
            return end.value
        try:
            if msg is not None and msg.command == "set" and msg.kwargs.get("group") != CHECKED:
                for value in msg.args[:1] or [v for k, v in msg.kwargs.items() if k in _TARGET]:
                    yield from check_move(msg.obj, value)
            resume = partial(plan.send, (yield msg))
        except GeneratorExit:
            plan.close()
            raise
        except BaseException as error:
            resume = partial(plan.throw, error)


def move(*pairs: Movable | object) -> Plan[None]:
    """Like ``mv``, with a time-out. Nothing moves unless every value is within its limits."""
    for movable, value in zip(pairs[::2], pairs[1::2], strict=True):
        yield from check_move(movable, value)
    yield from move_unchecked(*pairs)


def move_unchecked(*pairs: Movable | object) -> Plan[None]:
    """Only for going dark, which must be tried even where limits cannot be read."""
    for movable, value in zip(pairs[::2], pairs[1::2], strict=True):
        if isinstance(value, np.ndarray) and _takes_keyword(movable):
            # The RunEngine's tracing turns positional arrays into lists: 70 ms for a pattern.
            yield Msg("set", movable, value=value, group=CHECKED)
        else:
            yield Msg("set", movable, value, group=CHECKED)
    yield Msg("wait", None, group=CHECKED, timeout=MOVE_TIMEOUT)


def _takes_keyword(movable: object) -> bool:
    return isinstance(movable, Movable) and "value" in inspect.signature(movable.set).parameters


def as_previews_expect(msg: Msg) -> Msg:
    """Undo `move`'s treatment of arrays."""
    if msg.command == "set" and "value" in msg.kwargs:
        return Msg("set", msg.obj, msg.kwargs["value"], group=msg.kwargs["group"])
    return msg


def trigger(*detectors: Readable) -> Plan[None]:
    for detector in detectors:
        if isinstance(detector, Triggerable):
            yield Msg("trigger", detector, group=CHECKED)
    yield Msg("wait", None, group=CHECKED, timeout=FRAME_TIMEOUT)


def frame_mean(frame: NDArray) -> float:
    return float(frame.mean())


def in_background(function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> "Future[T]":
    """Run off the RunEngine's thread, in a daemon, which an unanswered prompt cannot keep alive."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(function(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="mbws-worker", daemon=True).start()
    return future


def result_of(
    microscope: MicroscopeLike, future: "Future[T]", timeout: float = COMPUTE_TIMEOUT
) -> Plan[T]:
    """Wait for a worker with the shutter closed. Its error is raised here, as itself."""

    async def finished() -> None:
        done, loop = asyncio.Event(), asyncio.get_running_loop()
        future.add_done_callback(lambda _: loop.call_soon_threadsafe(done.set))
        await done.wait()

    yield Msg("checkpoint")
    if not future.done():
        yield from move(microscope.laser.shutter, False)
    while not (future.done() or (yield from is_preview(microscope))):
        yield Msg("wait_for", None, [finished], timeout=timeout)
    return future.result(timeout)
