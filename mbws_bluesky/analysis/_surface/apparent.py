"""Where a point that lies under a refracting face appears in a stack."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...optics import Optics

#: A face's z at (x, y).
Heights = Callable[[NDArray, NDArray], NDArray]

_RINGS, _SPOKES = 4, 12
# Slopes are taken over twice this many µm: finer detail diffracts light, and steers none.
_SPAN = 1.5


def _pupil(optics: Optics) -> tuple[NDArray, NDArray]:
    """Rays as n·(direction), ``[3, ray]``, and the share of the pupil that each stands for."""
    nodes, weights = np.polynomial.legendre.leggauss(_RINGS)
    turns = (np.arange(_SPOKES) + np.arange(_RINGS)[:, None] / 2) / _SPOKES
    radii = optics.numerical_aperture * np.sqrt((nodes[:, None] + 1) / 2)
    across = (radii * np.exp(2j * np.pi * turns)).ravel()
    down = np.sqrt(optics.n_immersion**2 - np.abs(across) ** 2)
    return np.array([across.real, across.imag, down]), np.repeat(weights, _SPOKES)


def apparent(points: NDArray, face: Heights, index: float, optics: Optics) -> NDArray:
    """The (x, y, z) at which the microscope, with a flat SLM, focuses best on each of ``points``.

    They lie in a medium of this ``index``, under ``face``. The place is the one whose spherical
    wave fits the rays' optical paths best, by least squares over the pupil.
    """
    rays, weights = _pupil(optics)
    x, y, z = points.T[:, :, None]
    hit_x, hit_y = x + 0 * weights, y + 0 * weights
    # Where each ray must cross. By Fermat's principle a small miss hardly changes its path.
    for _ in range(5):
        height = face(hit_x, hit_y)
        tilt_x = (face(hit_x + _SPAN, hit_y) - face(hit_x - _SPAN, hit_y)) / (2 * _SPAN)
        tilt_y = (face(hit_x, hit_y + _SPAN) - face(hit_x, hit_y - _SPAN)) / (2 * _SPAN)
        secant = np.sqrt(1 + tilt_x**2 + tilt_y**2)
        inwards = (rays[2] - rays[0] * tilt_x - rays[1] * tilt_y) / secant
        refracted = np.sqrt(np.maximum(index**2 - optics.n_immersion**2 + inwards**2, 0.01))
        kick = (refracted - inwards) / secant
        run = (z - height) / (rays[2] + kick)
        hit_x = hit_x + 0.85 * (x - run * (rays[0] - kick * tilt_x) - hit_x)
        hit_y = hit_y + 0.85 * (y - run * (rays[1] - kick * tilt_y) - hit_y)
    height = face(hit_x, hit_y)
    inside = np.sqrt((x - hit_x) ** 2 + (y - hit_y) ** 2 + (z - height) ** 2)
    path = rays[0] * hit_x + rays[1] * hit_y + rays[2] * height + index * inside
    root = np.sqrt(weights)
    terms = np.vstack([rays, np.ones(len(weights))]) * root
    return ((path * root) @ np.linalg.pinv(terms))[:, :3]
