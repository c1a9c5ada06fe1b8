"""One PV, tied to the driver calls behind it."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeAlias, TypeVar

import caproto as ca
import numpy as np
from numpy.typing import NDArray

from ..drivers import Limits
from ..drivers import epics_pvs as pvs
from ..errors import InputError

#: A number (an enum's is its index), text, or a flat array.
Value = float | str | Sequence[float] | NDArray
Put: TypeAlias = ca.WriteNotifyRequest | ca.WriteRequest
V = TypeVar("V", bound=Value)

_TEXT_BYTES = 1024
_CHANGED = ca.SubscriptionType.DBE_VALUE | ca.SubscriptionType.DBE_LOG
_SEVERITIES = ("NO_ALARM", "MINOR", "MAJOR", "INVALID")
_STATUSES = ("NO_ALARM", "READ", "WRITE")
#: EPICS Base's record type for such a PV: read-only, and writable.
_RECORD_TYPES = {"double": ("ai", "ao"), "long": ("longin", "longout"), "enum": ("mbbi", "mbbo")}


class Record:
    """A PV that is read-only unless it has a ``put``.

    ``get`` asks the driver, and runs in a thread. Without it the PV holds ``value``, and then
    whatever was last put or posted. An array has up to ``length`` elements.
    """

    def __init__(
        self,
        pv: pvs.Pv,
        value: Value = 0,
        *,
        get: Callable[[], Value] | None = None,
        put: Callable[[V], Awaitable[object]] | None = None,
        limits: Limits = (0, 0),
        length: int = 1,
    ) -> None:
        self.pv, self._get, self._limits = pv, get, limits
        self._put: Callable[..., Awaitable[object]] | None = put
        self.writable = put is not None
        self.channel = self._make_channel(self._encode(value), limits, length)
        access = ca.AccessRights.READ | (ca.AccessRights.WRITE if put else 0)
        self.channel.check_access = lambda hostname, username: access
        self.channel.string_encoding = "latin-1"  # a byte channel has none, even for its class name
        types = _RECORD_TYPES.get(pv.type) if length == 1 else None
        self.channel.reported_record_type = types[self.writable] if types else "waveform"
        self._fields: dict[str, Record] = {"VAL": self}

    def field(self, name: str) -> "Record":
        """One of the fields that display tools ask for; KeyError for any other."""
        if name not in self._fields:
            value = self._field_values()[name]
            states = {"SEVR": _SEVERITIES, "ACKS": _SEVERITIES, "STAT": _STATUSES}.get(name, ())
            if states:
                self._fields[name] = _AlarmField(
                    self, pvs.Pv(name, "enum", name, states=states), value
                )
            elif isinstance(value, str):
                self._fields[name] = Record(pvs.Pv(name, "string", name), value)
            else:
                kind = pvs.Pv(name, "double" if isinstance(value, float) else "long", name)
                self._fields[name] = Record(kind, value)
        return self._fields[name]

    def _field_values(self) -> dict[str, float | str]:
        alarm, (low, high) = self.channel.alarm, map(float, self._limits)
        return {
            "DESC": self.pv.about,
            "EGU": self.pv.unit,
            "RTYP": self.channel.reported_record_type,
            "PREC": getattr(self.channel, "precision", 0),
            "NELM": self.channel.max_length,
            **dict.fromkeys(("LOPR", "DRVL"), low),
            **dict.fromkeys(("HOPR", "DRVH"), high),
            "SEVR": alarm.severity,
            "STAT": alarm.status,
            "ACKS": alarm.severity_to_acknowledge,
        }

    async def post(self, value: Value) -> None:
        """Hold ``value`` and tell monitors."""
        await self.channel.write(self._encode(value), verify_value=False, flags=_CHANGED)

    async def refresh(self) -> None:
        """Ask the driver. While it cannot answer, or does not know, the PV is INVALID."""
        if self._get is None:
            return
        try:
            value = await asyncio.get_running_loop().run_in_executor(None, self._get)
        except Exception:
            await self._set_alarm(ca.AlarmStatus.READ, ca.AlarmSeverity.INVALID_ALARM)
            raise
        await self._post_if_changed(value)
        if isinstance(value, float) and np.isnan(value):
            await self._set_alarm(ca.AlarmStatus.READ, ca.AlarmSeverity.INVALID_ALARM)
        elif self.channel.alarm.status == ca.AlarmStatus.READ:  # a put's alarm waits for a put
            await self._set_alarm(ca.AlarmStatus.NO_ALARM, ca.AlarmSeverity.NO_ALARM)

    async def put(self, request: Put) -> None:
        """Carry out a client's put. The PV takes the value only if the driver did."""
        if self._put is None:
            raise InputError(f"{self.pv.name} is read-only.")
        if request.data_type not in ca.native_types:
            await self._acknowledge(request)
            return
        try:
            value = self._decode(request)
            await self._put(value)
        except Exception:
            await self._set_alarm(ca.AlarmStatus.WRITE, ca.AlarmSeverity.MAJOR_ALARM)
            raise
        await self.post(value)
        await self._set_alarm(ca.AlarmStatus.NO_ALARM, ca.AlarmSeverity.NO_ALARM)

    async def _acknowledge(self, request: Put) -> None:
        """Alarm handlers send these as puts, but they hold no value."""
        if request.data_type == ca.ChannelType.PUT_ACKS:
            await self._change_alarm(severity_to_acknowledge=request.metadata.value)
        elif request.data_type == ca.ChannelType.PUT_ACKT:
            await self._change_alarm(must_acknowledge_transient=request.metadata.value)
        else:
            raise InputError(f"{self.pv.name} takes a plain value, not {request.data_type.name}.")

    async def _post_if_changed(self, value: Value) -> None:
        new, held = self._encode(value), self.channel.value
        same = np.array_equal(new, held) if np.ndim(new) else str(new) == str(held)  # NaN too
        if not same:
            await self.post(value)

    async def _set_alarm(self, status: ca.AlarmStatus, severity: ca.AlarmSeverity) -> None:
        if self.channel.alarm.status != status:
            await self._change_alarm(status=status, severity=severity)

    async def _change_alarm(self, **changes: int) -> None:
        await self.channel.alarm.write(**changes)
        values = self._field_values()
        for name, field in list(self._fields.items()):
            if isinstance(field, _AlarmField):
                await field._post_if_changed(values[name])

    def _encode(self, value: Value) -> Value:
        if self.pv.type == "enum":
            return self.pv.states[int(np.asarray(value))]
        if self.pv.type == "text":
            return np.frombuffer(str(value or "").encode()[: _TEXT_BYTES - 1] + b"\0", np.uint8)
        return value

    def _decode(self, request: Put) -> Value:
        name, states, length = self.pv.name, self.pv.states, self.channel.max_length
        data = request.data
        if not 1 <= len(data) <= length:
            raise InputError(
                f"{name} takes at most {length} and at least 1, not {len(data)} values."
            )
        if request.data_type == ca.ChannelType.STRING:  # as caput sends them
            words = [word.decode(errors="replace") for word in data]
            try:
                data = np.array([states.index(w) if w in states else float(w) for w in words])
            except ValueError:
                expected = " or ".join(states) or "a number"
                raise InputError(f"{name} takes {expected}, not {words[0]!r}.") from None
        if self.pv.type == "double":
            data = data.astype(float)
        else:
            with np.errstate(invalid="ignore"):
                whole = data.astype(np.uint8 if self.pv.type == "char" else np.int32, copy=False)
            if whole is not data and not np.array_equal(whole, data):
                kind = "bytes, 0 to 255" if self.pv.type == "char" else "a whole number"
                raise InputError(f"{name} takes {kind}.")
            data = whole
        if states and not 0 <= data[0] < len(states):
            raise InputError(f"{name} takes {' or '.join(states)}, not {data[0]}.")
        return data if length > 1 else data[0].item()

    def _make_channel(self, value: Value, limits: Limits, length: int) -> ca.ChannelData:
        if self.pv.type == "enum":
            return ca.ChannelEnum(value=value, enum_strings=self.pv.states)
        if self.pv.type == "string":
            return ca.ChannelString(value=value)
        # A short backlog, or a slow viewer would make the IOC hoard a thousand frames.
        backlog = {"max_subscription_backlog": 2} if length > 1 else {}
        if self.pv.type in ("char", "text"):
            # By default caproto would cut off a pattern's trailing zeros.
            length = _TEXT_BYTES if self.pv.type == "text" else length
            return ca.ChannelByte(
                value=value, max_length=length, strip_null_terminator=False, **backlog
            )
        options = dict(
            value=value,
            max_length=length,
            units=self.pv.unit,
            lower_ctrl_limit=limits[0],
            upper_ctrl_limit=limits[1],
            lower_disp_limit=limits[0],
            upper_disp_limit=limits[1],
            **backlog,
        )
        if self.pv.type == "long":
            return ca.ChannelInteger(**options)
        return ca.ChannelDouble(precision=4, **options)


class _AlarmField(Record):
    """Asking for a readback's alarm asks the instrument."""

    def __init__(self, record: Record, pv: pvs.Pv, value: Value) -> None:
        super().__init__(pv, value)
        self._record = record

    async def refresh(self) -> None:
        with contextlib.suppress(Exception):  # the alarm is the answer
            await self._record.refresh()
