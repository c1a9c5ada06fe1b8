"""The messages that steps are made of. Each can be paused anywhere.

The rule: a checkpoint, then everything that a frame depends on, then the frame. A resumed plan
repeats from the checkpoint, and `Recording.emit` makes sure that no event is repeated with it.
"""

import asyncio
import inspect
import threading
from collections.abc import Awaitable, Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np
from bluesky.protocols import Movable, Readable, Reading, Triggerable
from bluesky.utils import Msg
from numpy.typing import NDArray

from ..errors import InputError
from ..protocols import MicroscopeLike

T = TypeVar("T")
P = ParamSpec("P")
Plan = Generator[Msg, Any, T]

#: Seconds. Our devices fail much sooner by themselves; these also bind a lab's own.
MOVE_TIMEOUT, FRAME_TIMEOUT, COMPUTE_TIMEOUT = 600.0, 14400.0, 7200.0
# A pause swallows one answer. After so many in a row, it is no RunEngine that runs the plan.
_SILENCES = 5
_CHECKS: ContextVar[tuple[Callable[[], Awaitable[None]], ...]] = ContextVar("checks", default=())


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


def check_before_moving(check: Callable[[], Awaitable[None]]) -> None:
    """For a check that must be awaited, in code that yields no messages. `checked` makes it."""
    _CHECKS.set((*_CHECKS.get(), check))


def checked() -> Plan[None]:
    outcome: list[object] = []

    async def check_all() -> None:
        outcome[:] = await asyncio.gather(*(check() for check in checks), return_exceptions=True)

    checks = _CHECKS.get()
    _CHECKS.set(())
    while checks and not outcome:  # a pause cuts the wait short
        yield Msg("wait_for", None, [check_all], timeout=MOVE_TIMEOUT)
    for error in outcome:
        if isinstance(error, Exception):
            raise error


def move(*pairs: Movable | object) -> Plan[None]:
    """Like ``mv``, with a time-out."""
    yield from checked()
    for movable, value in zip(pairs[::2], pairs[1::2], strict=True):
        if isinstance(value, np.ndarray) and _takes_keyword(movable):
            # The RunEngine's tracing turns positional arrays into lists: 70 ms for a pattern.
            yield Msg("set", movable, value=value, group="mbws")
        else:
            yield Msg("set", movable, value, group="mbws")
    yield Msg("wait", None, group="mbws", timeout=MOVE_TIMEOUT)


def _takes_keyword(movable: object) -> bool:
    return isinstance(movable, Movable) and "value" in inspect.signature(movable.set).parameters


def as_previews_expect(msg: Msg) -> Msg:
    """Undo `move`'s treatment of arrays."""
    if msg.command == "set" and "value" in msg.kwargs:
        return Msg("set", msg.obj, msg.kwargs["value"], group=msg.kwargs["group"])
    return msg


def set_scan(microscope: MicroscopeLike, **settings: float) -> Plan[None]:
    yield from move(*(x for k, v in settings.items() for x in (getattr(microscope.scanner, k), v)))


def trigger(*detectors: Readable) -> Plan[None]:
    for detector in detectors:
        if isinstance(detector, Triggerable):
            yield Msg("trigger", detector, group="mbws")
    yield Msg("wait", None, group="mbws", timeout=FRAME_TIMEOUT)


def frame_mean(frame: NDArray) -> float:
    return float(frame.mean())


@dataclass(frozen=True)
class Patterns(Generic[T]):
    """What ``microscope.probe`` takes. They are made one at a time, and again after a pause."""

    make: Callable[[T], NDArray]
    settings: Sequence[T]
    channel: str
    measure: Callable[[NDArray], float]

    def __len__(self) -> int:
        return len(self.settings)

    def __iter__(self) -> Iterator[NDArray]:
        return map(self.make, self.settings)

    def __repr__(self) -> str:
        return f"<{len(self)} patterns>"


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
