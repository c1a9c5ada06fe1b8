"""The baseline: the paper's algorithm (supplement D) in plain double-precision NumPy and SciPy."""

import numpy as np
from scipy import fft, ndimage

from mbws_bluesky.optics import Optics
from mbws_bluesky.optics._wavefront import conjugate

OPTICS = Optics()
PITCH, LAYERS, TOP = 1 / 3, 180, 5.0
BOTTOM = TOP + LAYERS * PITCH


def inputs(interface, target, size):
    """The heights on the paper's grid, and the source's spherical wave below them."""
    y, x = (np.indices((size, size)) - size // 2) * PITCH
    middle = (len(interface.z) - 1) / 2
    index = [middle + (y + target[1]) / interface.pitch, middle + (x + target[0]) / interface.pitch]
    heights = ndimage.map_coordinates(interface.z.astype(float), index, order=1, mode="nearest")
    distance = np.sqrt((target[2] - BOTTOM) ** 2 + x**2 + y**2)
    # A little wider than the objective's cone, so that its edge does not ring inside the pupil.
    inside = OPTICS.n_sample * np.hypot(x, y) / distance < OPTICS.numerical_aperture + 0.05
    return heights, inside * np.exp(1j * OPTICS.k0 * OPTICS.n_sample * distance)


def k_squared(size):
    k = 2 * np.pi * fft.fftfreq(size, PITCH)
    return k**2 + k[:, None] ** 2


def wavefront_from(field, interface, target):
    """From the field at the top of the layers: back to the focal plane, and to the pupil."""
    nominal_z = interface.cone(target, OPTICS).nominal_z
    kz = np.sqrt(np.maximum((OPTICS.k0 * OPTICS.n_immersion) ** 2 - k_squared(len(field)), 0))
    t = fft.ifft2(fft.ifftshift(field)) * np.exp(1j * kz * (TOP - nominal_z))
    step = 2 * np.pi / (len(field) * PITCH)
    return conjugate(fft.fftshift(t).astype(np.complex64), step, target, nominal_z, OPTICS)


def paper_bpm(interface, target, size=1440):
    heights, field = inputs(interface, target, size)
    lateral = k_squared(size)
    for z in BOTTOM - (np.arange(LAYERS) + 0.5) * PITCH:
        n = np.where(z > heights, OPTICS.n_sample, OPTICS.n_immersion)
        kernel = np.exp(1j * np.sqrt((OPTICS.k0 * n.mean()) ** 2 - lateral + 0j) * PITCH)
        field = fft.ifft2(fft.fft2(field) * kernel) * np.exp(
            1j * OPTICS.k0 * (n - n.mean()) * PITCH
        )
    return wavefront_from(field, interface, target)
