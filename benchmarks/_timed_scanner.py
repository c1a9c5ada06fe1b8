"""A scanner that takes its frames' real time, and computes nothing."""

import time

import numpy as np

from mbws_bluesky.drivers import ScannerDriver


class Scanner(ScannerDriver):
    seconds = 0.0
    _noise = np.random.default_rng(0).poisson(20, (1024, 1024)).astype(np.uint16)
    _parked = True

    def identify(self):
        return "a timer"

    def _acquire(self, scan):
        self._parked, began = False, time.perf_counter()
        time.sleep(scan.pixels**2 * scan.dwell * 1e-6)
        Scanner.seconds += time.perf_counter() - began
        return self._noise[: scan.pixels, : scan.pixels].copy()

    def park(self):
        self._parked = True

    def parked(self):
        return self._parked
