"""The IOC's shutter and frames, which all pass the interlock."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping

from ..drivers import IdleTimer, InstrumentError, Interlock, LaserDriver, PmtDriver

#: Seconds for which the shutter may stay open with no frame. Our own client closes it sooner.
IDLE_LIMIT = 10.0


class Light:
    """Who holds the shutter open, and why it was closed under them. Its methods block."""

    def __init__(
        self, laser: LaserDriver, pmts: Mapping[str, PmtDriver], idle_limit: float | None = None
    ) -> None:
        self._laser, self._interlock = laser, Interlock(laser, pmts)
        self.idle = IdleTimer(idle_limit, self._rest, self._open)
        self._forbidden = False
        self.holders: set[Hashable] = set()
        #: Whether a put has opened the shutter, and nothing here has closed it since.
        self.wanted = False
        self._refusal: Exception | None = None
        # So that a frame cannot end between a closing by `watch` and the note of its reason.
        self._judging = threading.Lock()

    def set_shutter(self, is_open: float, holder: Hashable | None = None) -> None:
        self.idle.note_request(bool(is_open))
        if is_open:
            self._open(holder)
        else:
            self._close()
            self.holders.clear()

    def darken(self) -> None:
        """The IOC is ending: close the shutter now, and refuse to open it again."""
        self._forbidden = True
        self.set_shutter(False)

    def _open(self, holder: Hashable | None = None) -> None:
        with self._judging, self._forgetting_holders_on_error():
            if self._forbidden:
                raise InstrumentError("The IOC is shutting down.")
            if holder is not None:
                self.holders.add(holder)
            # Opening can wait for the end of a frame, and the watch would wait with it.
            if self.wanted and self._laser.shutter_open():
                self._interlock.check()
            else:
                self.wanted = True  # first: if it neither opens properly nor closes, it is watched
                self._interlock.open()
            self._refusal = None

    def _close(self) -> None:
        self._laser.set_shutter(False)  # first: if it fails, the shutter stays watched
        self.wanted, self._refusal = False, None

    def _rest(self) -> None:
        with self._judging:
            if self.idle.resting:  # a put may have come meanwhile
                self._close()

    @contextlib.contextmanager
    def frame(self) -> Iterator[None]:
        """Run the interlock before and after a frame, even one that fails: it let light in too."""
        with self.idle.frame():
            self._guard(self._interlock.allow if self.wanted else self._interlock.guard)
            try:
                yield
            finally:
                self._guard(self._interlock.guard)

    def _guard(self, check: Callable[[], object]) -> None:
        """Raise if light is forbidden, or was cut off since it was asked for."""
        with self._judging, self._forgetting_holders_on_error():
            refusal, self._refusal = self._refusal, None
            check()
            if refusal is not None:  # or the frame would pass for a dark sample
                raise refusal

    def watch(self) -> Exception | None:
        """Guard the time between frames. Gives the reason if it closes the shutter."""
        with self._judging:
            try:
                with self._forgetting_holders_on_error():
                    if self.wanted:
                        self._interlock.guard()
            except Exception as error:
                self._refusal = error
                return error
        try:
            if self.wanted and self.idle.close_if_due():
                return InstrumentError(
                    f"The shutter was open for {self.idle.limit:g} s with no frame, so it was "
                    "closed until the next one. To allow longer, use --idle-limit."
                )
        except Exception as error:
            return error
        return None

    @contextlib.contextmanager
    def _forgetting_holders_on_error(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            # If the interlock could not close the shutter, it stays watched and held.
            with contextlib.suppress(Exception):
                if not self._laser.shutter_open():
                    self.wanted = False
                    self.holders.clear()
            raise
