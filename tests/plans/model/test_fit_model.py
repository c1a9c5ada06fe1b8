from dataclasses import replace

import numpy as np
import pytest
from bluesky.plan_stubs import mv

from mbws_bluesky import plans
from mbws_bluesky.simulation import rough_surface
from tests.bench import SMALL, TWISTED
from tests.plans.helpers import matches, page
from tests.truth import share_now, true_calibration

QUICK_SURVEY = {"width": 380, "pixels": 190, "thickness": 30, "frames": 30}


def test_the_index_is_found_and_later_plans_use_it(make_bench, tmp_path):
    bench = make_bench(seed=4, index_error=-0.028, **TWISTED)
    bench.microscope.calibration = true_calibration(bench.world)
    bench.run(plans.survey, **QUICK_SURVEY)
    bench.run(plans.correct_at, 250)
    assert share_now(bench, "surface") < 0.7
    before = bench.state()
    found = bench.run(plans.fit_model, [250], width=14)
    assert bench.state() == before
    assert found.n_sample == pytest.approx(1.382, abs=0.003)
    assert 0 < found.n_sample_error < 0.002
    assert f"{found.n_sample:.4f} ±" in page(bench.db[-1], tmp_path)
    assert matches(bench.db[-1]) == [True, True]
    bench.run(plans.correct_at, 250)
    assert share_now(bench, "surface") > 0.93

    later = make_bench(seed=4, **TWISTED)
    for session, model in ((bench, None), (later, found.uid)):
        session.run(plans.model_stack, [60], model=model, **SMALL)
        start = session.db[-1].start
        assert (start["optics"]["n_sample"], start["survey_uid"]) == (found.n_sample, found.uid)
    assert matches(later.db[-1]) == [True, True]
    assert np.abs(bench.run(plans.register)).max() < 1  # it finds the survey behind the fit


def test_a_fit_takes_no_move_for_drift_and_its_index_stays_with_its_survey(make_bench, capsys):
    def index_used(session, **model):
        session.run(plans.model_stack, [40], **model, frames=1, pixels=16)
        return session.db[-1].start["optics"]["n_sample"]

    bench = make_bench(seed=4, index_error=-0.028)
    microscope = bench.microscope
    bench.run(plans.survey, **QUICK_SURVEY)
    surveyed = microscope.survey.uid
    bench.RE(mv(microscope.xy_stage.x, 20))
    found = bench.run(plans.fit_model, [200], width=14)
    assert microscope.optics == found.optics
    assert np.abs(bench.run(plans.register)).max() < 0.5
    assert index_used(bench) == index_used(bench, model=surveyed) == found.n_sample < 1.39

    later = make_bench(seed=4, index_error=-0.028)
    later.RE(mv(later.microscope.xy_stage.x, -10))
    assert index_used(later, model=surveyed) == 1.41
    assert np.abs(later.run(plans.register, model=found.uid)).max() < 0.5
    assert index_used(later) == found.n_sample
    later.microscope.optics = replace(later.microscope.optics, n_sample=1.4)
    assert index_used(later) == 1.4

    microscope.optics = replace(microscope.optics, n_immersion=1.331)
    capsys.readouterr()
    bench.run(plans.survey, **QUICK_SURVEY)
    assert "belongs to the earlier survey" in capsys.readouterr().out
    assert bench.db[-1].start["optics"]["n_sample"] == index_used(bench) == 1.41
    assert index_used(bench, model=found.uid) == found.n_sample


@pytest.mark.parametrize(
    ("depth", "power", "message"), [(12, 20, "Go deeper"), (200, 0.3, "clearly sharper")]
)
def test_an_image_that_cannot_tell_changes_nothing(bench, depth, power, message):
    flat = rough_surface(0, 30, width=400) if depth < 20 else bench.world.true_surface
    with pytest.raises(ValueError, match=f"cannot tell.*{message}"):
        bench.run(plans.fit_model, [depth], model=flat, power=power, width=8)
    assert bench.microscope.optics.n_sample == 1.41
    assert bench.microscope.survey is None
    with pytest.raises(ValueError, match="ended before"):
        bench.run(plans.model_stack, [50], model=bench.db[-1].start["uid"])


def test_an_unknown_part_is_refused(bench):
    with pytest.raises(ValueError, match="any of 'index'"):
        bench.run(plans.fit_model, [100], fit=["colour"])
