"""One PV, tied to the driver calls behind it."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import caproto as ca
import numpy as np

from ..drivers import Limits, Pv

_TEXT_BYTES = 1024
_CHANGED = ca.SubscriptionType.DBE_VALUE | ca.SubscriptionType.DBE_LOG


class Record:
    """A PV that is read-only unless it has a ``put``.

    ``get`` asks the driver, and runs in a thread. Without it the PV holds ``value``, and then
    whatever was last put or posted. Values are Python numbers (an enum's is its index), text,
    or flat arrays of up to ``length`` elements.
    """

    def __init__(
        self,
        pv: Pv,
        value: Any = 0,
        *,
        get: Callable[[], Any] | None = None,
        put: Callable[[Any], Awaitable[None]] | None = None,
        limits: Limits = (0, 0),
        length: int = 1,
    ) -> None:
        self.pv, self._get, self._put = pv, get, put
        self.writable = put is not None
        self.channel = self._make_channel(self._encode(value), limits, length)
        access = ca.AccessRights.READ | (ca.AccessRights.WRITE if put else 0)
        self.channel.check_access = lambda hostname, username: access

    async def post(self, value: Any) -> None:
        """Hold ``value`` and tell monitors."""
        await self.channel.write(self._encode(value), verify_value=False, flags=_CHANGED)

    async def refresh(self) -> None:
        """Ask the driver. While it cannot answer, the PV is in an INVALID alarm."""
        if self._get is None:
            return
        try:
            value = await asyncio.get_running_loop().run_in_executor(None, self._get)
        except Exception:
            await self._set_alarm(ca.AlarmStatus.READ, ca.AlarmSeverity.INVALID_ALARM)
            raise
        encoded = self._encode(value)
        held = self.channel.value
        if not (np.array_equal(encoded, held) if np.ndim(encoded) else encoded == held):
            await self.post(value)
        await self._set_alarm(ca.AlarmStatus.NO_ALARM, ca.AlarmSeverity.NO_ALARM)

    async def put(self, request: ca.WriteNotifyRequest | ca.WriteRequest) -> None:
        """Carry out a client's put. The PV takes the value only if the driver did."""
        if self._put is None:
            raise ValueError(f"{self.pv.name} is read-only.")
        try:
            value = self._decode(request)
            await self._put(value)
        except Exception:
            await self._set_alarm(ca.AlarmStatus.WRITE, ca.AlarmSeverity.MAJOR_ALARM)
            raise
        await self.post(value)
        await self._set_alarm(ca.AlarmStatus.NO_ALARM, ca.AlarmSeverity.NO_ALARM)

    async def _set_alarm(self, status: ca.AlarmStatus, severity: ca.AlarmSeverity) -> None:
        if self.channel.alarm.status != status:
            await self.channel.alarm.write(status=status, severity=severity)

    def _encode(self, value: Any) -> Any:
        if self.pv.type == "enum":
            return self.pv.states[int(value)]
        if self.pv.type == "text":
            return np.frombuffer((value or "").encode()[: _TEXT_BYTES - 1] + b"\0", np.uint8)
        return value

    def _decode(self, request: ca.WriteNotifyRequest | ca.WriteRequest) -> Any:
        name, states, length = self.pv.name, self.pv.states, self.channel.max_length
        data = request.data
        if not 1 <= len(data) <= length:
            raise ValueError(
                f"{name} takes at most {length} and at least 1, not {len(data)} values."
            )
        if ca.native_type(request.data_type) == ca.ChannelType.STRING:  # as caput sends them
            words = [word.decode(errors="replace") for word in data]
            try:
                data = np.array([states.index(w) if w in states else float(w) for w in words])
            except ValueError:
                expected = " or ".join(states) or "a number"
                raise ValueError(f"{name} takes {expected}, not {words[0]!r}.") from None
        if self.pv.type != "double":
            with np.errstate(invalid="ignore"):
                whole = data.astype(np.uint8 if self.pv.type == "char" else np.int32, copy=False)
            if whole is not data and not np.array_equal(whole, data):
                kind = "bytes, 0 to 255" if self.pv.type == "char" else "a whole number"
                raise ValueError(f"{name} takes {kind}.")
            data = whole
        if states and not 0 <= data[0] < len(states):
            raise ValueError(f"{name} takes {' or '.join(states)}, not {data[0]}.")
        return data if length > 1 else data[0].item()

    def _make_channel(self, value: Any, limits: Limits, length: int) -> ca.ChannelData:
        if self.pv.type == "enum":
            return ca.ChannelEnum(value=value, enum_strings=self.pv.states)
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
