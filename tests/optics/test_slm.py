import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbws_bluesky.optics import Calibration, Interface, Optics, compute_wavefront, slm_pattern
from mbws_bluesky.optics._zernike import zernike
from mbws_bluesky.simulation import rough_surface
from mbws_bluesky.simulation._settings import rotation

K_MAX = Optics().k_max


@pytest.fixture(scope="module")
def wavefront():
    return compute_wavefront(rough_surface(2.5, 30, width=300), (0, 0, 200))


def pixels_in_pupil(C, center, shape):
    rows, columns = np.indices(shape)
    kx, ky = np.tensordot(np.linalg.inv(C), [columns - center[0], rows - center[1]], 1)
    return kx, ky, np.hypot(kx, ky) / K_MAX


@given(
    st.floats(-180, 180),
    st.floats(-180, 180),
    st.booleans(),
    st.floats(20, 380),
    st.floats(90, 210),
)
def test_each_pixel_shows_the_phase_of_its_k(wavefront, slm_angle, scan_angle, mirrored, u, v):
    C = rotation(slm_angle) @ [[20.0, 3.0], [0.0, -22.0 if mirrored else 22.0]]
    M = rotation(scan_angle) @ np.diag([0.6, -0.7])
    pattern = slm_pattern(wavefront, Calibration(M, M @ C.T, (u, v), (300, 400)))
    kx, ky, radius = pixels_in_pupil(C, (u, v), (300, 400))
    error = np.angle(np.exp(1j * (pattern * (2 * np.pi / 256) - wavefront.phase_at(kx, ky))))
    assert np.quantile(abs(error[radius <= 1]), 0.999) < 1.05 * np.pi / 256
    assert not pattern[radius > 1.03].any()


def test_the_system_correction_is_added(wavefront):
    plain = Calibration(np.eye(2), np.diag([20.0, -22.0]), (200, 150), (300, 400))
    corrected = dataclasses.replace(plain, system_correction=(0, 0, 0, 0, 0.3, 0, 0, 0.1))
    added = (slm_pattern(wavefront, corrected) - slm_pattern(wavefront, plain)).view(np.int8)
    kx, ky, radius = pixels_in_pupil(plain.C, plain.center, plain.slm_shape)
    x, y = kx / K_MAX, ky / K_MAX
    expected = 0.3 * 6**0.5 * 2 * x * y + 0.1 * 8**0.5 * (3 * radius**2 - 2) * x
    assert np.std((added * np.pi / 128 - expected)[radius < 1]) < 0.02


def test_zernike_modes_are_orthonormal():
    x, y = np.meshgrid(*[np.linspace(-1, 1, 401)] * 2)
    inside = np.hypot(x, y) <= 1
    modes = np.array([zernike(index, x[inside], y[inside]) for index in range(1, 23)])
    np.testing.assert_allclose(modes @ modes.T / inside.sum(), np.eye(22), atol=0.02)


def test_a_singular_or_misplaced_calibration_is_refused():
    with pytest.raises(ValueError, match="invertible"):
        Calibration(np.ones((2, 2)), np.eye(2), (960, 576))
    with pytest.raises(ValueError, match="outside an SLM"):
        Calibration(np.eye(2), np.eye(2), (576, 1500))


@given(st.sampled_from([1, -1]), st.floats(1.6, 3), st.floats(0.7, 1.5))
def test_any_panel_shows_the_phase_as_well_as_it_can(wavefront, sign, span, gamma):
    true = span * np.pi * np.linspace(0, 1, 256) ** gamma
    geometry = np.eye(2), np.diag([20.0, -22.0]), (200, 150), (300, 400)
    calibration = Calibration(*geometry, sign=sign, response=true[::15])
    pattern = slm_pattern(wavefront, calibration)
    kx, ky, radius = pixels_in_pupil(calibration.C, (200, 150), (300, 400))
    wanted = wavefront.phase_at(kx, ky)[radius <= 1]
    shown = sign * true[pattern[radius <= 1]]
    gap = max(2 - span, 0) * np.pi
    best = 1 - (gap - 2 * np.sin(gap / 2)) / (2 * np.pi)
    assert abs(np.mean(np.exp(1j * (shown - wanted)))) > best - 0.004
    assert np.ptp(shown) < 2 * np.pi + 0.2  # one turn of the span only
    assert np.mean(calibration.levels(wanted) == pattern[radius <= 1]) > 0.99


@given(st.floats(-0.05, 0.05), st.floats(-10, 10))
def test_the_fields_faults_are_undone(barrel, sag):
    def true(x, y):
        return np.array([x, y]) * (1 + barrel * (x * x + y * y) / 250**2)

    def height(x, y):
        return 35 + 3 * np.sin(x / 30) * np.cos(y / 40)

    M, d = rotation(20) @ np.diag([0.6, -0.7]), 250 * barrel
    faults = {"distortion": [[0, 0, 0, d, 0, d, 0], [0, 0, 0, 0, d, 0, d]]}
    calibration = Calibration(M, M, (5, 5), curvature=(sag, 0, sag), **faults)
    offset = M @ (200, -120) / 512
    np.testing.assert_allclose(calibration.position_of(*offset), true(200, -120))
    np.testing.assert_allclose(calibration.offset_for(*true(200, -120)), offset, atol=1e-7)
    moved = calibration.frame_matrix(1, 512, true(200, -120)) @ (true(201, -120) - true(200, -120))
    np.testing.assert_allclose(moved, M[:, 0], atol=1e-3)

    x, y = true(*np.meshgrid(np.arange(-240, 241, 4.0) + 10, np.arange(-200, 201, 4.0)))
    seen = Interface(height(x, y) - sag * (x * x + y * y) / 250**2, 4.0, origin=(10, 0))
    found = calibration.true_interface(seen)
    x, y = np.array([[0, 180, -200, 90], [0, 160, -30, -170]], float)
    np.testing.assert_allclose(found.z_at(x, y), height(x, y), atol=0.02)
    assert calibration.focus_offset(0, 125) == pytest.approx(sag / 4)


def test_a_place_that_the_beam_cannot_reach_is_refused():
    barrel = [[0, 0, 0, -8, 0, -8, 0], [0, 0, 0, 0, -8, 0, -8]]
    with pytest.raises(ValueError, match="outside the galvos' field"):
        Calibration(np.eye(2), np.eye(2), (5, 5), distortion=barrel).offset_for(900, 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pattern_is_put_in_step_with_the_unmodulated_light(wavefront, sign):
    response, geometry = np.linspace(0, 8, 256), (np.eye(2), np.diag([20.0, -22.0]), (200, 150))
    faults = {"sign": sign, "response": response, "unmodulated": 0.1, "unmodulated_phase": 2.0}
    calibration = Calibration(*geometry, (300, 400), **faults)
    kx, ky, radius = pixels_in_pupil(calibration.C, (200, 150), (300, 400))
    t = np.exp(-1j * wavefront.phase_at(kx, ky))[radius <= 1]
    shown = sign * response[slm_pattern(wavefront, calibration)[radius <= 1]]
    focus, stray = np.sum(t * np.exp(1j * shown)), np.sum(t * np.exp(2j * sign))
    assert np.angle(focus / stray) == pytest.approx(0, abs=0.2)
