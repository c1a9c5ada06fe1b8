"""What the model expects of a correction, before any light is spent."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ._models.model import Model
from ._phases import PhaseAt
from ._pupil import Pupil, phasor
from ._solve import DEFAULT_OPTICS, choose_method, compute_wavefront, solve
from ._values import Optics, centred
from ._wavefront import Wavefront, require_order

_DISTANCES = 2.0 * 1.5 ** np.arange(11)


@dataclass(frozen=True, eq=False)
class Prediction:
    """The focus at one target, for a uniformly filled pupil, a perfect objective and model.

    Attributes
    ----------
    gain
        A point bead's peak signal with the correction, over its peak without
        (wherever that is brightest, within ±8 µm in z). On a real microscope it is the gain over
        the system correction alone, not over a flat SLM.
    signal
        The corrected peak over that of a focus in pure immersion medium, without attenuation.
    lateral_fwhm, axial_fwhm
        Of the corrected focus, as the excitation sees it, µm. The axial one is piezo travel.
    corrected, uncorrected
        The bead's images, ``[y, x]``, each in its brightest plane, on the scale of ``signal``.
    pitch
        µm per pixel of those images.
    """

    gain: float
    signal: float
    lateral_fwhm: float
    axial_fwhm: float
    corrected: NDArray = field(repr=False)
    uncorrected: NDArray = field(repr=False)
    pitch: float


def _image(pupil: Pupil, wave: NDArray, axis: NDArray, order: int) -> NDArray:
    """The image of a point as the galvos scan ``axis`` about it."""
    field = pupil.focus(wave * pupil.inside, -axis, -axis) / pupil.inside.sum()
    return np.abs(field) ** (2 * order)


def _centred_on_focus(wavefront: Wavefront, pupil: Pupil, t: NDArray, reach: float) -> NDArray:
    """t(k) without the tilt by which the sample moves the focus, if it moves over ``reach``."""
    kx, ky, step = pupil.kx[::4, ::4], pupil.ky[::4, ::4], 1e-3
    phase, weights = wavefront.phase_at(kx, ky), (abs(t) ** 2 * pupil.inside)[::4, ::4]
    rises = (wavefront.phase_at(kx + dx, ky + dy) - phase for dx, dy in ((step, 0), (0, step)))
    x, y = (np.average(np.angle(phasor(rise)), weights=weights) / step for rise in rises)
    return t * phasor(x * pupil.kx + y * pupil.ky) if np.hypot(x, y) > reach else t


def _fwhm(weights: NDArray, k: NDArray, reach: float, order: int) -> float:
    steps = np.linspace(0, reach, 120)
    profile = np.abs(phasor(np.outer(steps, k)) @ weights / weights.sum()) ** (2 * order)
    below = int(np.argmax(profile < profile[0] / 2))
    return 2 * float(
        np.interp(profile[0] / 2, profile[[below, below - 1]], steps[[below, below - 1]])
    )


def predict_focus(
    interface: Model,
    target: Sequence[float],
    optics: Optics = DEFAULT_OPTICS,
    method: str | None = None,
    *,
    order: int = 2,
) -> Prediction:
    """Predict the gain and the focus at a target.

    ``order`` is 2 for two-photon excitation and 3 for three-photon. The other arguments are
    `compute_wavefront`'s.
    """
    require_order(order)
    wavefront = compute_wavefront(interface, target, optics, method)
    pupil = Pupil(optics, 192)
    t = wavefront.transmission_at(pupil.kx, pupil.ky)
    pitch = optics.wavelength / optics.numerical_aperture / 10
    axis = centred(257, pitch)
    corrected = _image(pupil, np.abs(t), axis, order)
    t = _centred_on_focus(wavefront, pupil, t, axis[-1] / 3)
    planes = (
        _image(pupil, t * phasor(-pupil.kz * dz), axis, order) for dz in np.linspace(-8, 8, 33)
    )
    uncorrected = max(planes, key=np.max)
    weights = np.abs(t)[pupil.inside]
    return Prediction(
        gain=float(corrected.max() / uncorrected.max()),
        signal=float(corrected.max()),
        lateral_fwhm=_fwhm(weights, pupil.kx[pupil.inside], 6 * pitch, order),
        axial_fwhm=_fwhm(weights, pupil.kz[pupil.inside], 2 * optics.depth_of_field, order),
        corrected=corrected,
        uncorrected=uncorrected,
        pitch=pitch,
    )


def correction_radius(
    interface: Model,
    target: Sequence[float],
    optics: Optics = DEFAULT_OPTICS,
    method: str | None = None,
    *,
    share: float = 0.5,
    order: int = 2,
) -> float:
    """How far sideways from its target a wavefront keeps ``share`` of a bead's signal, µm.

    It is the mean over four directions, but for those that leave the target's medium, and at most
    115 µm. The other arguments are `predict_focus`'s.
    """
    require_order(order)
    if not 0 < share < 1:
        raise InputError(f"share must lie between 0 and 1, not {share!r}.")
    wavefront = compute_wavefront(interface, target, optics, method)
    method, (x, y, z) = choose_method(interface, method), wavefront.target
    pupil = Pupil(optics, 192)
    shown = phasor(wavefront.phase_at(pupil.kx, pupil.ky))
    axis = centred(41, optics.wavelength / optics.numerical_aperture / 10)

    def share_at(dx: float, dy: float) -> float:
        there = solve(interface, (x + dx, y + dy, z), optics, method)
        t = there.transmission_at(pupil.kx, pupil.ky)
        return (
            _image(pupil, t * shown, axis, order).max()
            / _image(pupil, np.abs(t), np.zeros(1), order).max()
        )

    def same_medium(dx: float, dy: float) -> bool:
        here, there = (interface.index_at(x + s * dx, y + s * dy, z, optics) for s in (0, 1))
        return bool(abs(there - here) < 0.06)

    near, near_share = 0.0, 1.0
    for far in _DISTANCES:
        steps = [d for d in [(far, 0), (-far, 0), (0, far), (0, -far)] if same_medium(*d)]
        far_share = float(np.mean([share_at(*step) for step in steps])) if steps else 0.0
        if far_share < share:
            return float(np.interp(share, [far_share, near_share], [far, near]))
        near, near_share = far, far_share
    return float(near)


def blur_between(optics: Optics, one: PhaseAt, other: PhaseAt) -> float:
    """rad rms by which two pupil phases differ, less what only moves the focus. At most about 2."""
    pupil = Pupil(optics, 64)
    kx, ky, kz = (k[pupil.inside] for k in (pupil.kx, pupil.ky, pupil.kz))
    turned, moves = phasor(other(kx, ky) - one(kx, ky)), np.array([kx * 0 + 1, kx, ky, kz]).T
    for _ in range(4):  # a large tilt wraps, and comes off a part at a time
        turned = turned * phasor(-np.angle(turned.mean()))
        turned = turned * phasor(-moves @ np.linalg.lstsq(moves, np.angle(turned))[0])
    return 1.25 * float(np.abs(np.angle(turned)).mean())  # a few dark speckles must not count
