"""Small steps that the plans are made of. Each can be paused anywhere.

The rule: a checkpoint, then everything that a frame depends on, then the frame. A resumed plan
repeats from the checkpoint, and `emit` makes sure that no event is repeated with it.
"""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.utils import Msg
from numpy.typing import NDArray

from ..runs import UNITS
from ..store import data_key
from ._protocols import MicroscopeLike, Plan, T

#: Seconds. Our devices fail much sooner by themselves; these also bind a lab's own.
MOVE_TIMEOUT, FRAME_TIMEOUT, COMPUTE_TIMEOUT, OPERATOR_TIMEOUT = 600.0, 14400.0, 7200.0, 3600.0


def value_of(readable: Any) -> Plan[Any]:
    """A signal's or positioner's value."""
    reading = None
    while reading is None:  # a pause swallows the answer
        reading = yield Msg("read", readable)
    return (reading.get(readable.name) or next(iter(reading.values())))["value"]


def move(*pairs: Any) -> Plan[None]:
    """Like ``mv``, with a time-out."""
    for movable, value in zip(pairs[::2], pairs[1::2], strict=True):
        if isinstance(value, np.ndarray):
            # The RunEngine's tracing turns positional arrays into lists: 70 ms for a pattern.
            yield Msg("set", movable, value=value, group="mbws")
        else:
            yield Msg("set", movable, value, group="mbws")
    yield Msg("wait", None, group="mbws", timeout=MOVE_TIMEOUT)


def set_scan(microscope: MicroscopeLike, **settings: Any) -> Plan[None]:
    yield from move(*(x for k, v in settings.items() for x in (getattr(microscope.scanner, k), v)))


def trigger(detector: Any) -> Plan[None]:
    yield Msg("trigger", detector, group="mbws")
    yield Msg("wait", None, group="mbws", timeout=FRAME_TIMEOUT)


def snap(microscope: MicroscopeLike, *moves: Any) -> Plan[NDArray]:
    """Make the moves, take a frame and return it."""
    yield Msg("checkpoint")
    if moves:
        yield from move(*moves)
    yield from trigger(microscope)
    return np.asarray((yield from value_of(microscope.scanner.image)))


class _Patterns:
    """Patterns made one at a time, as often as a pause calls for."""

    def __init__(self, make: Callable[[Any], NDArray], settings: Sequence) -> None:
        self._make, self._settings = make, settings

    def __len__(self) -> int:
        return len(self._settings)

    def __iter__(self) -> Iterator[NDArray]:
        return map(self._make, self._settings)


def probe(
    microscope: MicroscopeLike, make: Callable[[Any], NDArray], settings: Any
) -> Plan[NDArray]:
    """The mean of a frame for the pattern ``make(setting)`` of each setting."""
    yield Msg("checkpoint")
    yield from move(microscope.probe, _Patterns(make, settings))
    return (yield from value_of(microscope.probe))


class Stream:
    """Stands in as a readable device for values that a plan has gathered or computed."""

    parent = None

    def __init__(self, name: str) -> None:
        self.name = name
        self._values: dict[str, Any] = {}

    def read(self) -> dict[str, Any]:
        return {k: {"value": v, "timestamp": time.time()} for k, v in self._values.items()}

    def describe(self) -> dict[str, Any]:
        return {k: data_key(v, "mbws_bluesky", UNITS.get(k, "")) for k, v in self._values.items()}

    @property
    def hints(self) -> dict[str, Any]:
        return {"fields": [key for key in ("mean", "signal") if key in self._values]}

    def emit(self, **values: Any) -> Plan[None]:
        """One event, exactly once."""
        self._values = values
        yield Msg("create", name=self.name)
        yield Msg("read", self)
        # Turning rewinding off is a checkpoint, so no pause falls between the event and one.
        yield from bpp.rewindable_wrapper(bps.save(), False)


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
    while not future.done():
        yield from bps.wait_for([finished], timeout=timeout)
    return future.result()


def in_background(function: Callable[..., T], *args: Any, **kwargs: Any) -> "Future[T]":
    """Run off the RunEngine's thread, in a daemon, which an unanswered prompt cannot keep alive."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(function(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="mbws-worker", daemon=True).start()
    return future


_REQUESTS = {
    "in": "Flip the camera's mirror into the beam",
    "out": "Flip the camera's mirror out of the beam",
    "slide": "Put in the bead slide and focus on it without moving the piezo",
    "sample": "Put in the sample and focus on its surface without moving the piezo",
}


def select(microscope: MicroscopeLike, selector: Any, state: str) -> Plan[None]:
    """Bring the mirror or the holder to ``state`` in the dark, by hand if need be."""
    if (yield from value_of(selector.state)) == state:
        return
    yield Msg("checkpoint")
    yield from move(microscope.laser.shutter, False)
    if getattr(selector, "manual", False):
        if selector is microscope.holder:
            microscope.survey = None  # no hand puts a sample back to the micrometre
        if microscope.ask is None:
            print(f"{_REQUESTS[state]}, then resume the plan.")
            yield from bps.pause()
        else:
            answer = in_background(microscope.ask, f"\n{_REQUESTS[state]}, then press Enter. ")
            try:
                yield from result_of(microscope, answer, OPERATOR_TIMEOUT)
            except EOFError:
                raise OSError(
                    f"This plan must ask the operator to act ({_REQUESTS[state].lower()}), but "
                    "there is no keyboard. Run it from a terminal, or set microscope.ask = None."
                ) from None
    yield from move(selector.state, state)
