"""Closes the shutter when the process is asked to end, since a card holds its outputs after it."""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from types import FrameType

from bluesky import RunEngine

_Handler = Callable[[int, FrameType | None], None] | signal.Handlers
# Windows has no SIGHUP, and only Windows has SIGBREAK, which is Ctrl-Break.
_NAMES = "SIGTERM", "SIGHUP", "SIGBREAK"


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class Endings:
    """Calls ``make_safe`` before a signal ends the process, until it is removed."""

    def __init__(self, RE: RunEngine, make_safe: Callable[[], None]) -> None:
        self._RE, self._make_safe, self._turn = RE, make_safe, threading.RLock()
        self._signals = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
        self._swap(signal.SIG_DFL, self._end)
        RE.context_managers = [*RE.context_managers, self._listening]

    def remove(self) -> None:
        self._swap(self._end, signal.SIG_DFL)
        self._RE.context_managers = [m for m in self._RE.context_managers if m != self._listening]

    def _swap(self, old: _Handler, new: _Handler) -> None:
        if _on_main_thread():
            for number in self._signals:
                if signal.getsignal(number) == old:
                    signal.signal(number, new)

    def _end(self, number: int, frame: FrameType | None) -> None:
        try:
            with self._turn:
                self._make_safe()
        finally:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    @contextlib.contextmanager
    def _listening(self, _: RunEngine) -> Iterator[None]:
        """During a plan the main thread, which alone runs handlers, sleeps on a lock.

        No signal wakes it on Windows, nor elsewhere one that another thread happens to take.
        """
        if not _on_main_thread():
            yield
            return
        ear, mouth = socket.socketpair()
        with mouth:
            mouth.setblocking(False)
            threading.Thread(
                target=self._listen, args=[ear], name="mbws-endings", daemon=True
            ).start()
            earlier = signal.set_wakeup_fd(mouth.fileno(), warn_on_full_buffer=False)
            if earlier != -1:  # an event loop's, which must go on hearing of its own signals
                signal.set_wakeup_fd(earlier)
            try:
                yield
            finally:
                signal.set_wakeup_fd(earlier)

    def _listen(self, ear: socket.socket) -> None:
        with ear:
            while heard := ear.recv(1):
                if signal.getsignal(number := heard[0]) == self._end:
                    self._end_from_here(number)

    def _end_from_here(self, number: int) -> None:
        try:
            with self._turn:
                self._make_safe()
        finally:
            main = threading.main_thread().ident
            if main and hasattr(signal, "pthread_kill"):
                signal.pthread_kill(main, number)
            else:
                os._exit(128 + number)
