"""Closes every shutter of this process when a person ends, stops or interrupts it.

A card holds its outputs after the process has gone, so nothing else would.
"""

import atexit
import contextlib
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from types import FrameType

# Windows has only the first two of these. SIGBREAK is its Ctrl-Break, and SIGQUIT is Unix's Ctrl-\.
_ENDING_SIGNALS = "SIGTERM", "SIGBREAK", "SIGHUP", "SIGQUIT"
# Windows' console events. The others are a closed window, logging off and shutting down.
_CTRL_C, _CTRL_BREAK = 0, 1


@dataclass(frozen=True, eq=False)
class Guard:
    """What one owner of a shutter does at each ending. Each is called from any thread."""

    #: Close the shutter for good, at once. At exit, Python may refuse to start a thread for it.
    darken: Callable[[], object]
    #: After that, park and release the instruments.
    release: Callable[[], object]
    #: Close the shutter, though the process goes on. True if that has paused a plan.
    interrupt: Callable[[], bool]


_guards: list[Guard] = []
if hasattr(os, "register_at_fork"):  # the instruments are not a forked process's to release
    os.register_at_fork(after_in_child=_guards.clear)


def add_guard(guard: Guard) -> Callable[[], None]:
    """Put ``guard`` in force, and return what takes it out again."""
    _guards.append(guard)
    for number, handler in _handlers().items():
        _swap(number, signal.SIG_DFL, handler)
    _console.listen()

    def remove() -> None:
        with contextlib.suppress(ValueError):
            _guards.remove(guard)
        if not (_guards or _ending.is_set()):
            for number, handler in _handlers().items():
                _swap(number, handler, signal.SIG_DFL)

    return remove


def interrupt_all() -> bool:
    """What Ctrl-C does. True if a plan has been paused for it."""
    return any(_all_at_once(list({guard.interrupt for guard in tuple(_guards)})))


def _all_at_once(actions: list[Callable[[], object]]) -> list[object]:
    """Side by side, so that one silent instrument cannot hold up another microscope's shutter."""
    results: list[object] = []

    def attempt(action: Callable[[], object]) -> None:
        with contextlib.suppress(Exception):  # each reports its own failure
            results.append(action())

    threads = []
    for action in actions:
        try:
            (thread := threading.Thread(target=attempt, args=[action], daemon=True)).start()
            threads.append(thread)
        except RuntimeError:  # Python 3.12 starts no thread at exit
            attempt(action)
    for thread in threads:
        thread.join()
    return results


_ending = threading.Event()


def _darken_all() -> None:
    _all_at_once([guard.darken for guard in tuple(_guards)])


def _end_all() -> None:
    _ending.set()  # the handlers stay, or a second signal would cut the first one's work short
    _darken_all()
    _all_at_once([guard.release for guard in tuple(_guards)])


_Handler = Callable[[int, FrameType | None], None] | signal.Handlers


def _handlers() -> dict[int, _Handler]:
    by_name: dict[str, _Handler] = {**dict.fromkeys(_ENDING_SIGNALS, _end), "SIGTSTP": _suspend}
    return {getattr(signal, name): by_name[name] for name in by_name if hasattr(signal, name)}


def _swap(number: int, old: _Handler, new: _Handler) -> None:
    """A program's own handler is left alone. If that exits, `_at_exit` closes the shutters."""
    if threading.current_thread() is threading.main_thread() and signal.getsignal(number) == old:
        signal.signal(number, new)


def _end(number: int, _: FrameType | None) -> None:
    try:
        _end_all()
    finally:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)


def _suspend(number: int, _: FrameType | None) -> None:
    """Ctrl-Z freezes every thread, and with them all that watches the light."""
    interrupt_all()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    signal.signal(number, _suspend)


def _on_console_event(event: int) -> bool:
    """Windows calls this on a thread of its own, whatever Python's main thread is doing.

    After a closed window it ends the process as soon as this returns. True means "dealt with".
    """
    if event == _CTRL_C:
        return interrupt_all()
    on_break: object = signal.getsignal(signal.Signals["SIGBREAK"])
    if event == _CTRL_BREAK and on_break not in (_end, signal.SIG_DFL):
        interrupt_all()  # the program has its own use for the key
    else:
        _end_all()
    return False


class _Console:
    """Our handler of Windows' console events. Elsewhere it does nothing."""

    _handler: object = None  # kept, or Windows would call freed memory

    def listen(self) -> None:
        if sys.platform == "win32" and self._handler is None:
            self._handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(_on_console_event)
            ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(self._handler, True)

    def stop_listening(self) -> None:
        if sys.platform == "win32" and self._handler is not None:
            ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(self._handler, False)


_console = _Console()


@atexit.register
def _at_exit() -> None:
    _darken_all()
    _console.stop_listening()
