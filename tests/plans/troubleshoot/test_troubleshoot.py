import pytest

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
