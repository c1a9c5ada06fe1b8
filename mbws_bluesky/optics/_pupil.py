"""The objective's pupil as a grid of plane waves, and the focus that they make."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._compute import serial_blas
from ._values import Optics, centred


def axial(k_squared: ArrayLike, wavenumber: float) -> NDArray:
    """kz of the plane waves with this kx² + ky²; zero for evanescent ones."""
    return np.sqrt(np.maximum(wavenumber**2 - np.asarray(k_squared), 0))


def phasor(phase: ArrayLike) -> NDArray[np.complex64]:
    """exp(i·phase) in single precision, several times faster than ``np.exp``."""
    angle = np.asarray(phase, np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


class Pupil:
    """``size`` × ``size`` plane waves across the pupil. Its focus repeats every ``period`` µm."""

    def __init__(self, optics: Optics, size: int = 256) -> None:
        step = 2 * optics.k_max / size
        self.k = centred(size, step)
        self.period = 2 * np.pi / step
        self.kx, self.ky = np.meshgrid(self.k, self.k)
        self.inside = self.kx**2 + self.ky**2 <= optics.k_max**2
        self.kz = axial(self.kx**2 + self.ky**2, optics.k0 * optics.n_immersion)

    def waves(self, positions: ArrayLike) -> NDArray[np.complex64]:
        """exp(i k x) as ``[position, k]``."""
        return phasor(np.multiply.outer(positions, self.k))

    def focus(self, field: NDArray, x: ArrayLike, y: ArrayLike) -> NDArray:
        """Σ field · exp(i(kx x + ky y)) as ``[y, x]``."""
        with serial_blas():
            return self.waves(y) @ field.astype(np.complex64, copy=False) @ self.waves(x).T


def solver_aperture(optics: Optics) -> tuple[float, float]:
    """The |k| up to which a solver's source is whole, and the |k| at which it has faded out.

    The surface bends rays from beyond the pupil into it, by about the index step times the slope.
    """
    margin = max(0.15, 1.9 * abs(optics.n_sample - optics.n_immersion))
    edge = min(optics.numerical_aperture + margin, 0.97 * min(optics.n_sample, optics.n_immersion))
    return optics.k0 * (optics.numerical_aperture + edge) / 2, optics.k0 * edge


def source_taper(k_squared: NDArray, optics: Optics) -> NDArray:
    whole, edge = solver_aperture(optics)
    fade = np.clip((edge - np.sqrt(k_squared)) / (edge - whole), 0, 1)
    return (fade * fade * (3 - 2 * fade)).astype(np.float32)


def focal_shift_ratio(optics: Optics, n: ArrayLike) -> NDArray:
    """Piezo travel per µm of depth in a medium of index ``n``.

    It is the least-squares defocus over the pupil, which balances spherical aberration: 0.988 of
    the paraxial n_immersion / n for the default optics.
    """
    na_squared = (np.arange(32) + 0.5) / 32 * optics.numerical_aperture**2
    immersion = np.sqrt(optics.n_immersion**2 - na_squared)
    immersion -= immersion.mean()
    medium = np.sqrt(np.maximum(np.square(n)[..., None] - na_squared, 0))
    return medium @ immersion / (immersion @ immersion)
