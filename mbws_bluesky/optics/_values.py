"""The objective's optics, points, and the checks that values share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Point = tuple[float, float, float]


def require_positive(name: str, value: float) -> None:
    if not (math.isfinite(value) and value > 0):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")


def as_point(target: Sequence[float], name: str = "A target") -> Point:
    try:
        x, y, z = (float(value) for value in target)
    except (TypeError, ValueError):
        x = y = z = math.nan
    if not math.isfinite(x + y + z):
        raise ValueError(f"{name} is three finite numbers, (x, y, z) in µm, not {target!r}.")
    return x, y, z


def as_origin(origin: Sequence[float]) -> tuple[float, float]:
    try:
        return as_point((*origin, 0))[:2]
    except (TypeError, ValueError):
        raise ValueError(f"origin is two finite numbers, (x, y) in µm, not {origin!r}.") from None


def describe(target: Point) -> str:
    return "({:g}, {:g}, {:g})".format(*target)


def centred(size: int, pitch: float) -> NDArray[np.float64]:
    """Coordinates of an axis whose centre lies on the optical axis."""
    return (np.arange(size, dtype=float) - (size - 1) / 2) * pitch


@dataclass(frozen=True)
class Optics:
    """The vacuum wavelength (µm), the objective's NA and the two refractive indices."""

    wavelength: float = 0.804
    numerical_aperture: float = 0.8
    n_immersion: float = 1.33
    n_sample: float = 1.41

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require_positive(name, value)
        if not 0.1 <= self.wavelength <= 20:
            raise ValueError(f"wavelength is {self.wavelength:g}; give it in µm (804 nm is 0.804).")
        if self.numerical_aperture > 0.9 * min(self.n_immersion, self.n_sample):
            raise ValueError(
                f"numerical_aperture {self.numerical_aperture:g} is too high: the solvers need "
                "it to be at most 0.9 times the lower of n_immersion and n_sample."
            )

    @property
    def k0(self) -> float:
        """Vacuum wavenumber, rad/µm."""
        return 2 * math.pi / self.wavelength

    @property
    def k_max(self) -> float:
        """Radius of the pupil, rad/µm."""
        return self.k0 * self.numerical_aperture
