"""The NI drivers and their rig tables, wired to the fake card."""

from types import SimpleNamespace

import numpy as np

from mbws_bluesky.drivers import Interlock, Scan
from mbws_bluesky.drivers._ni.drivers import NiLaser, NiMirror, NiPmt, NiScanner
from tests.drivers.fakes import ni
from tests.drivers.fakes.ni import LASER_KEYS, PMT_KEYS, SCANNER_KEYS

KEYS = {
    NiScanner: SCANNER_KEYS,
    NiPmt: PMT_KEYS,
    NiLaser: LASER_KEYS,
    NiMirror: {"line": ni.MIRROR, "delay": 0.0},
}
SMALL = Scan(zoom=4, offset_x=0.1, offset_y=-0.2, pixels=64, dwell=5.5)


def make(kind, **keys):
    return kind(**KEYS[kind] | keys)


def peak_acceleration(card, start):
    """V/ms², over everything that was sent to either mirror at 1 MHz."""
    paths = (np.r_[at, at, card.history(c)] for c, at in zip((ni.X, ni.Y), start, strict=True))
    return max(np.abs(np.diff(np.r_[path, path[-1]], 2)).max() for path in paths) * 1e6


TABLES = {
    "scanner": {"driver": "ni", **ni.SCANNER_KEYS},
    "pmt": {"driver": "ni", **ni.PMT_KEYS},
    "laser": {"driver": "ni", **ni.LASER_KEYS, "power_limits": [0, 30]},
    "mirror": {"driver": "ni", "line": ni.MIRROR},
}
TWO = TABLES | {
    "scanner": TABLES["scanner"]
    | {
        "signal_channel": {"red": ni.RED_SIGNAL, "green": ni.SIGNAL},
        "signal_volts": {"red": [0, 1], "green": [0, 5]},
    },
    "pmt": TABLES["pmt"] | {"channel": "green"},
    "channels": {"red": {"driver": "ni", **ni.RED_KEYS}},
}


def guarded():
    laser, pmt = make(NiLaser, power_limits=(0, 30)), make(NiPmt)
    return SimpleNamespace(laser=laser, pmt=pmt, gate=Interlock(laser, {"main": pmt}))
