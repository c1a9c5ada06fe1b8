"""Any EPICS motor record as the piezo or the stage. Tested against caproto's motor record."""

import contextlib
import copy
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from types import SimpleNamespace

import ophyd
from ophyd import Component, Device, DeviceStatus, EpicsMotor, EpicsSignalRO
from ophyd.utils import DisconnectedError

from ...errors import InputError, on_error
from ...files import microns_per
from .._base import InstrumentError, Limits, check_limits, narrowed
from .network import LOOPBACK, parse_address

#: Seconds that the record's IOC may take to answer, to be found again, and to be found at first.
_REPLY_TIMEOUT, _RECONNECT_TIMEOUT, _CONNECT_TIMEOUT = 2.5, 1.5, 5.0
#: Seconds off target and at rest after which a move has failed. A record may be slow to start.
_GRACE = 1.0


def _search_at(address: str | None) -> None:
    """ophyd takes addresses from the environment alone, and by default it broadcasts."""
    if not any(name in os.environ for name in ("EPICS_CA_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST")):
        os.environ["EPICS_CA_ADDR_LIST"] = LOOPBACK
    os.environ.setdefault("EPICS_CA_AUTO_ADDR_LIST", "NO")
    if address is not None:
        entry = "{}:{}".format(*parse_address(address))
        entries = os.environ.get("EPICS_CA_ADDR_LIST", "").split()
        os.environ["EPICS_CA_ADDR_LIST"] = " ".join(dict.fromkeys([*entries, entry]))


@cache
def _caproto_layer() -> SimpleNamespace:
    """ophyd prefers pyepics, whose libca reads the address list once and then misses other IOCs."""
    preferred = ophyd.get_cl()
    try:
        ophyd.set_cl("caproto")
        return ophyd.get_cl()
    finally:
        ophyd.cl = preferred


