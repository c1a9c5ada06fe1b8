import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbws_bluesky.analysis._images.lag import measure_row_shift, remove_row_shift
from tests.analysis.drawn import scanned_grid, survey


def beads(shift, size=96, seed=0):
    y, x = scanned_grid(size, shift)
    places = np.random.default_rng(seed).uniform(0, size, (30, 2))
    return 2 + 100 * sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 4.5) for a, b in places)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(shift=st.floats(-12, 12), size=st.sampled_from([95, 96]), seed=st.integers(0, 99))
def test_shift_is_measured_on_noisy_beads(shift, size, seed):
    frame = np.random.default_rng(seed).poisson(beads(shift, size, seed))
    assert measure_row_shift(frame) == pytest.approx(shift, abs=0.1)


@pytest.mark.parametrize("shift", [0, 0.4, -2.7])
def test_shift_is_measured_on_a_survey(shift):
    frames = np.random.default_rng(1).poisson(survey(shift)).astype(np.int16) - 300
    assert measure_row_shift(frames) == pytest.approx(shift, abs=0.05)


def test_positive_means_odd_rows_at_larger_columns():
    frame = beads(0)
    frame[1::2] = np.roll(frame[1::2], 3, axis=1)
    assert measure_row_shift(frame) == pytest.approx(3, abs=0.05)


def test_slanted_stripes_are_no_shift():
    y, x = scanned_grid(64, 0)
    assert measure_row_shift(np.sin((x + 2 * y) / 4)) == pytest.approx(0, abs=0.02)


def test_the_few_frames_with_features_are_found_in_a_long_stack():
    frames = np.full((150, 96, 96), 200.0)
    frames[71] = beads(1.5)
    noisy = np.random.default_rng(0).poisson(frames)
    assert measure_row_shift(noisy) == pytest.approx(1.5, abs=0.2)


@pytest.mark.parametrize("mean", [0, 0.02, 5, 1000])
def test_featureless_frames_are_refused(mean):
    for seed in range(10):
        with pytest.raises(ValueError, match="too few features"):
            measure_row_shift(np.random.default_rng(seed).poisson(mean, (2, 64, 64)))


@pytest.mark.parametrize("size", [95, 96])
@pytest.mark.parametrize("shift", [0.5, -1.3, 4, 7.6])
def test_halves_meet_in_the_middle(shift, size):
    error = remove_row_shift(beads(shift, size), shift) - beads(0, size)
    assert abs(error[:, 7:-7]).max() < 1


def test_no_shift_changes_no_value_and_the_input_is_kept():
    frames = survey(1).astype(np.float32)
    np.testing.assert_array_equal(remove_row_shift(frames, 0), frames)
    remove_row_shift(frames, 1)
    np.testing.assert_array_equal(frames, survey(1).astype(np.float32))


def test_bad_arguments():
    with pytest.raises(ValueError, match="too small"):
        measure_row_shift(np.eye(4))
    with pytest.raises(ValueError, match="real numbers"):
        measure_row_shift(np.arange(50))
    with pytest.raises(ValueError, match="shift must"):
        remove_row_shift(beads(0), np.nan)
