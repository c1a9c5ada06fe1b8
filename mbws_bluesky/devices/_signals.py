"""The signals of our devices. Each publishes its changes, whoever made them."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Generic, cast

import numpy as np
from bluesky.protocols import Reading
from ophyd import DeviceStatus, Signal
from ophyd.utils import ReadOnlyError

from ..drivers import Limits, check_limits
from ..errors import InputError
from ..store import data_key
from ._front import Job, T
from ._subscribers import Subscribers

#: Seconds between readings of an instrument's value while something subscribes to it.
POLL_PERIOD = 0.1
_UNKNOWN = object()


def check_flag(name: str, value: object) -> None:
    """Any text is true to Python, so "closed" would open a shutter."""
    if isinstance(value, str) or value not in (False, True):
        raise InputError(f"{name} takes True or False, not {value!r}.")


class Published(Signal):
    """A signal whose subscribers cannot hold up whoever changes it."""

    def __init__(self, **kwargs: object) -> None:
        self._subscribers = Subscribers(self)
        super().__init__(**kwargs)

    def _run_subs(self, **details: object) -> None:
        self._subscribers.tell(**details)

    def read(self) -> dict[str, Reading]:
        return self._subscribers.read(super().read)

    def clear_sub(self, cb: Callable[..., object], event_type: str | None = None) -> None:
        self._subscribers.catch_up()  # or a monitor would miss its run's last changes
        super().clear_sub(cb, event_type)


class Value(Published, Generic[T]):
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
        self._subscribers.catch_up()
        status = DeviceStatus(self)
        status.set_finished()
        return status

    def put(self, value: float, **_: object) -> None:
        self.set(value)


class Live(Value[T]):
    """A value that lives in the instrument, behind the driver's methods ``get`` and ``put``.

    A subscriber hears of the present value, and then of each change once. Changes that were not
    made through this signal, such as a PMT's trip, are found by reading it ten times a second.
    """

    #: False for a value that is too large to read all the time.
    polled = True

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
        self._published: object = _UNKNOWN
        self._publications, self._polling = 0, False
        self._publishing = threading.RLock()

    def get(self, **_: object) -> T:
        publications = self._publications
        self._metadata["timestamp"] = time.time()
        value = self.parent._read(getattr(self.parent.driver, self._getter))
        with self._publishing:
            if publications == self._publications:  # otherwise this reading may be the older
                self.publish(value)
        return value

    def check_value(self, value: T) -> None:
        super().check_value(value)
        if self._checker:
            self.parent._ask(getattr(self.parent.driver, self._checker), value)

    def set(
        self, value: T, *, timeout: float | None = None, settle_time: float = 0.0, **_: object
    ) -> Job:
        if not self._setter:
            raise ReadOnlyError(f"{self.name} cannot be set.")
        self.check_value(value)

        def write() -> None:
            self.parent._act(self._write, value)
            self._publish_written(value)

        return self.parent._worker.submit(
            write, self.parent.driver.timeout, limit=timeout, settle_time=settle_time
        )

    def put(self, value: T, **_: object) -> None:
        self.set(value).wait()

    def _write(self, value: T) -> None:
        getattr(self.parent.driver, self._setter)(value)

    def _publish_written(self, value: T) -> None:
        """An instrument may round what it is given, so subscribers hear of what it then holds."""
        self.refresh()

    def has_subscribers(self) -> bool:
        return bool(self._callbacks[self.SUB_VALUE])

    def refresh(self) -> None:
        """Read the instrument, if anything is waiting to hear of a change."""
        if self.has_subscribers():
            with contextlib.suppress(Exception):  # whoever needs the value will meet the error
                self.get()

    def publish(self, value: T) -> None:
        """Tell the subscribers, if this is a change."""
        with self._publishing:
            old, self._published = self._published, value
            if self.has_subscribers() and _same(old, value):
                return
            self._publications += 1
            self._tell(value, None if old is _UNKNOWN else cast(T, old))

    def _tell(self, value: T, old_value: T | None) -> None:
        self._run_subs(sub_type=self.SUB_VALUE, value=value, old_value=old_value)

    def subscribe(
        self, callback: Callable[..., object], event_type: str | None = None, run: bool = True
    ) -> int:
        with self.following():
            return super().subscribe(callback, event_type, run)

    @contextlib.contextmanager
    def following(self) -> Iterator[None]:
        """Round a new subscription, which then starts from the present value and gets the rest."""
        with contextlib.suppress(Exception):  # an instrument that is away is heard once it is back
            self.get()
        yield
        with self._publishing:
            if self.polled and not self._polling:
                self._polling = True
                threading.Thread(target=self._poll, name="mbws-poll", daemon=True).start()

    def _poll(self) -> None:
        while True:
            time.sleep(POLL_PERIOD)
            with self._publishing:
                self._polling = self.has_subscribers() and not self.parent._worker.closed
                if not self._polling:
                    return
            self.refresh()


def _same(old: object, new: object) -> bool:
    both_unknown = isinstance(old, float) and isinstance(new, float) and np.isnan([old, new]).all()
    return bool(both_unknown) or np.array_equal(cast(float, old), cast(float, new))
