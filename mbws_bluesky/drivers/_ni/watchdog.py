"""An NI card's own timer, which closes the shutter if this process dies or freezes.

From NI's X Series manual: unless the timer is reset in time, the card puts the line in a safe
state, and then ignores every digital write until the expiry has been cleared.
"""

import contextlib
import logging
import threading
from typing import TYPE_CHECKING

from .._base import InstrumentError
from .._extras import import_extra, translated
from .card import Card, Level, device_of, reserved

if TYPE_CHECKING:
    from nidaqmx.system.watchdog import WatchdogTask

logger = logging.getLogger("mbws_bluesky")

#: An X-series card counts up to about 34 s.
LONGEST_TIMEOUT = 30.0
_RESETS_PER_TIMEOUT = 10


class Watchdog:
    """Guards the shutter's ``line`` between `arm` and `disarm`. A ``timeout`` of 0 turns it off.

    A thread of its own resets the timer, so frames and computations may take as long as they like.
    Callers hold ``reserved(line)``.
    """

    def __init__(self, card: Card, line: str, open_level: Level, timeout: float) -> None:
        self._card, self._line, self._open_level, self.timeout = card, line, open_level, timeout
        self._daq = import_extra("nidaqmx", "ni")
        self._library = import_extra("nidaqmx.system.watchdog", "ni")
        self._task: WatchdogTask | None = None
        self._starved = threading.Event()
        self._available = timeout > 0 and not card.is_simulated(line)
        #: Why the shutter has no such guard; empty if it has.
        self.lack = "" if self._available else "the watchdog is off"
        self._said = ""
        # A trial tells whether the card has one, and unlocks a card that a crash left expired.
        self._start()
        self.disarm()

    def arm(self) -> None:
        """Call before opening. If the card refuses, that is logged, and the shutter still works."""
        if not (self._starved.is_set() or self.expired()):
            return  # it is running
        self.disarm()
        task = self._start()
        if self.expired():  # left so by another program
            self.disarm()
            task = self._start()
        if task:
            self._starved = threading.Event()
            threading.Thread(
                target=self._feed, args=[task, self._starved], name="mbws-watchdog", daemon=True
            ).start()
        elif self._available and self.lack != self._said:
            self._said = self.lack
            logger.warning("%s: %s, so a crash leaves the shutter open.", self._line, self.lack)

    def starve(self) -> None:
        """Stop resetting the timer. Unless `disarm` follows, the card closes the shutter."""
        self._starved.set()

    def expired(self) -> bool:
        with translated(self._line, self._daq.errors.Error):
            return self._task is not None and bool(self._task.expired)

    def disarm(self) -> bool:
        """Stop the timer, and unlock the card. True if it had expired."""
        self.starve()
        if self._task is None:
            return False
        try:
            expired = self.expired()
            with translated(self._line, self._daq.errors.Error):
                self._task.clear_expiration()  # in any case: it may expire this very moment
        finally:
            task, self._task = self._task, None
            with translated(self._line, self._daq.errors.Error):
                task.close()
        if expired:
            logger.warning(
                "The watchdog of %s had closed the shutter, because a program crashed or stood "
                "still while it was open. The card is unlocked again.",
                device_of(self._line),
            )
        return expired

    def _start(self) -> "WatchdogTask | None":
        if not self._available:
            return None
        levels, codes = self._daq.constants.Level, self._daq.error_codes.DAQmxErrors
        closed = levels.LOW if self._open_level == "high" else levels.HIGH
        try:
            with contextlib.ExitStack() as unless_started:
                task = self._library.WatchdogTask(device_of(self._line), timeout=self.timeout)
                unless_started.callback(task.close)
                task.cfg_watchdog_do_expir_states(
                    [self._library.DOExpirationState(self._line, closed)]
                )
                task.start()
                if not task.expired:
                    # Some cards allow no reading of a guarded port, and the interlock needs that.
                    self._card.is_on(self._line, self._open_level)
                unless_started.pop_all()
        except (self._daq.errors.DaqError, InstrumentError) as error:
            if getattr(error, "error_code", None) == codes.WATCHDOG_TIMER_NOT_SUPPORTED:
                self._available, self.lack = False, "this card has no watchdog"
            else:  # such as while another program uses it, so the next opening tries again
                self.lack = f"the watchdog did not start ({str(error).splitlines()[0].rstrip('.')})"
            return None
        self._task, self.lack = task, ""
        return task

    def _feed(self, task: "WatchdogTask", starved: threading.Event) -> None:
        while not starved.wait(self.timeout / _RESETS_PER_TIMEOUT):
            # Under the lines' lock on purpose. If a call that holds it hangs, this process cannot
            # close the shutter, so the card must. A reset that fails ends the same way.
            with reserved(self._line), contextlib.suppress(self._daq.errors.Error):
                if not starved.is_set():
                    task.reset_timer()
