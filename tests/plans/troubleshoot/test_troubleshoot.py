import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbws_bluesky.plans._troubleshoot.verdicts import TOLERATED, Evidence, judged, untested, weighed
from mbws_bluesky.runs import Diagnosis
from tests.faults import PLANTED, diagnose
from tests.plans.helpers import page


@pytest.mark.parametrize("fault", PLANTED)
def test_a_fault_planted_alone_is_named_and_no_other(fault, tmp_path, capsys):
    expected = PLANTED[fault][0]
    diagnosis, run = diagnose(tmp_path / "store", fault, seed=7 if fault == "response" else 0)
    assert [cause.check for cause in diagnosis.causes] == [expected] * bool(expected), diagnosis
    assert repr(diagnosis) in capsys.readouterr().out
    if expected is None:
        assert {finding.verdict for finding in diagnosis.findings} == {"ok"}
        assert "No fault was found" in page(run, tmp_path)
    elif fault == "index":
        assert diagnosis.causes[0].cure in page(run, tmp_path)
    elif fault == "drift":
        assert "Not ruled out" in page(run, tmp_path)
    elif fault == "response":  # a span 30% too long is 0.3 · 2π / √12 = 0.54 rad rms
        assert diagnosis.causes[0].loss == pytest.approx(0.45, abs=0.05)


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
