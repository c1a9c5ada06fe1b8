"""Output that can neither fail nor hold up its caller.

One click in a Windows console blocks every write to it until a key is pressed, and a pipe's
encoding may lack µ or π. Neither may stop a plan, or the thread that watches the shutter.
"""

import atexit
import contextlib
import logging
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import TextIO

#: Seconds that a caller waits for its output, so that lines usually keep their order.
PATIENCE = 0.5
_THREAD = "mbws-console"


class _Writer:
    """Does the writing, in order, on one thread of its own."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], object], threading.Event]]
        self._jobs, self.started = queue.SimpleQueue(), threading.Lock()
        self.blocked = False

    def submit(self, job: Callable[[], object], wait: bool) -> None:
        if threading.current_thread().name == _THREAD:
            job()
            return
        if self.started.acquire(blocking=False):
            threading.Thread(target=self._work, name=_THREAD, daemon=True).start()
        done = threading.Event()
        self._jobs.put((job, done))
        if wait and not self.blocked:
            self.blocked = not done.wait(PATIENCE)

    def _work(self) -> None:
        while True:
            job, done = self._jobs.get()
            with contextlib.suppress(Exception):  # a closed or broken stream
                job()
            self.blocked = False
            done.set()


_writer = _Writer()
if hasattr(os, "register_at_fork"):  # a forked process has none of its parent's threads
    os.register_at_fork(after_in_child=_writer.__init__)  # type: ignore[misc]


@atexit.register
def _finish_writing() -> None:
    if _writer.started.locked():
        _writer.submit(lambda: None, wait=True)


def in_turn(job: Callable[[], object], *, wait: bool = True) -> None:
    """Run ``job``, which writes to the console, behind all earlier output."""
    _writer.submit(job, wait)


def _write(stream: TextIO, text: str) -> None:
    try:
        stream.write(text)
    except UnicodeEncodeError as error:
        spelt = text.replace("π", "pi")
        encoding = getattr(stream, "encoding", None) or error.encoding
        stream.write(spelt.encode(encoding, "replace").decode(encoding))
    stream.flush()


class _Unblocked:
    """A stream whose writes take their turn on the console's thread."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        in_turn(partial(_write, self.stream, text))
        return len(text)

    def flush(self) -> None:
        """Each write has done that."""


@contextlib.contextmanager
def unblocked_output() -> Iterator[None]:
    """While this lasts, whatever prints is treated as `say` is: Bluesky, or a lab's callback."""
    streams = {name: _Unblocked(getattr(sys, name)) for name in ("stdout", "stderr")}
    vars(sys).update(streams)
    try:
        yield
    finally:
        vars(sys).update({k: v.stream for k, v in streams.items() if getattr(sys, k) is v})


def say(text: object) -> None:
    """Like ``print``. While the console is blocked, the line is kept for later."""
    in_turn(partial(_write, sys.stdout, f"{text}\n"))


def warn(text: object) -> None:
    """Log a warning from a thread that guards the light, and so may not wait at all."""
    in_turn(partial(logging.getLogger("mbws_bluesky").warning, "%s", text), wait=False)
