import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbws_bluesky.analysis import Evidence, judged, loss_of, untested, weighed
from mbws_bluesky.analysis._verdicts import TOLERATED
from mbws_bluesky.runs import Diagnosis


@given(st.floats(0, 1), st.floats(0.001, 0.5), st.floats(-1.9, 1.9))
def test_noise_within_its_error_never_makes_a_verdict_wrong(loss, error, noise):
    def verdict(true):
        return judged("a", [weighed("a", "", true + noise * error, error, float, "")]).verdict

    assert verdict(0) != "fault"
    assert verdict(loss) != "ok" or loss <= TOLERATED


def test_small_faults_of_one_check_add_up_and_what_was_not_tested_is_not_cleared():
    small = Evidence("calibration", "Small.", 0.15, "Calibrate.")
    assert judged("calibration", [small]).verdict == "ok"
    assert judged("calibration", [small, small]).verdict == "fault"
    partly = judged("calibration", [small, untested("calibration", "Too dim.")])
    assert repr(Diagnosis((partly,))).endswith("Not ruled out: calibration.")


@pytest.mark.parametrize("blur", [0.1, 0.3, 0.6])
def test_a_blur_costs_what_it_takes_from_the_fourth_power_of_the_mean_field(blur):
    field = np.exp(1j * np.random.default_rng(0).normal(0, blur, 200_000)).mean()
    assert loss_of(blur) == pytest.approx(1 - abs(field) ** 4, rel=0.02)
