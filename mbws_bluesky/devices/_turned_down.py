"""A power or gain that a person turns down during a pause stays down for the rest of that plan.

A resumed plan repeats its last messages, sets the light for its next depth, and in the end puts
back what it found. None of those pass through the plan's own code again, so the signal caps them.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable

from bluesky.protocols import Status

from .._console import say
from ..protocols import Settable
from ._blocking import TIMEOUT, BlockingCalls, current_task
from ._front import Worker
from ._wrapping import Wrappers

# A reading must fall by this share to count as turned down, and not as noise.
_NOISE = 0.02


class TurnedDown:
    """Caps what one paused plan sets ``signal`` to. The plan is known by the task that runs it."""

    def __init__(
        self, signal: Settable, calls: BlockingCalls, worker: Worker, wrappers: Wrappers
    ) -> None:
        self._signal, self._calls, self._worker = signal, calls, worker
        self._plan: asyncio.Task | None = None
        self._at_pause: float | None = None
        self._turned_from, self._cap = math.inf, math.inf
        self._latest: Status | None = None
        self._plain_set: Callable[..., Status] = signal.set
        wrappers.wrap(signal, "set", self._set)

    @property
    def cap(self) -> float | None:
        """What it was turned down to, if that was during the plan that asks."""
        return self._cap if self._plan is current_task() and self._cap < math.inf else None

    def note_pause(self, plan: asyncio.Task | None) -> None:
        """Remember the value at which the plan stopped. It blocks."""
        if plan is not self._plan:
            self._plan, self._at_pause, self._cap = plan, None, math.inf
        with contextlib.suppress(Exception):  # the plan meets the error when it goes on
            if (latest := self._latest) is not None:  # the plan's own change may be under way
                self._calls.finish(self._signal, lambda: latest)
        with contextlib.suppress(Exception):
            self.look_for_change()
            self._at_pause = float(self._calls.get(self._signal))

    def look_for_change(self) -> None:
        """Compare with the value at the pause, once. It blocks."""
        if self._at_pause is None:
            return
        now = float(self._calls.get(self._signal))
        before, self._at_pause = self._at_pause, None
        if now < before * (1 - _NOISE):
            if self._cap == math.inf:
                self._turned_from = before
            self._cap = now
            say(f"{self._signal.name} was turned down to {now:g}, and this plan will not raise it.")
        elif now > before * (1 + _NOISE) and self._cap < math.inf:
            self._cap = now if now < self._turned_from * (1 - _NOISE) else math.inf

    def _set(self, *args: float, **kwargs: object) -> Status:
        if not args or self._plan is None or self._plan is not current_task():
            return self._start(*args, **kwargs)

        def start() -> Status:
            return self._start(min(args[0], self._cap), *args[1:], **kwargs)

        def look_and_start() -> None:  # an abort puts settings back without ever resuming
            self.look_for_change()
            self._calls.finish(self._signal, start)

        if self._at_pause is None:
            return start()
        return self._worker.submit(look_and_start, 2 * TIMEOUT)

    def _start(self, *args: float, **kwargs: object) -> Status:
        self._latest = self._plain_set(*args, **kwargs)
        return self._latest
