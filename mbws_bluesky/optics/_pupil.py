"""The objective's pupil as a grid of plane waves, and the focus that they make."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._compute import serial_blas
from ._cone import GRAZING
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


def wrapped_phase(phase: NDArray) -> NDArray:
    """The same phase, from −π to π."""
    return (phase + np.pi) % (2 * np.pi) - np.pi


class Pupil:
    """``size`` × ``size`` plane waves across the pupil. Its focus repeats every ``period`` µm."""

    def __init__(self, optics: Optics, size: int = 256) -> None:
        step = 2 * optics.k_max / size
        self.k = centred(size, step)
        self.period = 2 * np.pi / step
        self.kx, self.ky = np.meshgrid(self.k, self.k)
        self.inside = self.kx**2 + self.ky**2 <= optics.k_max**2
        #: kx and ky of the plane waves in the pupil, as two lists.
        self.k_inside = self.kx[self.inside], self.ky[self.inside]
        self.kz = axial(self.kx**2 + self.ky**2, optics.k0 * optics.n_immersion)

    def waves(self, positions: ArrayLike) -> NDArray[np.complex64]:
        """exp(i k x) as ``[position, k]``."""
        return phasor(np.multiply.outer(positions, self.k))

    def focus(self, field: NDArray, x: ArrayLike, y: ArrayLike) -> NDArray:
        """Σ field · exp(i(kx x + ky y)) as ``[y, x]``."""
        with serial_blas():
            return self.waves(y) @ field.astype(np.complex64, copy=False) @ self.waves(x).T


def focal_shift_ratio(optics: Optics, n: ArrayLike) -> NDArray:
    """Piezo travel per µm of depth in a medium of index ``n``.

    It is the least-squares defocus over the pupil, which balances spherical aberration: 0.988 of
    the paraxial n_immersion / n for the default optics. Light that cannot enter is left out.
    """
    n = np.asarray(n, float)[..., None]
    entering = np.minimum(optics.numerical_aperture, GRAZING * n)
    na_squared = (np.arange(32) + 0.5) / 32 * entering**2
    immersion = np.sqrt(optics.n_immersion**2 - na_squared)
    immersion -= immersion.mean(axis=-1, keepdims=True)
    return np.sum(np.sqrt(n**2 - na_squared) * immersion, -1) / np.sum(immersion**2, -1)
