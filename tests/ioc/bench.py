"""An IOC on toy instruments that fail on request and write what happens to them in a journal.

Run as ``python -m tests.ioc.bench JOURNAL``. The journal outlives the IOC, as hardware would.
"""

import sys
import time
from pathlib import Path

import numpy as np

from mbws_bluesky.drivers import _base as base
from mbws_bluesky.ioc import serve

STICKY = 77.0  # the axis stops 1 µm short of here
BROKEN_GAIN = 7.0  # setting this fails in the vendor's library
BLIND_EXPOSURE = 13.0  # with this set, reading it back fails
OVERLOAD = 300.0  # power × gain that trips the PMT


def note(event):
    with Path(sys.argv[1]).open("a") as journal:
        print(event, file=journal)


def picture(rows, columns):
    """Counts that cover all 16 bits and show any transposition."""
    return (65535 - 257 * np.arange(rows * columns)).astype(np.uint16).reshape(rows, columns)


class Toy:
    timeout = 20.0

    def identify(self):
        return f"toy {type(self).__name__} (±1 µm)"

    def close(self):
        note(f"released {type(self).__name__}")


class Axis(Toy, base.AxisDriver):
    """Quick up to 100 µm; a move beyond never ends."""

    limits = (-50.0, 400.0)
    tolerance = 0.05
    _position, _busy = 0.0, False

    def position(self):
        return self._position

    def _start(self, target):
        note(f"move {target}")
        self._busy = target > 100
        self._position = min(target, 100) - (target == STICKY)

    def _moving(self):
        return self._busy

    def _halt(self):
        note("halt")
        self._busy = False


class Stage(Toy, base.StageDriver):
    def __init__(self):
        self.x, self.y = Axis(), Axis()


class Laser(Toy, base.LaserDriver):
    power_limits = (0.0, 80.0)
    _power, _open = 10.0, True  # as a killed IOC would leave it

    def power(self):
        return self._power

    def _set_power(self, power):
        self._power = power

    def shutter_open(self):
        return self._open

    def set_shutter(self, is_open):
        note("open" if is_open else "close")
        self._open = is_open


class Pmt(Toy, base.PmtDriver):
    gain_limits = (0.5, 8.0)
    _gain, tripped = 1.0, False

    def gain(self):
        return self._gain

    def _set_gain(self, gain):
        if gain == BROKEN_GAIN:
            raise KeyError("ao3")
        self._gain = gain

    def overloaded(self):
        return self.tripped

    def reset(self):
        self.tripped = False


class Scanner(Toy, base.ScannerDriver):
    zoom_limits = (1.0, 500.0)
    pixel_limits = (4, 1024)
    dwell_limits = (0.5, 900.0)
    lag_limits = (0.0, 300.0)
    full_scale = 60000
    initial_scan = base.Scan(2.0, 0.1, -0.2, 16, 1.0, True, 120.0)
    _parked = False

    def __init__(self, pmt, laser):
        self._pmt, self._laser = pmt, laser

    def _acquire(self, scan):
        note(scan)
        self._parked = False
        time.sleep(max(0, 1e-6 * (scan.dwell - 4) * scan.pixels**2))
        light = self._laser.shutter_open() * self._laser.power()
        self._pmt.tripped |= light * self._pmt.gain() >= OVERLOAD
        return picture(scan.pixels, scan.pixels)

    def park(self):
        note("park")
        self._parked = True

    def parked(self):
        return self._parked


class Slm(Toy, base.SlmDriver):
    def _show(self, pattern):
        pass


class QuietSlm(base.SlmDriver):
    """For a rig file, where there is no journal."""

    def identify(self):
        return "toy SLM"

    def _show(self, pattern):
        pass


class Camera(Toy, base.CameraDriver):
    shape = (30, 40)
    exposure_limits = (0.1, 50.0)
    full_scale = 1023
    _exposure = 5.0

    def exposure(self):
        if self._exposure == BLIND_EXPOSURE:
            raise base.InstrumentError("the camera is unplugged.")
        return self._exposure

    def _set_exposure(self, exposure):
        self._exposure = exposure

    def grab(self):
        return picture(*self.shape)


class Selector(Toy, base.SelectorDriver):
    def __init__(self, choices, manual):
        self.choices, self.manual, self._state = choices, manual, choices[0]

    def state(self):
        return self._state

    def _select(self, state):
        self._state = state


class Bench:
    def __init__(self):
        pmt, laser = Pmt(), Laser()
        self.drivers = {
            "scanner": Scanner(pmt, laser),
            "pmt": pmt,
            "laser": laser,
            "piezo": Axis(),
            "stage": Stage(),
            "slm": Slm((1152, 1920)),
            "camera": Camera(),
            "mirror": Selector(base.MIRROR_CHOICES, manual=False),
            "holder": Selector(base.HOLDER_CHOICES, manual=True),
        }

    def connect(self, name):
        return self.drivers[name]


if __name__ == "__main__":
    serve(Bench())
