"""Calls a signal's subscribers on a thread of their own.

Ophyd calls them on the thread that made the change. Here that thread also takes frames and closes
the shutter, so one slow subscriber would keep the light on.
"""

import collections
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from bluesky.protocols import Reading
from ophyd import Signal
from ophyd.ophydobj import OphydObject

from ._wrapping import Wrappers

#: Seconds that a caller waits for subscribers to hear of its change: in the dark, and in the light.
PATIENCE, PATIENCE_IN_THE_LIGHT = 2.0, 0.05
#: A subscriber that is this many changes behind misses the oldest, which bounds the memory.
MOST_WAITING = 1000

#: Whatever holds a shutter open in this process enters itself here.
open_shutters: "weakref.WeakSet[object]" = weakref.WeakSet()
_delivering = threading.local()
_busy: set["Subscribers"] = set()


@dataclass(frozen=True)
class _Change:
    source: OphydObject
    #: The subscriptions that stood when it happened. A later one must not hear of it.
    listeners: list[int]
    details: dict[str, object]


class Subscribers:
    """Tells the subscribers of one signal of its changes, in order."""

    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self._waiting: collections.deque[_Change] = collections.deque(maxlen=MOST_WAITING)
        self._lock, self._all_told = threading.Lock(), threading.Event()
        self._all_told.set()
        self._waited_in_vain = 0.0

    def tell(self, source: OphydObject | None = None, /, **details: object) -> None:
        """Stands in for ophyd's ``_run_subs``, of the signal or of a device that holds it."""
        source = self._signal if source is None else source
        kind, details = details["sub_type"], {"obj": source, **details}
        details["timestamp"] = details.get("timestamp") or time.time()
        source._args_cache[kind] = (), details
        if not (listeners := list(source._callbacks[kind])):
            return
        with self._lock:
            self._waiting.append(_Change(source, listeners, details))
            if self._all_told.is_set():
                self._all_told.clear()
                _busy.add(self)
                threading.Thread(target=self._deliver, name="mbws-subscribers", daemon=True).start()

    def read(self, read_now: Callable[[], dict[str, Reading]]) -> dict[str, Reading]:
        """To a subscriber, the value that it is being told of; to anyone else, the present one.

        Bluesky's monitors ignore the value that they are given, and read the signal again.
        """
        details = _delivering.details if getattr(_delivering, "teller", None) is self else {}
        if "value" not in details:
            return read_now()
        return {self._signal.name: {"value": details["value"], "timestamp": details["timestamp"]}}

    def catch_up(self) -> None:
        """Wait briefly until all have been told. Time once waited in vain is not waited again."""
        patience = PATIENCE_IN_THE_LIGHT if open_shutters else PATIENCE
        if patience > self._waited_in_vain and not in_a_subscriber():
            self._all_told.wait(patience)
            with self._lock:
                self._waited_in_vain = 0.0 if self._all_told.is_set() else patience

    def _deliver(self) -> None:
        while change := self._next():
            _delivering.teller, _delivering.details = self, change.details
            callbacks = change.source._callbacks[change.details["sub_type"]]
            for callback in filter(None, map(callbacks.get, change.listeners)):
                callback(**change.details)  # ophyd has wrapped it, to log what it raises

    def _next(self) -> _Change | None:
        with self._lock:
            if self._waiting:
                return self._waiting.popleft()
            self._waited_in_vain = 0.0
            _busy.discard(self)
            self._all_told.set()
            return None


def deliver_apart(signal: Signal, wrappers: Wrappers) -> None:
    """Do for a lab's own signal what `Published` does for ours."""
    subscribers, clear_sub = Subscribers(signal), signal.clear_sub

    def catch_up_and_clear(*args: object, **kwargs: object) -> None:
        subscribers.catch_up()
        clear_sub(*args, **kwargs)

    wrappers.wrap(signal, "_run_subs", subscribers.tell)
    wrappers.wrap(signal, "read", partial(subscribers.read, signal.read))
    wrappers.wrap(signal, "clear_sub", catch_up_and_clear)


def in_a_subscriber() -> bool:
    return hasattr(_delivering, "teller")


def let_subscribers_catch_up() -> None:
    """So that, as in ophyd, subscribers have normally heard of an action by the time it is done."""
    for subscribers in tuple(_busy):
        subscribers.catch_up()
