"""The IOC's shutter and frames, which all pass the interlock."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping

from ..drivers import Interlock, LaserDriver, PmtDriver


class Light:
    """Who holds the shutter open, and why it was closed under them. Its methods block."""

    def __init__(self, laser: LaserDriver, pmts: Mapping[str, PmtDriver]) -> None:
        self._laser, self._interlock = laser, Interlock(laser, pmts)
        self.holders: set[Hashable] = set()
        #: Whether a put has opened the shutter, and nothing here has closed it since.
        self.wanted = False
        self._refusal: Exception | None = None
        # So that a frame cannot end between a closing by `watch` and the note of its reason.
        self._judging = threading.Lock()

    def set_shutter(self, is_open: float, holder: Hashable | None = None) -> None:
        if not is_open:
            self._laser.set_shutter(False)  # first: if it fails, the shutter stays watched
            self.wanted, self._refusal = False, None
            self.holders.clear()
            return
        with self._judging, self._forgetting_holders_on_error():
            if holder is not None:
                self.holders.add(holder)
            self.wanted = True  # first: if it neither opens properly nor closes, it is watched
            self._interlock.open()
            self._refusal = None

    @contextlib.contextmanager
    def frame(self) -> Iterator[None]:
        """Run the interlock before and after a frame, even one that fails: it let light in too."""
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
