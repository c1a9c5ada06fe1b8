import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbws_bluesky.analysis import find_beam_center, fit_calibration, frame_signal
from mbws_bluesky.analysis._calibration.field import fit_scale
from mbws_bluesky.analysis._images.registration import measure_shift
from tests.analysis.drawn import MOVES, beads_moved_by


@given(st.floats(-35, 35), st.floats(-35, 35), st.sampled_from([127, 128]))
def test_shifts_are_found_to_a_fiftieth_of_a_pixel(dx, dy, size):
    found = measure_shift(beads_moved_by((0, 0), size), beads_moved_by((dx, dy), size))
    np.testing.assert_allclose(found, (dx, dy), atol=0.02)


def fit(stage_shifts, moves=MOVES):
    stage, tilted = [list(map(beads_moved_by, s)) for s in (stage_shifts, MOVES)]
    return fit_calibration(
        stage, moves, tilted, MOVES / 100, zoom=4, wavelength=0.8, center=(900, 500)
    )


def test_the_residual_shows_a_move_that_missed():
    missed = fit(2 * MOVES + [(0, 0), (0, 0), (0.5, 0), (0, 0)])
    assert fit(2 * MOVES).residual_m < 0.005 < 0.03 < missed.residual_m


@pytest.mark.parametrize(
    ("shifts", "moves", "message"),
    [
        (0 * MOVES, MOVES, "under two pixels"),
        (MOVES[[0, 2, 1, 3]] * 2, MOVES, "linearly"),
        (MOVES, MOVES * (1, 0), "two directions"),
    ],
)
def test_moves_that_say_nothing_are_refused(shifts, moves, message):
    with pytest.raises(ValueError, match=message):
        fit(shifts, moves)


def test_two_moves_check_nothing_and_it_says_so():
    with pytest.warns(UserWarning, match="Nothing checked stage frame 2 and 3"):
        found = fit(2 * MOVES[:3] + [(0, 0), (3, 0), (0, 0)], MOVES[:3])
    assert found.residual_m == 0 < found.residual_g
    assert found.residuals_text().startswith("nothing checked M; G ")
    with pytest.raises(ValueError, match="nothing would check"):
        fit_scale(MOVES[1:3], MOVES[1:3])


def test_a_third_move_checks_only_its_own_direction():
    moves = np.array([(0, 0), (8, 0), (0, 8), (-8, 0)])
    with pytest.warns(UserWarning, match="Nothing checked stage frame 3:"):
        assert fit(2 * moves, moves).residual_m > 0


def test_a_fourth_marker_checks_the_other_three():
    rows, columns = np.indices((120, 120))
    plain = 1000 * np.exp(-((columns - 63) ** 2 + (rows - 58) ** 2) / 30**2)
    markers = np.array([(45, 45), (75, 45), (75, 75), (45, 75)])
    marked = [plain * (np.hypot(columns - x, rows - y) > 5) for x, y in markers]
    assert find_beam_center(plain, marked, 10 * markers) == pytest.approx((630, 580), abs=2)
    with pytest.warns(UserWarning, match="Nothing checked the beam's centre"):
        find_beam_center(plain, marked[:3], 10 * markers[:3])
    with pytest.raises(ValueError, match="right column and row"):
        find_beam_center(plain, marked, 10 * markers[[1, 0, 2, 3]])


def test_a_bead_at_the_frames_edge_does_not_count_twice():
    frame = np.zeros((40, 40))
    frame[0, 0] = 1000
    assert frame_signal(frame) == pytest.approx(10)