class MotorRecord(EpicsMotor):
    """A motor record, in µm whatever length unit it uses, whose moves are checked.

    Component signals such as ``user_readback`` and ``velocity`` stay in the record's own unit.

    Parameters
    ----------
    pv
        The record's name.
    limits
        (low, high) in µm, within the record's soft limits. The record itself is not changed.
    tolerance
        A move that ends further than this from its target fails, µm.
    timeout
        A move that takes longer is stopped and fails, s.
    address
        ``"host"`` or ``"host:port"`` of the record's IOC; it is added to ``EPICS_CA_ADDR_LIST``.
        With neither, only this computer is searched.
    """

    severity = Component(EpicsSignalRO, ".SEVR", kind="omitted")
    _sig_attrs: dict[str, Component]
    _ready = False
    _allowed: Limits = (-math.inf, math.inf)
    _excused: threading.Event | None = None

    def __init__(
        self,
        *,
        pv: str,
        limits: Limits | None = None,
        tolerance: float = 0.1,
        timeout: float = 30.0,
        address: str | None = None,
        name: str,
        parent: Device | None = None,
    ) -> None:
        if not (0 < tolerance < math.inf and 0 < timeout < math.inf):
            raise InputError(f"{name}: tolerance (µm) and timeout (s) must be positive numbers.")
        _search_at(address)
        self.tolerance = tolerance
        self._superseded = threading.Event()
        self._move_lock = threading.Lock()
        super().__init__(pv, name=name, parent=parent, timeout=timeout)
        with on_error(self.destroy):
            with self._contact():
                self.wait_for_connection(all_signals=True, timeout=_CONNECT_TIMEOUT)
                self._scale()
            if limits is not None:
                self._allowed = narrowed(f"{name}: limits", limits, self.limits)
        self._ready = True

    def _instantiate_component(self, attr: str) -> object:
        component = copy.copy(self._sig_attrs[attr])  # every other EpicsMotor shares the original
        if issubclass(component.cls, ophyd.Signal):
            component.kwargs = component.kwargs | {"cl": _caproto_layer()}
            self._sig_attrs = {**self._sig_attrs, attr: component}
        return super()._instantiate_component(attr)

    @property
    def egu(self) -> str:
        return "µm"

    @property
    def precision(self) -> int:
        return max(2, (super().precision or 0) - round(math.log10(self._scale())))

    @property
    def position(self) -> float:
        return self._micrometres(self._ask(self.user_readback))

    @property
    def limits(self) -> Limits:
        """The record's soft limits, within the rig file's; infinite if neither has any."""
        with self._contact():
            low, high = (self._micrometres(limit) for limit in self._record_limits())
        if low == high == 0:
            return self._allowed
        return max(low, self._allowed[0]), min(high, self._allowed[1])

    def identify(self) -> str:
        """Ask the record what it is, without moving anything."""
        return f"motor record {self.prefix} in {self.motor_egu.get()}, at {self.position:g} µm"

    def check_value(self, pos: float) -> None:
        if not math.isfinite(pos):
            raise InputError(f"{self.name}: position must be a finite number, not {pos}.")
        check_limits(f"{self.name}: position", pos, self.limits, "µm")

    def move(
        self,
        position: float,
        wait: bool = True,
        moved_cb: Callable[..., None] | None = None,
        timeout: float | None = None,
    ) -> DeviceStatus:
        """Go to ``position``, µm. The status fails unless the motor comes to rest there."""
        self.check_value(position)
        # EpicsMotor finishes whichever move is current when a "done" monitor arrives, which may
        # be the previous move's. Here each move has its own status and asks the record itself.
        status = DeviceStatus(self, call_stop_on_failure=False, settle_time=self.settle_time)
        if moved_cb is not None:
            status.add_callback(lambda status: moved_cb(status, obj=self))
        with self._move_lock, self._contact():
            self._superseded.set()
            self._superseded = superseded = threading.Event()
            self.user_setpoint.put(self._to_record(position), wait=False, force=True)
        arguments = (status, position, timeout or self.timeout, superseded)
        threading.Thread(target=self._follow, args=arguments, daemon=True).start()
        if wait:
            try:
                status.wait()
            except KeyboardInterrupt:
                self.stop()
                raise
        return status

    def stop(self, *, success: bool = False) -> None:
        """Halt. A move under way fails, unless ``success``: a paused plan repeats it later."""
        with self._move_lock:
            if success:
                self._excused = self._superseded
            self._superseded.set()
            if self.connected:
                super().stop(success=success)

    def read(self) -> dict[str, dict[str, object]]:
        with self._contact():
            readings = super().read()
        for key, signal in self._length_signals().items():
            if key in readings:  # asked afresh, since the monitor can trail the end of a move
                readings[key] = {
                    "value": self._micrometres(self._ask(signal)),
                    "timestamp": time.time(),
                }
        return readings

    def describe(self) -> dict[str, dict[str, object]]:
        with self._contact():
            description = super().describe()
            for key in self._length_signals().keys() & description.keys():
                description[key].update(units=self.egu, precision=self.precision)
                for limit in ("lower_ctrl_limit", "upper_ctrl_limit"):
                    description[key][limit] = self._scale() * (description[key][limit] or 0)
        return description

    def set_current_position(self, pos: float) -> None:
        super().set_current_position(pos / self._scale())

    def get_lim(self, flag: float) -> float | None:
        return self.limits[flag > 0] if flag else None

    def set_lim(self, low: float, high: float) -> None:
        low, high = sorted((low, high))
        check_limits(f"{self.name}: position", self.position, (low, high), "µm")
        self.low_limit_travel.put(low / self._scale(), wait=True)
        self.high_limit_travel.put(high / self._scale(), wait=True)
        for limit in (self.low_limit_travel, self.high_limit_travel):
            self._ask(limit)  # the monitors would trail

    def close(self) -> None:
        """Disconnect. Safe to call twice."""
        self._superseded.set()
        if self._ready:
            self._ready = False
            self.destroy()

    def _follow(
        self, status: DeviceStatus, target: float, timeout: float, superseded: threading.Event
    ) -> None:
        try:
            self._await_arrival(target, timeout, superseded)
        except Exception as error:
            if superseded is self._excused:
                status.set_finished()
            else:
                status.set_exception(error)
        else:
            status.set_finished()

    def _await_arrival(self, target: float, timeout: float, superseded: threading.Event) -> None:
        start = last_moving = time.monotonic()
        while not superseded.wait(0.002 if time.monotonic() - start < 0.1 else 0.02):
            if not self._ask(self.motor_done_move):
                last_moving = time.monotonic()
            elif abs((reached := self.position) - target) <= self.tolerance:
                if self._ask(self.severity) > self.tolerated_alarm:
                    raise InstrumentError(f"{self.name}: {self.prefix} ended its move in alarm.")
                return
            elif time.monotonic() - last_moving > _GRACE:
                raise InstrumentError(
                    f"{self.name}: ended at {reached:g} µm, "
                    f"not at {target:g} ± {self.tolerance:g} µm."
                )
            if time.monotonic() - start > timeout:
                self.stop()
                raise InstrumentError(f"{self.name}: did not reach {target:g} µm in {timeout:g} s.")
        raise InstrumentError(f"{self.name}: the move to {target:g} µm was stopped or replaced.")

    def _length_signals(self) -> dict[str, EpicsSignalRO]:
        return {signal.name: signal for signal in (self.user_readback, self.user_setpoint)}

    def _set_position(self, value: float, **kwargs: object) -> None:
        if self._ready:
            super()._set_position(value * self._scale(), **kwargs)

    def _scale(self) -> float:
        """µm per unit of the record."""
        unit = self.motor_egu.get().strip()
        if (scale := microns_per(unit)) is None:
            raise InputError(
                f"{self.name}: {self.prefix}.EGU is {unit!r}. Set it to mm, um or nm, whichever "
                "the record works in."
            )
        return scale

    def _record_limits(self) -> Limits:
        return self.low_limit_travel.get(), self.high_limit_travel.get()

    def _micrometres(self, value: float) -> float:
        # Rounded, or 0.057 mm would not be 57 µm.
        return round(float(value) * self._scale(), 9)

    def _to_record(self, position: float) -> float:
        value = position / self._scale()
        for limit in self._record_limits():
            if math.isclose(value, limit):  # rounding must not push it past
                return limit
        return value

    def _ask(self, signal: EpicsSignalRO) -> float:
        with self._contact():
            return signal.get(
                use_monitor=False, timeout=_REPLY_TIMEOUT, connection_timeout=_REPLY_TIMEOUT
            )

    @contextlib.contextmanager
    def _contact(self) -> Iterator[None]:
        try:
            if self._ready and not self.connected:
                # Left alone, it may not search again for a minute.
                _caproto_layer().get_dispatcher().context.search_now()
                self.wait_for_connection(timeout=_RECONNECT_TIMEOUT)
            yield
        except (OSError, DisconnectedError) as error:
            raise InstrumentError(
                f"{self.name}: no contact with the motor record {self.prefix}. Check that its IOC "
                "runs, and that EPICS_CA_ADDR_LIST or the key `address` says where."
            ) from error


