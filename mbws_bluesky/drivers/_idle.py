"""Closes a shutter that is open while no frame is taken: the beam then rests on one spot."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from numbers import Real

from ..errors import InputError


class IdleTimer:
    """Closes the shutter after ``limit`` seconds with no frame, and opens it for the next one.

    Its owner calls `close_if_due` several times a second while the shutter is open.
    """

    def __init__(
        self, limit: float | None, close: Callable[[], object], reopen: Callable[[], object]
    ) -> None:
        self.limit, self._close, self._reopen = limit, close, reopen
        self._since = time.monotonic()
        #: Each frame that is under way, and the time by which it must have ended.
        self._frames: dict[object, float] = {}
        #: True while the shutter is closed only because it was idle.
        self.resting = False
        # The first is held for an instant, and the second while the shutter moves.
        self._deciding, self._moving = threading.Lock(), threading.Lock()

    @property
    def limit(self) -> float | None:
        return self._limit

    @limit.setter
    def limit(self, seconds: float | None) -> None:
        if not (seconds is None or (isinstance(seconds, Real) and seconds > 0)) or seconds is True:
            raise InputError(f"The idle limit is a positive number of seconds, not {seconds!r}.")
        self._limit = seconds

    def renew(self) -> None:
        """The light is in use."""
        self._since = time.monotonic()

    def note_request(self, is_open: bool) -> None:
        """Someone has asked for the shutter to open or close, which ends any rest."""
        self.renew()
        self.resting = False
        if not is_open:
            self._frames.clear()  # one that was abandoned may never report its end

    def begin_frame(self, longest: float = math.inf) -> Callable[[], None]:
        """Keep the shutter from closing, until what this returns is called. Then `wake` it."""
        with self._deciding:
            self._frames[frame := object()] = time.monotonic() + longest

        def end_frame() -> None:
            self.renew()
            self._frames.pop(frame, None)

        return end_frame

    def wake(self) -> None:
        """Open the shutter, if it was closed for being idle."""
        if self.resting:
            with self._moving:
                was_resting, self.resting = self.resting, False
                if was_resting:
                    self._reopen()

    @contextlib.contextmanager
    def frame(self, longest: float = math.inf) -> Iterator[None]:
        """After ``longest`` seconds the frame counts as hung, and no longer as using the light."""
        end_frame = self.begin_frame(longest)
        try:
            self.wake()
            yield
        finally:
            end_frame()

    def close_if_due(self) -> bool:
        """True if it has closed the shutter."""
        with self._deciding:
            now = time.monotonic()
            due = self.limit is not None and now - self._since > self.limit
            in_a_frame = now < max(self._frames.copy().values(), default=0)
            if in_a_frame or not due or not self._moving.acquire(blocking=False):
                return False
            self.resting = True
        try:
            self._close()
        finally:
            self._moving.release()
        return self.resting
