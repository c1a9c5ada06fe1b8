"""Drivers for an IOC's rig file whose frames are not uint16."""

import numpy as np

from mbws_bluesky.drivers import Scan, ScannerDriver
from mbws_bluesky.drivers._simulated import SimulatedCamera

FRAMES = [
    np.array([[-3, -32768], [32767, 0]], np.int16),
    np.array([[0, 1], [40000, 65535]], np.uint16),
    np.array([[-3, 70000], [2**31 - 1, 0]], np.int32),
    np.array([[0, 70000], [2**31 - 1, 1]], np.uint32),
    np.array([[0, 1], [128, 255]], np.uint8),
    np.array([[-0.25, 0.7], [1e6, 0]], np.float32),
    np.array([[0, 1], [2**32 - 1, 0]], np.uint32),
    np.array([[0, 1], [np.nan, 0]]),
]


class Scanner(ScannerDriver):
    """The lag chooses the frame."""

    initial_scan = Scan(pixels=2)

    def identify(self):
        return "a digitiser of many types"

    def _acquire(self, scan):
        return FRAMES[int(scan.lag)]

    def park(self):
        pass

    def parked(self):
        return True


class Camera(SimulatedCamera):
    shape = (2, 2)

    def grab(self):
        return FRAMES[0]
