"""The interlock, puts and monitors call a driver from threads of their own."""

import threading
from collections.abc import Callable
from functools import partial
from typing import cast

from ..drivers import Driver, InstrumentError


class _InTurn:
    def __init__(self, driver: Driver) -> None:
        self._driver, self._turn = driver, threading.Lock()

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # `isinstance` tells which PVs it has
        return type(self._driver)

    def __getattr__(self, name: str) -> object:
        member = getattr(self._driver, name)
        return partial(self._call, member) if callable(member) else member

    def _call(self, method: Callable[..., object], *args: object) -> object:
        driver = self._driver
        if driver.thread_safe:
            return method(*args)
        if not self._turn.acquire(timeout=driver.timeout):
            raise InstrumentError(f"no answer in {driver.timeout:g} s. Check the instrument.")
        try:
            return method(*args)
        finally:
            self._turn.release()


def in_turn(driver: Driver) -> Driver:
    """``driver``, taking one call at a time as a serial port needs, unless it is thread-safe."""
    return cast(Driver, _InTurn(driver))
