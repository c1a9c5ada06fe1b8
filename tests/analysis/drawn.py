"""Small pictures with a known lag or a known shift."""

import numpy as np
from scipy.special import expit


def scanned_grid(size, shift):
    y, x = np.mgrid[:size, :size].astype(float)
    return y, x - np.where(y % 2, shift / 2, -shift / 2)


def survey(shift, size=64):
    y, x = scanned_grid(size, shift)
    height = 2 * np.sin(x / 3 + y / 5) + 2 * np.cos(x / 4.3 - y / 7) + 0.03 * x
    return 40 * expit((height - np.arange(-10, 10)[:, None, None]) / 0.6)


BEADS = np.random.default_rng(0).uniform(-60, 190, (150, 2))
MOVES = np.array([(0, 0), (8, 0), (0, 8), (-8, 5)])


def beads_moved_by(shift, size=128):
    x, y = (np.exp(-((np.arange(size) - (BEADS + shift)[:, [i]]) ** 2) / 4) for i in (0, 1))
    return 50 + 1000 * y.T @ x
