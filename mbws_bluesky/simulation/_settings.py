"""The virtual microscope's secrets: the `[simulation]` table of a rig file."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray


def rotation(degrees: float) -> NDArray:
    c, s = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[c, -s], [s, c]])


@dataclass(frozen=True)
class Simulation:
    """Defaults are the paper's instrument. docs/simulator.md explains each key."""

    seed: int = 0
    sample: Literal["paper", "rough", "flat"] = "paper"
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

    def __post_init__(self) -> None:
        if self.seed < 0:
            raise ValueError(f"seed must be 0 or more, not {self.seed}.")
        if 0 in (*self.scanner_pitch, *self.slm_scale) or self.slm_gamma <= 0:
            raise ValueError("scanner_pitch, slm_scale and slm_gamma must not be zero.")

    @property
    def M(self) -> NDArray:
        (across, down), shear = self.scanner_pitch, self.scanner_shear
        return np.linalg.inv(rotation(self.scanner_rotation) @ [[across, shear], [0, down]])

    @property
    def C(self) -> NDArray:
        sheared = np.array([[1, self.slm_shear], [0, 1]]) * self.slm_scale
        return rotation(self.slm_rotation) @ sheared / (2 * np.pi)
