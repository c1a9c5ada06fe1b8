"""How a face that lies under another medium looks, to a microscope with a flat SLM."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..optics import Interface, Optics, Pupil, axial, phasor


def sheet_response(
    points: NDArray, top: Interface, index: float, optics: Optics, defocus: NDArray, size: int
) -> tuple[NDArray, NDArray]:
    """The piezo's z, and the two-photon signal there of a thin sheet through each of ``points``.

    They lie in a medium of this ``index`` under ``top``, which is nowhere steep: each of ``size``²
    plane waves is delayed by its height where that wave crosses it. The results are ``[point,
    defocus]``, about the focus, and a focus without aberration gives 1.
    """
    pupil = Pupil(optics, size)
    kx, ky, outside = (k[pupil.inside] for k in (pupil.kx, pupil.ky, pupil.kz))
    inside = axial(kx**2 + ky**2, optics.k0 * index)
    x, y, z = points.T[:, :, None]
    height = top.z_at(x, y)
    for _ in range(2):
        height = top.z_at(x - (z - height) * kx / inside, y - (z - height) * ky / inside)
    phase = inside * (z - height) + outside * height
    curved = outside - outside.mean()
    focus = phase @ curved / (curved @ curved)
    field, signal = np.zeros((len(points), 2 * size, 2 * size), np.complex64), []
    focused = phasor(phase - np.outer(focus, outside))

    def total(waves: NDArray) -> NDArray:
        field[:, :size, :size][:, pupil.inside] = waves
        return np.square(np.square(np.abs(fft.fft2(field[: len(waves)])))).sum(axis=(1, 2))

    for offset in defocus:
        signal.append(total(focused * phasor(-outside * offset)))
    perfect = total(np.ones((1, len(kx))))
    return focus[:, None] + defocus, np.transpose(signal) / perfect
