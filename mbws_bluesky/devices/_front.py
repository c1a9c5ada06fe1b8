"""What puts an ophyd front on a driver."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from typing import Generic, TypeVar

from bluesky.protocols import HasName
from ophyd import Device, DeviceStatus
from ophyd.utils import InvalidState, StatusTimeoutError

from ..drivers import Driver, InstrumentError, OverloadError
from ..errors import InputError
from ._subscribers import in_a_subscriber, let_subscribers_catch_up

T = TypeVar("T")
D = TypeVar("D", bound=Driver)
# A driver gets this many seconds beyond its own time-out to report that time-out itself.
_GRACE = 2.0


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the instrument's name in front of its errors."""
    try:
        yield
    except OverloadError:
        raise
    except (InstrumentError, ValueError) as error:
        kind = InputError if isinstance(error, ValueError) else InstrumentError
        raise kind(f"{name}: {error}") from error


def no_answer(name: str, timeout: float) -> InstrumentError:
    return InstrumentError(
        f"{name}: no answer in {timeout:.0f} s. Check the instrument, and restart this session "
        "if it stays silent."
    )


class Job(DeviceStatus):
    """An ophyd status that can be awaited too, like ophyd-async's."""

    _exception: Exception | None

    def __init__(
        self,
        device: HasName,
        timeout: float,
        settle_time: float,
        give_up: Callable[[], object] | None,
    ) -> None:
        self._give_up, self._from_subscriber = give_up, in_a_subscriber()
        super().__init__(
            device, timeout=timeout, settle_time=settle_time, call_stop_on_failure=False
        )

    def _settled(self) -> None:
        """Ophyd calls this on the status's own thread, just before the status is done."""
        if isinstance(self._exception, StatusTimeoutError):
            # Ophyd's own time-out error does not say what to do.
            self._exception = no_answer(self.device.name, self.timeout)
            if self._give_up:
                self._exception = TimeoutError(
                    f"{self.device.name} was stopped after its timeout of {self.timeout:g} s."
                )
                self._give_up()
        if not self._from_subscriber:
            let_subscribers_catch_up()
        super()._settled()

    def set_exception(self, exc: Exception) -> None:
        if self._exception is None:  # a job that was given up fails too, which is no news
            super().set_exception(exc)

    def __await__(self) -> Generator[object, None, None]:
        done, loop = asyncio.Event(), asyncio.get_running_loop()
        self.add_callback(lambda _: loop.call_soon_threadsafe(done.set))
        yield from done.wait().__await__()
        self.wait()


class Worker:
    """Runs blocking calls one after another, and reports each through a status."""

    def __init__(self, device: HasName) -> None:
        self._device, self.closed = device, False
        self._jobs: queue.SimpleQueue = queue.SimpleQueue()
        # A daemon, so that an instrument that hangs cannot keep the program from ending.
        threading.Thread(target=self._work, name=f"mbws-{device.name}", daemon=True).start()

    def submit(
        self,
        job: Callable[[], object],
        timeout: float,
        *,
        limit: float | None = None,
        settle_time: float | None = None,
        give_up: Callable[[], object] | None = None,
    ) -> Job:
        """``timeout`` is the instrument's own. A user's ``limit`` replaces it, and ``give_up`` ends
        a job that has run out of time.
        """
        # Windows cannot wait for over 49 days, which thousands of probes' time-outs add up to.
        timeout = min(timeout + _GRACE if limit is None else limit, threading.TIMEOUT_MAX / 2)
        status = Job(self._device, timeout, settle_time or 0.0, give_up)
        if self.closed:
            status.set_exception(InstrumentError(f"{self._device.name} has been closed."))
        self._jobs.put((job, status))
        return status

    def close(self) -> None:
        self.closed = True
        self._jobs.put(None)

    def _work(self) -> None:
        for job, status in iter(self._jobs.get, None):
            if status.done:  # timed out in the queue: it must not act long after its plan failed
                continue
            with contextlib.suppress(InvalidState):
                try:
                    job()
                except Exception as error:
                    status.set_exception(error)
                else:
                    status.set_finished()


class Instrument(Device, Generic[D]):
    """An ophyd device over one driver, which stays within reach as ``.driver``."""

    def __init__(self, driver: D, *, name: str, **kwargs: object) -> None:
        self.driver = driver
        self._turn = threading.Lock()
        super().__init__(name=name, **kwargs)
        self._worker = Worker(self)

    def _ask(self, method: Callable[..., T], *args: object) -> T:
        with naming(self.name):
            return method(*args)

    def _act(self, method: Callable[..., T], *args: object) -> T:
        """Like `_ask`, for calls that change something: those take turns."""
        with self._turn:
            return self._ask(method, *args)

    def _read(self, method: Callable[[], T]) -> T:
        return self._ask(method)

    def _submit(self, job: Callable[[], object], timeout: float | None = None) -> Job:
        return self._worker.submit(lambda: self._act(job), timeout or self.driver.timeout)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} over {type(self.driver).__name__}>"

    def identify(self) -> str:
        """Ask the instrument what it is, without moving anything."""
        return self._read(self.driver.identify)

    def retire(self) -> None:
        """End this device's threads, and leave its driver connected."""
        self._worker.close()

    def close(self) -> None:
        """Release the instrument."""
        self.retire()
        self.driver.close()
