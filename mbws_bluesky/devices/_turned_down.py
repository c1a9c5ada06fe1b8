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
        self._cap = math.inf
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
            self.look_for_change()
            self._at_pause = self._settled_value()

    def hold_at(self, value: float) -> None:
        """If a plan is paused, cap it here, even if that is above its present value."""
        if self._at_pause is not None and self._plan is not None and not self._plan.done():
            self._at_pause = value
            self._hold(value)

    def _hold(self, value: float) -> None:
        self._cap = value
        say(
            f"{self._signal.name} is now {value:g}, and this plan will not raise it. Repeat any "
            "search, survey or fit that was under way."
        )

    def _settled_value(self) -> float:
        with contextlib.suppress(Exception):
            if (latest := self._latest) is not None:  # a change may still be under way
                self._calls.finish(self._signal, lambda: latest)
        return float(self._calls.get(self._signal))

    def look_for_change(self) -> None:
        """Compare with the value at the pause, once. It blocks."""
        if self._at_pause is None:
            return
        now = self._settled_value()
        before, self._at_pause = self._at_pause, None
        if now < before * (1 - _NOISE) or now > self._cap * (1 + _NOISE):
            self._hold(now)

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
