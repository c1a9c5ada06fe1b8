import numpy as np
import pytest

from mbws_bluesky.analysis import fit_modulation, fit_sag, fit_scan, modulation_levels
from mbws_bluesky.errors import InputError
from mbws_bluesky.optics import Calibration

IDEAL = Calibration(0.6 * np.eye(2), np.eye(2), (960, 576))
MOVES = 20.0 * np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
PLACES = np.random.default_rng(0).uniform(-250, 250, (12, 2))


def modulation(span=1.0, unmodulated=0.0, stayed=0.0):
    phases = span * IDEAL.phases(modulation_levels(IDEAL))
    fields = (1 - unmodulated) * np.exp(1j * phases) + unmodulated
    striped = (fields[1:] + fields[:-1]) / 2
    return fit_modulation(IDEAL, np.abs(fields) ** 4, np.abs(striped) ** 4, stayed)


def test_each_fault_of_an_slm_shows_in_its_own_figure():
    assert modulation() == pytest.approx((0, 0, 0), abs=1e-9)
    assert modulation(span=1.3) == pytest.approx((0.3 * 2 * np.pi / 12**0.5, 0, 0), abs=0.005)
    assert modulation(unmodulated=0.1)[1] == pytest.approx(0.1, abs=0.01)
    assert modulation(stayed=0.2**2) == pytest.approx((0, 0, 0.2), abs=1e-9)


def test_the_sag_is_flat_after_one_place_and_a_bowl_after_many():
    assert fit_sag([np.array([0.1, 0.0])], [7.0]) == pytest.approx([7, 0, 0, 0], abs=1e-9)
    places = PLACES / 800
    piezo = 7 + places @ (2, -3) + 40 * np.sum(places**2, axis=1)
    assert fit_sag(list(places), piezo) == pytest.approx([7, 2, -3, 40], rel=0.01)


def tracks(true):
    return np.array(
        [
            [number, *true.offset_for(*place), *true.offset_for(*place + move)]
            for number, move in enumerate(MOVES)
            for place in PLACES
        ]
    )


def test_the_scale_and_the_distortion_are_found_together():
    distortion = [[1, 0, 0, 6, 0, 6, 0], [0, -2, 0, 0, 6, 0, 6]]
    true = Calibration([[0.62, 0.02], [-0.01, 0.57]], np.eye(2), (960, 576), distortion=distortion)
    found = fit_scan(IDEAL, {"M", "distortion"}, tracks(true), MOVES)
    np.testing.assert_allclose(found.M, true.M, atol=1e-4)
    np.testing.assert_allclose(found.distortion, distortion, atol=0.01)
    assert found.uncertainty.keys() == {"M", "distortion"}
    assert fit_scan(IDEAL, {"M"}, tracks(true), MOVES).distortion == ()


def test_beads_that_followed_too_few_moves_are_refused():
    with pytest.raises(InputError, match="lost when the stage moved"):
        fit_scan(IDEAL, {"M"}, tracks(IDEAL)[:24], MOVES)
