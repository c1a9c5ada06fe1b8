"""The virtual microscope's secrets: the `[simulation]` table of a rig file."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ._sample import PRESETS

_RANGES = {
    "slm_span": (0, 8),
    "slm_crosstalk": (0, 5),
    "slm_unmodulated": (0, 1),
    "distortion": (-0.05, 0.1),
    "field_curvature": (-50, 50),
    "index_error": (-0.3, 0.3),
    "laser_noise": (0, 1),
    **dict.fromkeys(["slm_settling", "bleaching", "read_noise", "stray_light"], (0, 1e6)),
}


def rotation(degrees: float) -> NDArray:
    c, s = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[c, -s], [s, c]])


def random_faults(seed: int) -> dict[str, object]:
    """Keys for the ordinary faults of a real microscope, each of a size that does harm."""
    rng = np.random.default_rng([seed, 4])

    def either_way(low: float, high: float) -> float:
        return float(rng.choice([-1, 1]) * rng.uniform(low, high))

    def vector(low: float, high: float, spread: NDArray) -> tuple[float, ...]:
        direction = rng.standard_normal(len(spread)) * spread
        return tuple((rng.uniform(low, high) * direction / np.linalg.norm(direction)).tolist())

    # From Noll 5 to 22, with the higher orders weaker.
    orders = np.repeat([0, 1, 0.4, 0.15], [4, 7, 4, 7])
    return {
        "slm_sign": int(rng.choice([-1, 1])),
        "slm_span": rng.uniform(*((1.6, 1.8) if rng.random() < 0.3 else (2.4, 3.0))),
        "slm_gamma": math.exp(either_way(0.2, 0.35)),
        "slm_crosstalk": rng.uniform(0.5, 1.0),
        "slm_unmodulated": rng.uniform(0.05, 0.15),
        "pupil_offset": vector(22, 35, np.array([1, 0.5])),
        "distortion": either_way(0.03, 0.04),
        "field_curvature": either_way(8, 10),
        "aberration": vector(0.6, 0.8, orders),
        "index_error": either_way(0.025, 0.03),
        "drift": vector(0.2, 0.5, np.ones(3)),
        "bleaching": rng.uniform(0.3, 1.0),
    }


@dataclass(frozen=True)
class Simulation:
    """Defaults are the paper's instrument. docs/explanation/simulator.md explains each key."""

    seed: int = 0
    sample: Literal["paper", "rough", "flat", "window", "skull", "tube", "spheroid"] = "paper"
    solver: Literal["surface", "wpm", "bpm"] = "surface"
    noise: bool = True
    realtime: bool = False
    mounted: Literal["sample", "slide"] = "sample"
    slide: Literal["beads", "blank"] = "beads"
    scanner_rotation: float = 0.0
    scanner_shear: float = -0.005
    scanner_pitch: tuple[float, float] = (-1.529, -1.499)
    scanner_lag: float = 0.0
    slm_rotation: float = 0.0
    slm_shear: float = 0.0
    slm_scale: tuple[float, float] = (542.0, -563.0)
    beam_center: tuple[float, float] = (981.3, 570.4)
    slm_gamma: float = 1.03
    aberration: tuple[float, ...] = ()
    imperfect: bool = False
    slm_sign: Literal[1, -1] = 1
    slm_span: float = 2.0
    slm_crosstalk: float = 0.0
    slm_unmodulated: float = 0.0
    slm_settling: float = 0.0
    pupil_offset: tuple[float, float] = (0.0, 0.0)
    distortion: float = 0.0
    field_curvature: float = 0.0
    index_error: float = 0.0
    drift: tuple[float, float, float] = (0.0, 0.0, 0.0)
    bleaching: float = 0.0
    laser_noise: float = 0.0
    read_noise: float = 12.0
    stray_light: float = 0.0125
    specimen: Literal["beads", "cells"] = "beads"

    def __post_init__(self) -> None:
        if self.seed < 0:
            raise InputError(f"seed must be 0 or more, not {self.seed}.")
        if 0 in (*self.scanner_pitch, *self.slm_scale) or self.slm_gamma <= 0:
            raise InputError("scanner_pitch, slm_scale and slm_gamma must not be zero.")
        if self.solver == "bpm" and self.sample not in PRESETS:
            raise InputError(f"solver 'bpm' cannot solve the sample {self.sample!r}: use 'wpm'.")
        for name, (low, high) in _RANGES.items():
            if not low <= (value := getattr(self, name)) <= high:
                raise InputError(f"{name} must be from {low:g} to {high:g}, not {value:g}.")
        if self.imperfect:
            for name, drawn in random_faults(self.seed).items():
                if getattr(self, name) == getattr(Simulation, name):
                    object.__setattr__(self, name, drawn)

    @property
    def pupil_center(self) -> tuple[float, float]:
        column, row = np.add(self.beam_center, self.pupil_offset).tolist()
        return column, row

    @property
    def M(self) -> NDArray:
        (across, down), shear = self.scanner_pitch, self.scanner_shear
        return np.linalg.inv(rotation(self.scanner_rotation) @ [[across, shear], [0, down]])

    @property
    def C(self) -> NDArray:
        sheared = np.array([[1, self.slm_shear], [0, 1]]) * self.slm_scale
        return rotation(self.slm_rotation) @ sheared / (2 * np.pi)
