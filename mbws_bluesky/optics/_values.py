"""The objective's optics, points, and the checks that values share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Point = tuple[float, float, float]


def require_positive(name: str, value: float) -> None:
    if not (math.isfinite(value) and value > 0):
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def require_count(name: str, value: int, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not least <= value <= most:
        raise InputError(f"{name} must be from {least} to {most}, not {value}.")


def as_point(target: Sequence[float], name: str = "A target") -> Point:
    try:
        x, y, z = (float(value) for value in target)
    except (TypeError, ValueError):
        x = y = z = math.nan
    if not math.isfinite(x + y + z):
        raise InputError(f"{name} is three finite numbers, (x, y, z) in µm, not {target!r}.")
    return x, y, z


def as_origin(origin: Sequence[float]) -> tuple[float, float]:
    try:
        return as_point((*origin, 0))[:2]
    except (TypeError, ValueError):
        raise InputError(f"origin is two finite numbers, (x, y) in µm, not {origin!r}.") from None


def as_indices(indices: Sequence[float], count: int, faces: str) -> tuple[float, ...]:
    """The ``count`` refractive indices between ``count`` + 1 faces."""
    try:
        values = tuple(float(index) for index in np.atleast_1d(indices))
    except (TypeError, ValueError):
        values = (math.nan,)
    if not all(1 <= index < 5 for index in values):
        raise InputError(f"indices must be refractive indices from 1 to 5, not {indices!r}.")
    if len(values) != count:
        raise InputError(
            f"{count + 1} {faces} need {count} indices between them, not {len(values)}. The media "
            "outside and inside are n_immersion and n_sample of the Optics."
        )
    return values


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
            raise InputError(f"wavelength is {self.wavelength:g}; give it in µm (804 nm is 0.804).")
        for name in ("n_immersion", "n_sample"):
            if not 0.99 < getattr(self, name) < 5:
                raise InputError(
                    f"{name} is {getattr(self, name):g}; give the refractive index itself, such "
                    "as 1.33 for water."
                )
        if self.numerical_aperture > 0.96 * self.n_immersion + 1e-9:
            raise InputError(
                f"numerical_aperture {self.numerical_aperture:g} is too high: the solvers need "
                f"it to be at most 0.96 times n_immersion, which is {self.n_immersion:g}."
            )

    @property
    def k0(self) -> float:
        """Vacuum wavenumber, rad/µm."""
        return 2 * math.pi / self.wavelength

    @property
    def k_max(self) -> float:
        """Radius of the pupil, rad/µm."""
        return self.k0 * self.numerical_aperture

    @property
    def resolution(self) -> float:
        """The scale of a focus across the axis, λ/NA, in µm."""
        return self.wavelength / self.numerical_aperture

    @property
    def depth_of_field(self) -> float:
        """The scale of a focus along the axis, λn/NA², in µm: about its FWHM."""
        return self.wavelength * self.n_immersion / self.numerical_aperture**2
