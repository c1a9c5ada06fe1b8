"""What puts an ophyd front on a driver."""

import asyncio
import contextlib
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import Generic, TypeVar, cast

from bluesky.protocols import HasName
from ophyd import Device, DeviceStatus, Signal
from ophyd.utils import InvalidState, ReadOnlyError, StatusTimeoutError

from ..drivers import Driver, InstrumentError, Limits, OverloadError, check_limits
from ..errors import InputError
from ..store import data_key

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

    def _settled(self) -> None:
        # ophyd's own time-out error does not say what to do.
        if isinstance(self._exception, StatusTimeoutError):
            self._exception = no_answer(self.device.name, self.timeout)
        super()._settled()

    def __await__(self) -> Generator[object, None, None]:
        done, loop = asyncio.Event(), asyncio.get_running_loop()
        self.add_callback(lambda _: loop.call_soon_threadsafe(done.set))
        yield from done.wait().__await__()
        self.wait()


class Worker:
    """Runs blocking calls one after another, and reports each through a status."""

    def __init__(self, device: HasName) -> None:
        self._device, self._closed = device, False
        self._jobs: queue.SimpleQueue = queue.SimpleQueue()
        # A daemon, so that an instrument that hangs cannot keep the program from ending.
        threading.Thread(target=self._work, name=f"mbws-{device.name}", daemon=True).start()

    def submit(self, job: Callable[[], object], timeout: float) -> Job:
        # Windows cannot wait for over 49 days, which thousands of probes' time-outs add up to.
        timeout = min(timeout + _GRACE, threading.TIMEOUT_MAX / 2)
        status = Job(self._device, timeout=timeout, call_stop_on_failure=False)
        if self._closed:
            status.set_exception(InstrumentError(f"{self._device.name} has been closed."))
        self._jobs.put((job, status))
        return status

    def close(self) -> None:
        self._closed = True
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


def check_flag(name: str, value: object) -> None:
    """Any text is true to Python, so "closed" would open a shutter."""
    if isinstance(value, str) or value not in (False, True):
        raise InputError(f"{name} takes True or False, not {value!r}.")


class Value(Signal, Generic[T]):
    """A number or array that the device holds. ``limits`` names the driver's attribute for it."""

    def __init__(self, *, units: str = "", limits: str = "", **kwargs: object) -> None:
        super().__init__(**kwargs)
        self._units, self._limits = units, limits

    @property
    def limits(self) -> Limits:
        return getattr(self.parent.driver, self._limits) if self._limits else (0, 0)

    def __repr__(self) -> str:
        return f"<{self.name}>"

    def check_value(self, value: T) -> None:
        if self._limits:
            check_limits(self.name, cast(float, value), self.limits, self._units)

    def describe(self) -> dict[str, object]:
        driver = self.parent.driver
        source = getattr(driver, "source", "SIM:" if driver.simulated else type(driver).__name__)
        return {self.name: data_key(self.get(), f"{source} {self.name}", self._units)}


class Setting(Value[float]):
    """A setting that takes effect with the next frame."""

    def set(self, value: float, **_: object) -> DeviceStatus:
        self.check_value(value)
        kind = type(self.get())
        if kind is bool:
            check_flag(self.name, value)
        if kind is int and value != int(value):
            raise InputError(f"{self.name} must be a whole number, not {value!r}.")
        super().put(kind(value))
        status = DeviceStatus(self)
        status.set_finished()
        return status

    def put(self, value: float, **_: object) -> None:
        self.set(value)


class Live(Value[T]):
    """A value that lives in the instrument, behind the driver's methods ``get`` and ``put``."""

    def __init__(
        self,
        *,
        get: str,
        put: str = "",
        check: str = "",
        units: str = "",
        limits: str = "",
        **kwargs: object,
    ) -> None:
        super().__init__(units=units, limits=limits, **kwargs)
        self._getter, self._setter, self._checker = get, put, check
        self._metadata["write_access"] = bool(put)

    def get(self, **_: object) -> T:
        self._metadata["timestamp"] = time.time()
        return self.parent._read(getattr(self.parent.driver, self._getter))

    def check_value(self, value: T) -> None:
        super().check_value(value)
        if self._checker:
            self.parent._ask(getattr(self.parent.driver, self._checker), value)

    def _write(self, value: T) -> None:
        getattr(self.parent.driver, self._setter)(value)

    def set(self, value: T, **_: object) -> Job:
        if not self._setter:
            raise ReadOnlyError(f"{self.name} cannot be set.")
        self.check_value(value)

        def write() -> None:
            self._write(value)
            self._run_subs(sub_type=self.SUB_VALUE, value=value, timestamp=time.time())

        return self.parent._submit(write)

    def put(self, value: T, **_: object) -> None:
        self.set(value).wait()
