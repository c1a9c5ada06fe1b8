import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbws_bluesky.analysis import (
    fit_curvature,
    fit_response,
    fit_scale,
    independent_modes,
    measure_shift,
    response_pairs,
)
from mbws_bluesky.optics import Optics, Pupil, zernike_sum

X, Y = np.meshgrid(*[np.linspace(-1, 1, 24)] * 2)
PUPIL = (np.hypot(X, Y) <= 1) * np.exp(1.5j * (X * X - Y * Y + Y**3))
ODD = np.floor(4 * X + Y) % 2
HALVES = np.fft.fft2([PUPIL * ODD, PUPIL * (1 - ODD)], (48, 48)).reshape(2, -1)


def under_stripes(fields):
    return np.sum(np.abs(fields[response_pairs()] @ HALVES) ** 4, axis=1)


@given(st.floats(1.6, 4), st.floats(0.7, 1.5), st.floats(0, 0.2), st.floats(-3, 3))
def test_a_response_is_found_through_stray_light_and_bleaching(span, gamma, stray, angle):
    phases = span * np.pi * np.linspace(0, 1, 256) ** gamma
    signals = under_stripes(np.exp(1j * phases) + stray * np.exp(1j * angle))
    noise = np.random.default_rng(0).normal(1, 0.01, len(signals))
    found = fit_response(response_pairs(), signals * noise * np.geomspace(1, 0.6, len(signals)))
    assert np.std(found.phases - phases[::15]) < 0.07
    assert found.unmodulated == pytest.approx(stray / (1 + stray), abs=0.025)


def test_an_slm_that_does_nothing_or_anything_is_refused():
    noise = np.random.default_rng(0).random(len(response_pairs()))
    with pytest.raises(ValueError, match="hardly changes"):
        fit_response(response_pairs(), 1 + 0.1 * noise)
    with pytest.raises(ValueError, match="cannot be measured"):
        fit_response(response_pairs(), noise)


def test_independent_modes_dim_the_signal_each_by_itself():
    optics = Optics(0.92, 1.0)
    pupil, modes = Pupil(optics, 48), independent_modes(optics, 22)
    for steps in np.random.default_rng(0).normal(0, 0.05, (5, len(modes))):
        lens, *rest = steps @ modes
        phase = zernike_sum([0, 0, 0, 0, *rest], pupil.kx / optics.k_max, pupil.ky / optics.k_max)
        fields = pupil.inside * np.exp([0 * phase, 1j * (phase + lens * pupil.kz)])
        perfect, dimmed = np.sum(np.abs(np.fft.fft2(fields, (128, 128))) ** 4, axis=(1, 2))
        assert np.log(perfect / dimmed) == pytest.approx(steps @ steps, rel=0.12)


def test_a_tilted_slide_and_one_false_focus_are_no_curvature():
    x, y = np.random.default_rng(0).uniform(-300, 300, (2, 13))
    piezo = 40 + 0.01 * x - (8 * x * x + 6 * y * y) / 250**2
    piezo[4] += 9
    np.testing.assert_allclose(fit_curvature(np.c_[x, y], piezo).values, [8, 0, 6], atol=1e-6)


def test_a_stage_that_slips_is_refused():
    moves = 20.0 * np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
    with pytest.raises(ValueError, match="does not follow the stage"):
        fit_scale(moves, moves + np.array([3, 0]))


def test_a_bright_bead_that_leaves_the_frame_is_not_paired_with_another():
    rows, columns = np.indices((128, 128))
    beads = [(4, 60, 5.0), (70, 64, 1.0), (50, 30, 1.0), (90, 100, 0.7)]

    def frame(down, right):
        return sum(
            glow * np.exp(-((rows - row - down) ** 2 + (columns - column - right) ** 2) / 3)
            for row, column, glow in beads
        )

    np.testing.assert_allclose(
        measure_shift(frame(0, 0), frame(-20.3, 4.6)), (4.6, -20.3), atol=0.02
    )
