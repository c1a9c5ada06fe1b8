"""A lab's own devices in three styles, each with the simulator behind it."""

import asyncio
import time
from dataclasses import fields

import numpy as np
from ophyd import Signal, StatusBase
from ophyd_async.core import AsyncStatus, SignalRW, SoftSignalBackend, StandardReadable
from ophyd_async.core import StandardReadableFormat as Format

from mbws_bluesky.drivers import Scan, read_rig
from mbws_bluesky.store import data_key


class PlainSignal:
    """Bluesky's protocols and nothing more."""

    parent = None

    def __init__(self, name, get, put=None, limits=None):
        self.name, self._get, self._put = name, get, put
        if limits:
            self.limits = limits

    def read(self):
        return {self.name: {"value": self._get(), "timestamp": time.time()}}

    def describe(self):
        return {self.name: data_key(self._get(), "plain")}

    def set(self, goal, /):
        return _done(lambda: self._put(goal))


def _done(action):
    status = StatusBase()
    try:
        action()
    except Exception as error:
        status.set_exception(error)
    else:
        status.set_finished()
    return status


class OphydSignal(Signal):
    def __init__(self, name, get, put=None, limits=None):
        super().__init__(name=name)
        self._get, self._put, self._range = get, put, limits or (0, 0)

    @property
    def limits(self):
        return self._range

    def check_value(self, value):
        low, high = self._range
        if low < high and not low <= value <= high:
            raise ValueError(f"{self.name} is outside its limits")

    def get(self, **_):
        return self._get()

    def put(self, value, **_):
        self._put(value)

    def describe(self):
        return {self.name: data_key(self._get(), "ophyd")}


class _Backend(SoftSignalBackend):
    """Like a real one, it takes time, and works only once connected and on that loop."""

    def __init__(self, get, put, limits):
        super().__init__(float)
        self._get, self._put, self._range, self._loop = get, put, limits, None

    async def connect(self, timeout):
        self._loop = asyncio.get_running_loop()

    async def _travel(self):
        assert asyncio.get_running_loop() is self._loop
        await asyncio.sleep(0)

    async def put(self, value, *_):
        await self._travel()
        self._put(value)

    async def get_value(self):
        await self._travel()
        return self._get()

    async def get_reading(self):
        return {"value": await self.get_value(), "timestamp": time.time(), "alarm_severity": 0}

    async def get_datakey(self, source):
        key = data_key(await self.get_value(), source)
        if self._range:
            key["limits"] = {"control": dict(zip(("low", "high"), self._range, strict=True))}
        return key

    def set_callback(self, callback):
        pass


class _AsyncSignal(SignalRW):
    async def read(self, cached=None):
        return await super().read(cached=False)


def async_signal(name, get, put=None, limits=None):
    return _AsyncSignal(_Backend(get, put, limits), name=name)


class AsyncDevice(StandardReadable):
    def __init__(self, name, parts):
        self._take = parts.pop("take", None)
        for key, signal in parts.items():
            setattr(self, key, signal)
            is_setting = key in vars(Scan())
            self.add_readables([signal], Format.CONFIG_SIGNAL if is_setting else Format.CHILD)
        super().__init__(name)


class AsyncImager(AsyncDevice):
    @AsyncStatus.wrap
    async def trigger(self):
        await asyncio.to_thread(self._take)


def assembled(name, parts):
    if take := parts.pop("take", None):
        parts["trigger"] = lambda: _done(take)
    return parts


def _async_device(name, parts):
    return (AsyncImager if "take" in parts else AsyncDevice)(name, parts)


STYLES = {
    "plain": (PlainSignal, assembled),
    "ophyd": (OphydSignal, assembled),
    "async": (async_signal, _async_device),
}


def own_instruments(style, rig):
    """Every instrument of a simulated rig, as ``read_rig`` takes them.

    ``style`` is a key of `STYLES`, or a pair like its values.
    """
    signal, device = STYLES.get(style, style)
    d = {name: rig.connect(name) for name in rig.instruments}
    state = vars(Scan(zoom=30.0, pixels=16)) | {"picture": np.zeros(d["camera"].shape, np.uint16)}
    state["frames"] = np.zeros((len(rig.channels), 16, 16), np.uint16)

    def scan():
        frames = d["scanner"].acquire(Scan(**{f.name: state[f.name] for f in fields(Scan)}))
        state["frames"] = frames.reshape(-1, *frames.shape[-2:])

    def setting(key):
        return lambda: state[key], lambda value: state.update({key: value})

    def axis(driver):
        return driver.position, driver.move, driver.limits

    laser, camera = d["laser"], d["camera"]
    tables = {
        "scanner": {f.name: setting(f.name) for f in fields(Scan)},
        "laser": {
            "power": (laser.power, laser.set_power, laser.power_limits),
            "shutter": (laser.shutter_open, laser.set_shutter),
        },
        "stage": {"x": axis(d["stage"].x), "y": axis(d["stage"].y)},
        "slm": {"pattern": (d["slm"].pattern, d["slm"].show)},
        "camera": {
            "exposure": (camera.exposure, camera.set_exposure),
            "image": (lambda: state["picture"],),
            "saturated": (lambda: bool(state["picture"].max() == camera.full_scale),),
        },
        **{name: {"state": (d[name].state, d[name].select)} for name in ("mirror", "holder")},
    }
    tables["scanner"]["parked"] = d["scanner"].parked, lambda _: d["scanner"].park()
    for i, (channel, name) in enumerate(rig.channels.items()):
        pmt, end = d[name], f"_{channel}" if i else ""
        tables[name] = {
            "gain": (pmt.gain, pmt.set_gain, pmt.gain_limits),
            "overloaded": (pmt.overloaded,),
        }
        tables["scanner"][f"image{end}"] = (lambda i=i: state["frames"][i],)
        tables["scanner"][f"saturated{end}"] = (
            lambda i=i: bool(state["frames"][i].max() == 65535),
        )
    parts = {
        name: {key: signal(f"{name}_{key}", *access) for key, access in table.items()}
        for name, table in tables.items()
    }
    parts["scanner"]["take"] = scan
    parts["camera"]["take"] = lambda: state.update(picture=camera.grab())
    made = {name: device(name, signals) for name, signals in parts.items()}
    return made | {"piezo": signal("piezo", *axis(d["piezo"]))}


def rig_in_style(style, path=None, **simulation):
    """A rig whose instruments are all in this style or "drivers", and the world behind them."""
    behind = read_rig(path, **simulation)
    if style == "drivers":
        return behind, behind._world
    return read_rig(path, instruments=own_instruments(style, behind)), behind._world
