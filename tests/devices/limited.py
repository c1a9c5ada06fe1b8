"""A device for each way of stating limits. None but the motor holds itself to them."""

import asyncio
import math
from unittest import mock

from ophyd_async.core import callback_on_mock_put, set_mock_value, soft_signal_rw
from ophyd_async.epics import motor

from tests.devices.own import PlainSignal


class Limited(PlainSignal):
    """``stated`` is (low, high), of which either may be None. A test may change it at any time."""

    def __init__(self, name, get, put=None, limits=None):
        super().__init__(name, get, put)
        self.state(*(limits or (None, None)))

    def state(self, low, high):
        self.stated = low, high


class Attribute(Limited):
    @property
    def limits(self):
        return self.stated


class LowAndHigh(Limited):
    low_limit = property(lambda self: self.stated[0])
    high_limit = property(lambda self: self.stated[1])


class Described(Limited):
    def keys(self, low, high):
        return {"limits": {"control": {"low": low, "high": high}}}

    def describe(self):
        return {self.name: super().describe()[self.name] | self.keys(*self.stated)}


class DescribedAsOphydDoes(Described):
    def keys(self, low, high):
        keys = {"lower_ctrl_limit": low, "upper_ctrl_limit": high}
        return {key: limit for key, limit in keys.items() if limit is not None}


class DescribedAsync(Described):
    async def describe(self):
        await asyncio.sleep(0)
        return super().describe()


class Checking(Limited):
    def check_value(self, value):
        low, high = self.stated
        if (low is not None and value < low) or (high is not None and value > high):
            raise RuntimeError("beyond the end of travel")


class CheckingAsync(Checking):
    async def check_value(self, value):
        await asyncio.sleep(0)
        super().check_value(value)


class MotorRecord(motor.Motor):
    """Ophyd-async's motor as a mock, in front of a simulated axis."""

    def __init__(self, name, get, put, limits):
        def soft(datatype, *_, **__):  # so that no Channel Access library is needed
            return soft_signal_rw(datatype)

        makers = dict.fromkeys(["epics_signal_r", "epics_signal_rw", "epics_signal_w"], soft)
        with mock.patch.multiple(motor, **makers):
            super().__init__("MOCK:", name=name)
        self._behind = get, put, limits

    async def connect(self, *_, **__):
        await super().connect(mock=True)
        get, put, limits = self._behind

        def arrive(value, **_):
            put(value)
            set_mock_value(self.user_readback, get())

        set_mock_value(self.user_readback, get())
        callback_on_mock_put(self.user_setpoint, arrive)
        self.state(*limits)

    def state(self, low, high):
        self.stated = low, high
        set_mock_value(self.low_limit_travel, -math.inf if low is None else low)
        set_mock_value(self.high_limit_travel, math.inf if high is None else high)


def motor_or_async(name, get, put=None, limits=None):
    kind = MotorRecord if name in ("piezo", "stage_x", "stage_y") else DescribedAsync
    return kind(name, get, put, limits)


KINDS = {
    "limits": Attribute,
    "low_limit": LowAndHigh,
    "description": Described,
    "async description": DescribedAsync,
    "ctrl_limit": DescribedAsOphydDoes,
    "check_value": Checking,
    "async check_value": CheckingAsync,
    "motor": motor_or_async,
}
