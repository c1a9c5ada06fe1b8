import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbws_bluesky.optics import Calibration, Optics, compute_wavefront, slm_pattern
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
