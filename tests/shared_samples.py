"""Simulated microscopes that look at the same sample share what has been solved of it.

Drawing a sample and solving its beads depends on no measurement, and most tests use the same few.
Every microscope keeps its own instruments, faults and noise.
"""

from dataclasses import replace
from functools import lru_cache

import pytest

from mbws_bluesky.simulation import Simulation, _microscope
from mbws_bluesky.simulation._fluorescence import Fluorescence

#: Settings that act on the light before it reaches the sample, or after it has left.
ELSEWHERE = (
    "aberration",
    "laser_noise",
    "noise",
    "pupil_offset",
    "read_noise",
    "realtime",
    "slm_scale",
    "slm_settling",
    "slm_sign",
    "slm_span",
    "slm_unmodulated",
    "stray_light",
)
USUAL = {name: getattr(Simulation(), name) for name in ELSEWHERE}

_solved = lru_cache(maxsize=6)(Fluorescence)


def _shared(settings, optics):
    if settings.bleaching or settings.imperfect:  # its beads remember the light that they have had
        return Fluorescence(settings, optics)
    return _solved(replace(settings, **USUAL), optics)


def pytest_configure():
    _microscope.Fluorescence = _shared


@pytest.fixture
def unshared_samples(monkeypatch):
    """For a test that two microscopes come to the same result, each by itself."""
    monkeypatch.setattr(_microscope, "Fluorescence", Fluorescence)
