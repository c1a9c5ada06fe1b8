from dataclasses import replace

import numpy as np
import pytest

from mbws_bluesky.feedback import Auto, Dash, Fourier, Grid, Hadamard, Modal, ZernikeClimb, optimise
from mbws_bluesky.optics import (
    Calibration,
    Optics,
    SlmCorrector,
    compute_wavefront,
    phasor,
    pupil_pixels,
    zernike_sum,
)
from tests.feedback.beads import (
    PUPIL,
    Bead,
    X,
    Y,
    bead,
    segments_on,
    surfaces,
    wrong_objective,
    wrong_survey,
)


@pytest.mark.parametrize(
    ("algorithm", "case", "least"),
    [
        (Hadamard(), "Survey", 0.4),
        (Fourier(), "100 µm", 0.6),
        (Dash(), "100 µm", 0.7),
        (Modal(), "Objective", 0.99),
        (Auto(), "100 µm", 0.9),
        (Auto(), "Survey", 0.82),
        (Auto(), "Objective", 0.995),
        (Auto(), "Survey, dim", 0.5),
    ],
    ids=str,
)
def test_each_finds_the_focus_within_its_budget(algorithm, case, least):
    seen = bead(case, 1)
    found = optimise(algorithm, seen)
    assert seen.share(found.phase) > least
    assert found.light == seen.exposures <= getattr(algorithm, "readings", 2048)


def test_the_climb_finds_a_few_zernike_modes():
    seen = Bead(phasor(zernike_sum([0, 0, 0, 0.3, 0.5, 0, -0.4], X, Y)), photons=2000)
    assert seen.share(optimise(ZernikeClimb(), seen).phase) > 0.98


@pytest.mark.parametrize("photons", [0, 0.5, 3, 200])
def test_the_default_never_spoils_a_good_start(photons):
    for seed in range(4):
        seen = Bead(1.0, photons, seed)
        assert seen.share(optimise(Auto(400), seen).phase) > 0.95


def test_a_dead_detector_leaves_the_start():
    assert optimise(Auto(200), lambda phases: np.full(len(phases), 64)).kept_start


def test_the_noise_sets_the_exposure_and_when_to_stop():
    field, generous = wrong_objective(0), Auto(1000, light=8000)
    bright, dim = Bead(field, 1e5), Bead(field, 3)
    quick, slow = optimise(generous, bright), optimise(generous, dim)
    assert quick.light == quick.readings < 700
    assert 3 * slow.readings < slow.light <= 8000
    assert bright.share(quick.phase) > 0.995
    assert dim.share(slow.phase) > 0.7


def test_the_default_copes_with_bleaching_neighbours_and_a_detectors_own_units():
    seen = Bead(wrong_survey(2))
    neighbours = [
        Bead(seen.field * phasor(a * X + b * (X**2 + Y**2))) for a, b in ((5, 0), (-3, 4))
    ]
    clock = iter(range(10**6))

    def volts(phases):
        left = 0.5 ** (np.array([next(clock) for _ in phases]) / 1000)
        light = left * (200 * sum(one.share(phases) for one in (seen, *neighbours)) + 30)
        return 1e-4 * (seen.rng.poisson(light) + seen.rng.normal(-500, 3, len(phases)))

    assert seen.share(optimise(Auto(), volts).phase) > 0.65


@pytest.mark.parametrize("grid", [Grid(64), Grid(256, smooth=False)], ids=["smooth", "segments"])
def test_patterns_go_through_the_whole_calibration(grid):
    plain = Calibration(np.eye(2), [[70, 25], [28, -75]], (931.7, 588.2))
    response = 2.4 * np.pi * np.linspace(0, 1, 9) ** 1.4
    calibration = replace(plain, sign=-1, response=response, system_correction=(0, 0, 0, 0, 0.6))
    start = compute_wavefront(surfaces(0)[0], (0, 0, 135))
    grid, make = SlmCorrector(calibration, Optics()).for_search(grid, start)
    pattern = make(3 * grid.x + grid.zernike(7))
    at, _ = pupil_pixels(
        PUPIL.kx, PUPIL.ky, calibration.C, calibration.center, calibration.slm_shape
    )
    wanted = start.phase_at(PUPIL.kx, PUPIL.ky) + 3 * X + zernike_sum([0] * 4 + [0.6, 0, 1], X, Y)
    error = np.angle(phasor(calibration.phases(pattern.take(at)) - wanted))[PUPIL.inside]
    assert np.sqrt(np.mean(error**2)) < 0.04


@pytest.mark.parametrize(
    "make",
    [
        lambda: Auto(100),
        lambda: Auto(2000, light=100),
        lambda: Auto(2000.5),
        lambda: Dash(split=0.9),
        lambda: Fourier(readings=100),
        lambda: Hadamard(100),
        lambda: Modal(bias=0),
        lambda: ZernikeClimb([2]),
    ],
)
def test_settings_that_cannot_work_are_refused(make):
    with pytest.raises(ValueError, match="must"):
        make()


def test_256_segments_are_a_disc_18_across():
    labels = segments_on(Calibration(np.eye(2), np.diag([86.0, -89.0]), (960, 576)))
    assert len(np.unique(labels)) == 256
    assert len(np.unique(labels[580, 960 - 537 : 960 + 537])) == 18
