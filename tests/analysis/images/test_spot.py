import numpy as np
import pytest

from mbws_bluesky.analysis import (
    Peak,
    brightness,
    combined,
    core_of,
    fading,
    mean_square,
    photon_size,
    smoothed,
    width_of,
)


def spot(sigma, row=20, column=12):
    rows, columns = np.indices((40, 40))
    return np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * sigma**2))


def test_smoothing_leaves_the_share_of_the_noise_that_it_states():
    noise = np.random.default_rng(0).normal(size=(200, 200))
    assert smoothed(noise).std() == pytest.approx(1 / 2.8, rel=0.03)


def test_a_core_reads_its_spot_and_neither_a_neighbour_nor_a_hot_pixel():
    image = 100 * spot(1.3) + 60 * spot(1.3, 8, 30)
    image[35, 35] = 150
    core = core_of(image)
    assert brightness(np.full((40, 40), 7.0), core) == pytest.approx(7)
    assert brightness(image, core) == pytest.approx(50)  # two equal Gaussians overlap by half


def test_a_gaussians_width_is_its_full_width_at_half_maximum():
    assert width_of(spot(4, 20, 20)) == pytest.approx(2.355 * 4, rel=0.05)


def test_the_same_light_has_a_larger_mean_square_in_a_smaller_spot_on_any_dark_level():
    sharp, blurred = spot(2) / 2**2, spot(4) / 4**2
    ratio = mean_square(sharp + 5, 5) / mean_square(blurred - 3, -3)
    assert ratio == pytest.approx((4**2 + 0.8**2) / (2**2 + 0.8**2), rel=0.01)


@pytest.mark.parametrize("size", [2, 15])
def test_a_photons_size_is_found_through_flicker_and_dark_noise(size):
    rng = np.random.default_rng(0)
    photons = rng.poisson(60 * spot(3) * rng.uniform(0.7, 1.3, (200, 1, 1)))
    images = size * photons + rng.normal(0, 8, photons.shape)
    assert photon_size(images, 8) == pytest.approx(size, rel=0.1)


def test_fading_and_the_scatter_about_it_are_told_apart():
    signals = 500 * 0.6 ** np.linspace(0, 1, 400)
    assert fading(signals) == pytest.approx((0.4, 0))
    noisy = signals * np.random.default_rng(0).normal(1, 0.05, 400)
    assert fading(noisy) == pytest.approx((0.4, 0.05), rel=0.1)


def test_peaks_count_by_their_errors_and_widen_the_error_if_they_disagree():
    unclear = Peak(9, np.inf)
    assert combined([Peak(1, 1), unclear, Peak(2, 2)]) == pytest.approx((1.2, 0.8**0.5))
    assert combined([Peak(1, 0.01), Peak(2, 0.01)]) == pytest.approx((1.5, 0.5))
    assert combined([unclear]) == unclear
