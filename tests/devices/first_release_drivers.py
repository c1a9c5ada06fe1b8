"""A lab's drivers, with only the hooks of release 0.1.0. They must never need a change."""

import numpy as np

from mbws_bluesky import drivers

held = {}


class Named:
    def identify(self):
        return type(self).__name__


class Scanner(Named, drivers.ScannerDriver):
    def _acquire(self, scan):
        held["parked"] = False
        counts = held["open"] * held["power"] * held["gain"] + held["z"]
        return np.full((scan.pixels, scan.pixels), counts, np.uint16)

    def park(self):
        held["parked"] = True

    def parked(self):
        return held["parked"]

    def guards(self, pmt):
        return True


class Pmt(Named, drivers.PmtDriver):
    def gain(self):
        return held["gain"]

    def _set_gain(self, gain):
        held["gain"] = gain

    def overloaded(self):
        return False

    def reset(self):
        pass


class Laser(Named, drivers.LaserDriver):
    power_limits = (0, 30)

    def power(self):
        return held["power"]

    def _set_power(self, power):
        held["power"] = power

    def shutter_open(self):
        return held["open"]

    def set_shutter(self, is_open):
        held["open"] = is_open


class Port:
    def __init__(self, key):
        self.key = key


class Piezo(Named, drivers.AxisDriver, Port):
    limits = (0, 400)

    def __init__(self, *, calls_super: bool, key: str = "z"):
        if calls_super:
            super().__init__()
        Port.__init__(self, key)

    def position(self):
        return held.get(self.key, 0.0)

    def _start(self, target):
        held[self.key] = target

    def _moving(self):
        return False

    def _halt(self):
        pass


class Stage(Named, drivers.StageDriver):
    def __init__(self, *, calls_super: bool):
        self.x, self.y = (Piezo(calls_super=calls_super, key=key) for key in "xy")


class Slm(Named, drivers.SlmDriver):
    shape = (6, 8)

    def __init__(self, *, calls_super: bool):
        if calls_super:
            super().__init__(self.shape)

    def _show(self, pattern):
        held["pattern"] = pattern


class Camera(Named, drivers.CameraDriver):
    shape = (3, 4)

    def exposure(self):
        return held.get("exposure", 1.0)

    def _set_exposure(self, exposure):
        held["exposure"] = exposure

    def grab(self):
        return np.full(self.shape, self.exposure(), np.uint16)


class Mirror(Named, drivers.SelectorDriver):
    choices = ("out", "in")

    def state(self):
        return held.get(self.choices, self.choices[0])

    def _select(self, state):
        held[self.choices] = state


class Holder(Mirror):
    choices = ("sample", "slide")
