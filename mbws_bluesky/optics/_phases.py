"""Phases over the pupil, as functions of (kx, ky)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ._values import Optics
from ._zernike import zernike_sum

#: Radians, for arrays of kx and ky in rad/µm.
PhaseAt = Callable[[NDArray, NDArray], NDArray]


def added(*phases: PhaseAt) -> PhaseAt:
    """The sum of the phases. That of none is zero everywhere."""
    return lambda kx, ky: sum((phase(kx, ky) for phase in phases), np.zeros_like(kx + ky))


def zernike_phase(optics: Optics, coefficients: tuple[float, ...]) -> PhaseAt:
    """For coefficients from Noll index 1 upwards, rad rms."""
    return lambda kx, ky: zernike_sum(coefficients, kx / optics.k_max, ky / optics.k_max)


def shifting(optics: Optics, x: float, y: float, z: float = 0.0) -> PhaseAt:
    """The phase that moves the image by (x, y) µm, and the piezo's best place by z µm.

    The focus itself moves as far the other way.
    """
    squared = (optics.k0 * optics.n_immersion) ** 2

    def phase(kx: NDArray, ky: NDArray) -> NDArray:
        # kz, continued past the pupil as a parabola.
        k_squared = kx * kx + ky * ky
        inside = np.minimum(k_squared, 1.02 * optics.k_max**2)
        kz = np.sqrt(squared - inside)
        return x * kx + y * ky + z * (kz - (k_squared - inside) / (2 * kz))

    return phase