class _Axis(Component):
    """ophyd would build a component from a suffix; these have whole names, and options."""

    def create_component(self, instance: "MotorRecordStage") -> MotorRecord:
        name = f"{instance.name}_{self.attr}"
        pv, limits = instance._records[self.attr]
        return instance._motor(pv=pv, limits=limits, name=name, parent=instance)


class MotorRecordStage(Device):
    """A sample stage of two motor records, ``.x`` and ``.y``.

    ``x`` and ``y`` are the records' names. ``x_limits`` and ``y_limits`` take the place of
    ``limits`` for one axis. The other parameters are those of `MotorRecord`.
    """

    x = _Axis(MotorRecord)
    y = _Axis(MotorRecord)

    def __init__(
        self,
        *,
        x: str,
        y: str,
        limits: Limits | None = None,
        x_limits: Limits | None = None,
        y_limits: Limits | None = None,
        tolerance: float = 1.0,
        timeout: float = 60.0,
        address: str | None = None,
        name: str,
    ) -> None:
        self._records = {"x": (x, x_limits or limits), "y": (y, y_limits or limits)}
        self._motor = partial(MotorRecord, tolerance=tolerance, timeout=timeout, address=address)
        super().__init__(name=name)

    def identify(self) -> str:
        """Ask both records what they are, without moving anything."""
        return f"x: {self.x.identify()}; y: {self.y.identify()}"

    def close(self) -> None:
        """Disconnect. Safe to call twice."""
        self.x.close()
        self.y.close()
