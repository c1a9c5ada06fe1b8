"""OpenWFS's own searches, on the beads of feedback.py."""

import astropy.units as u
import numpy as np
from openwfs import Detector, PhaseSLM
from openwfs.algorithms import DualReference, FourierDualReference
from scipy.linalg import hadamard

from tests.feedback.beads import SIZE


class Slm(PhaseSLM):
    def set_phases(self, values, update=True):
        self.phases = np.array(values)

    def update(self):
        pass


class Pmt(Detector):
    def __init__(self, bead, slm):
        times = {"duration": 0 * u.ms, "latency": 0 * u.ms}
        super().__init__(data_shape=(), pixel_size=None, multi_threaded=False, **times)
        self._bead, self._slm = bead, slm

    def _fetch(self):
        return np.asarray(self._bead(self._slm.phases[None])[0], float)


def _best_phase(search):
    return -np.angle(search.execute().t.reshape(SIZE, SIZE))


def openwfs_fourier(bead):
    """37 waves on each half, in 13 steps and 2 passes: 1,924 readings. That did best of four."""
    slm = Slm()
    settings = {"slm_shape": (SIZE, SIZE), "k_radius": 4.5, "phase_steps": 13, "iterations": 4}
    return _best_phase(FourierDualReference(feedback=Pmt(bead, slm), slm=slm, **settings))


def openwfs_hadamard(bead):
    """16 × 16 segments, in 8 steps: 2,048 readings."""
    slm, signs = Slm(), hadamard(128).reshape(128, 16, 8) < 0
    modes = np.pi * np.tile(signs.repeat(SIZE // 16, axis=1).repeat(SIZE // 16, axis=2), 2)
    right = np.indices((SIZE, SIZE))[1] >= SIZE // 2
    settings = {"phase_patterns": (modes, modes), "group_mask": right, "phase_steps": 8}
    return _best_phase(DualReference(feedback=Pmt(bead, slm), slm=slm, **settings))
