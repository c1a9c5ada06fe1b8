"""One bead on bare arrays, with its truth within reach. benchmarks/feedback.py uses it too."""

from functools import cache

import numpy as np

from mbws_bluesky.feedback import Hadamard
from mbws_bluesky.feedback._hadamard import segment_layout
from mbws_bluesky.optics import (
    Interface,
    Optics,
    Pupil,
    SlmCorrector,
    compute_wavefront,
    phasor,
    zernike_sum,
)
from mbws_bluesky.simulation import rough_surface

SIZE = 64
PUPIL = Pupil(Optics(), SIZE)
X, Y = PUPIL.kx / Optics().k_max, PUPIL.ky / Optics().k_max
#: The beam's field falls to 0.8 at the rim.
BEAM = PUPIL.inside * 0.8 ** (X**2 + Y**2)
BACKGROUND = 0.5


class Bead:
    """Counts ``photons`` a reading at a perfect focus. ``field`` is what each wave makes there."""

    def __init__(self, field, photons=200.0, seed=0):
        self.field = (BEAM * field / np.abs(BEAM * field).sum()).astype(np.complex64)
        self.photons, self.exposures = photons, 0
        self.rng = np.random.default_rng([seed, 7])

    def share(self, phases):
        waves = phasor(np.asarray(phases)[..., PUPIL.inside])
        return np.abs(waves @ self.field[PUPIL.inside]) ** 4

    def __call__(self, phases):
        self.exposures += len(phases)
        return self.rng.poisson(self.photons * self.share(phases) + BACKGROUND)


@cache
def surfaces(seed, error=1.2, length=30):
    """The `paper` surface, and a survey of it that is wrong by ``error`` µm rms."""
    truth = rough_surface(2.5, 30, seed=seed)
    wrong = rough_surface(error, length, seed=seed + 1000).z
    return truth, Interface(truth.z + wrong - wrong.mean(), truth.pitch)


def under_model(truth, model, target):
    """The field that is left with the model's wavefront on the SLM."""
    shown = compute_wavefront(model, target)
    t = compute_wavefront(truth, target).transmission_at(PUPIL.kx, PUPIL.ky, shown.nominal_z)
    return t * phasor(shown.phase_at(PUPIL.kx, PUPIL.ky))


def segments_on(calibration):
    """The number of the Hadamard search's segment at each pixel of an ideal SLM."""
    _, make = SlmCorrector(calibration, Optics()).for_search(Hadamard().grid, None)
    return make(segment_layout(256)[0] * 2 * np.pi / 256)


def uncorrected(depth, seed):
    """With a flat SLM, on the bead's brightest speckle in the planes that the plan searches."""
    wavefront = compute_wavefront(surfaces(seed)[0], (0, 0, 35 + depth))
    t, axis = wavefront.transmission_at(PUPIL.kx, PUPIL.ky), np.linspace(-6, 6, 121)
    planes = [t * phasor(PUPIL.kz * z) for z in np.linspace(-5, 5, 11)]
    stack = np.abs([PUPIL.focus(plane * BEAM, axis, axis) for plane in planes])
    plane, row, column = np.unravel_index(stack.argmax(), stack.shape)
    return planes[plane] * phasor(PUPIL.kx * axis[column] + PUPIL.ky * axis[row])


def wrong_survey(seed):
    return under_model(*surfaces(seed), (0, 0, 285))


def wrong_objective(seed, rms=0.8):
    """Astigmatism to the fourth order, on top of a right model."""
    truth = surfaces(seed)[0]
    coefficients = np.random.default_rng([seed, 8]).standard_normal(11)
    coefficients *= rms / np.linalg.norm(coefficients)
    aberration = zernike_sum([0, 0, 0, 0, *coefficients], X, Y)
    return under_model(truth, truth, (0, 0, 285)) * phasor(aberration)


#: Each case's field for a seed, and its photons.
CASES = {
    "100 µm": (lambda seed: uncorrected(100, seed), 200),
    "170 µm": (lambda seed: uncorrected(170, seed), 200),
    "250 µm": (lambda seed: uncorrected(250, seed), 200),
    "Survey": (wrong_survey, 200),
    "Objective": (wrong_objective, 200),
    "Survey, dim": (wrong_survey, 20),
}


@cache
def _field(case, seed):
    return CASES[case][0](seed)


def bead(case, seed):
    return Bead(_field(case, seed), CASES[case][1], seed)
