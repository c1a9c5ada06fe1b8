"""Zernike polynomials in Noll's order, each 1 rad rms over the unit disc."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import eval_jacobi

#: Its Noll index.
DEFOCUS = 4


def noll_orders(index: int) -> tuple[int, int]:
    """Radial order n and azimuthal order m (negative for a sine) of a Noll index."""
    n = (math.isqrt(8 * index - 7) - 1) // 2
    place = index - n * (n + 1) // 2
    m = 2 * (place // 2) if n % 2 == 0 else 2 * ((place - 1) // 2) + 1
    return n, m if index % 2 == 0 else -m


def zernike(index: int, x: NDArray, y: NDArray) -> NDArray:
    n, m = noll_orders(index)
    radial = eval_jacobi((n - abs(m)) // 2, 0, abs(m), 2 * (x**2 + y**2) - 1)
    angular = (x + 1j * y) ** abs(m)
    return math.sqrt((2 if m else 1) * (n + 1)) * radial * (angular.imag if m < 0 else angular.real)


def zernike_sum(coefficients: Sequence[float], x: NDArray, y: NDArray) -> NDArray:
    """The phase for coefficients from Noll index 1 upwards."""
    total = np.zeros(np.broadcast(x, y).shape)
    for index, coefficient in enumerate(coefficients, start=1):
        if coefficient:
            total += coefficient * zernike(index, x, y)
    return total
