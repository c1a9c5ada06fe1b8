"""The objective piezo and the sample stage, as ophyd positioners."""

import contextlib
import threading
from collections.abc import Callable
from functools import partial

from ophyd import Component as Cpt
from ophyd import Kind, PositionerBase

from ..drivers import AxisDriver, InstrumentError, Limits, StageDriver
from ._front import Instrument, Job
from ._signals import Live


class _Readback(Live[float]):
    """Its changes also go to those who subscribe to the axis itself."""

    def has_subscribers(self) -> bool:
        return super().has_subscribers() or bool(self.parent._callbacks[Axis.SUB_READBACK])

    def _tell(self, value: float, old_value: float | None) -> None:
        super()._tell(value, old_value)
        self.parent._run_subs(sub_type=Axis.SUB_READBACK, value=value, old_value=old_value)


class Axis(Instrument[AxisDriver], PositionerBase):
    """The objective piezo, or one axis of the stage, in µm."""

    readback = Cpt(_Readback, get="position", units="µm", limits="limits", kind=Kind.hinted)

    _default_sub = PositionerBase.SUB_READBACK

    def __init__(self, driver: AxisDriver, *, name: str, **kwargs: object) -> None:
        super().__init__(driver, name=name, labels={"motors"}, **kwargs)
        self.readback.name = self.name
        #: The moves that may be under way, each with how it was stopped, if it was.
        self._moves: list[tuple[Job, dict[str, bool]]] = []
        self._moves_lock = threading.Lock()

    @property
    def egu(self) -> str:
        return "µm"

    @property
    def limits(self) -> Limits:
        return self.driver.limits

    @property
    def position(self) -> float:
        return self.readback.get()

    @property
    def moving(self) -> bool:
        return any(not status.done for status, _ in self._moves)

    def check_value(self, pos: float) -> None:
        self.readback.check_value(pos)

    def set(
        self,
        position: float,
        *,
        timeout: float | None = None,
        moved_cb: Callable[..., object] | None = None,
        wait: bool = False,
        **_: object,
    ) -> Job:
        """Start a move. If it takes over ``timeout`` seconds, it fails and the axis is halted."""
        self.check_value(position)
        stopped: dict[str, bool] = {}
        timeout = self.timeout if timeout is None else timeout
        with self._moves_lock:
            status = self._worker.submit(
                partial(self._travel, position, stopped),
                self.driver.timeout,
                limit=timeout,
                settle_time=self.settle_time,
                give_up=None if timeout is None else self.driver.stop,
            )
            self._moves = [*(m for m in self._moves if not m[0].done), (status, stopped)]
        if moved_cb is not None:
            status.add_callback(partial(moved_cb, obj=self))
        if wait:
            status.wait()
        return status

    def move(
        self,
        position: float,
        wait: bool = True,
        *,
        timeout: float | None = None,
        moved_cb: Callable[..., object] | None = None,
        **_: object,
    ) -> Job:
        return self.set(position, timeout=timeout, moved_cb=moved_cb, wait=wait)

    def step_to(self, position: float) -> None:
        """A short move in the caller's thread, which is over before `stop` could matter."""
        self._travel(position, {})

    def _travel(self, position: float, stopped: dict[str, bool]) -> None:
        self._run_subs(sub_type=self.SUB_START)
        try:
            if stopped:
                raise InstrumentError(f"{self.name}: the move to {position:g} µm was stopped.")
            self._act(self.driver.move, position)
        except InstrumentError:
            # A pause stops with success=True and repeats the move on resuming.
            if not stopped.get("success"):
                raise
        finally:
            self.readback.refresh()
        self._run_subs(sub_type=self.SUB_DONE)

    def stop(self, *, success: bool = False) -> None:
        for _, stopped in self._moves:
            stopped["success"] = success
        if self.moving:
            self._ask(self.driver.stop)

    def subscribe(
        self, callback: Callable[..., object], event_type: str | None = None, run: bool = True
    ) -> int:
        of_position = event_type in (None, self.SUB_READBACK)
        with self.readback.following() if of_position else contextlib.nullcontext():
            return super().subscribe(callback, event_type, run)

    def clear_sub(self, cb: Callable[..., object], event_type: str | None = None) -> None:
        self.readback._subscribers.catch_up()
        super().clear_sub(cb, event_type)

    def _run_subs(self, **details: object) -> None:
        self.readback._subscribers.tell(self, **details)


class _StageAxis(Cpt):
    def create_component(self, instance: "Stage") -> Axis:
        name = f"{instance.name}_{self.attr}"
        driver = getattr(instance.driver, self.attr)
        return Axis(driver, name=name, parent=instance, attr_name=self.attr, kind=Kind.hinted)


class Stage(Instrument[StageDriver]):
    """The sample stage: positioners ``x`` and ``y``, in µm."""

    x = _StageAxis(Axis, kind=Kind.hinted)
    y = _StageAxis(Axis, kind=Kind.hinted)

    @property
    def manual(self) -> bool:
        """True if a person moves it."""
        return self.driver.manual

    def retire(self) -> None:
        self.x.retire()
        self.y.retire()
        super().retire()
