"""A microscope whose limits a test can set, and whose moves it can watch."""

import numbers
import warnings
from contextlib import suppress

from bluesky.plan_stubs import mv

from mbws_bluesky.drivers import read_rig
from mbws_bluesky.optics import Calibration
from mbws_bluesky.startup import Session
from tests.devices.limited import KINDS, Limited
from tests.devices.own import assembled, own_instruments


class EnoughError(Exception):
    pass


class Unlimited(Limited):
    def set(self, value):
        """It takes a keyword, which spares Bluesky's tracing from making a list of each pattern."""
        return super().set(value)


class Lab(Session):
    """A simulated microscope whose settings are all devices of one kind."""

    def __init__(self, store, kind, **simulation):
        self.settings, behind = {}, read_rig(**simulation)
        scanner, camera = behind.connect("scanner"), behind.connect("camera")
        unstated = {
            "scanner_zoom": scanner.zoom_limits,
            "scanner_pixels": scanner.pixel_limits,
            "scanner_dwell": scanner.dwell_limits,
            "camera_exposure": camera.exposure_limits,
        }

        def signal(name, get, put=None, limits=None):
            if not (put and is_number(get())):
                return Unlimited(name, get, put)
            self.settings[name] = KINDS[kind](name, get, put, limits or unstated.get(name))
            return self.settings[name]

        instruments = own_instruments((signal, assembled), behind)
        super().__init__(store, read_rig(instruments=instruments), progress=False)
        self.world, truth = behind._world, behind._simulation
        self.widest = {name: setting.stated for name, setting in self.settings.items()}
        self.calibration = Calibration(truth.M, truth.M @ truth.C.T, truth.beam_center)
        self.truth, self.optics, self.moves = truth, self.microscope.optics, []

    def reset(self, survey=None):
        for name, setting in self.settings.items():
            setting.state(*self.widest[name])
        self.RE(mv(*(part for name in START for part in (self.settings[name], START[name]))))
        microscope = self.microscope
        microscope.calibration, microscope.survey = self.calibration, survey
        microscope.optics = self.optics

    def run(self, plan, most=None):
        """Note each setting's moves in ``moves``, and stop the plan after the ``most``."""
        self.moves = []

        def watched():
            resume, answer = plan.send, None
            with suppress(StopIteration, EnoughError):
                while True:
                    msg = resume(answer)
                    if msg.command == "set" and any(msg.obj is s for s in self.settings.values()):
                        self.moves.append((msg.obj.name, msg.args[0]))
                        if len(self.moves) == most:
                            resume, answer = plan.throw, EnoughError()
                            continue
                    try:
                        resume, answer = plan.send, (yield msg)
                    except Exception as error:
                        resume, answer = plan.throw, error

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of poor data, which is no matter here
            self.RE(watched())

    def limit(self, **limits):
        for name, (low, high) in limits.items():
            self.settings[name].state(low, high)

    def trespasses(self):
        return [move for move in self.moves if beyond(move[1], *self.settings[move[0]].stated)]

    def values(self, name):
        return [value for moved, value in self.moves if moved == name]


def beyond(value, low, high):
    return (low is not None and value < low) or (high is not None and value > high)


def is_number(value):
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


START = {
    "piezo": 35.0,
    "stage_x": 0.0,
    "stage_y": 0.0,
    "laser_power": 20.0,
    "pmt_gain": 1.0,
    "scanner_zoom": 30.0,
    "scanner_pixels": 48,
    "scanner_dwell": 4.0,
    "scanner_offset_x": 0.0,
    "scanner_offset_y": 0.0,
    "scanner_lag": 0.0,
    "camera_exposure": 30.0,  # which saturates
}
