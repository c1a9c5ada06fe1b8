import numpy as np
import pytest
from bluesky.plan_stubs import mv

from mbws_bluesky import plans
from mbws_bluesky.runs import read_volume
from tests.bench import SMALL, TWISTED
from tests.plans.helpers import matches, page
from tests.truth import share_now, true_calibration

SURVEY = {"width": 320, "pixels": 160, "thickness": 30, "frames": 30}
HOUR = 3600


def drifting(make_bench, per_hour, **keys):
    bench = make_bench(drift=tuple(np.divide(per_hour, 60)), **keys)
    bench.microscope.calibration = true_calibration(bench.world)
    bench.run(plans.survey, **SURVEY)
    return bench


def test_a_few_frames_register_a_drifted_sample_after_a_move_of_the_stage(make_bench):
    bench = drifting(make_bench, (9, -14, 5), distortion=0.03, field_curvature=8, **TWISTED)
    m = bench.microscope
    bench.world.clock += HOUR
    bench.RE(mv(m.xy_stage.x, 25, m.laser.power, 90, m.pmt.gain, 5))  # too much for the dye
    before = bench.state()
    drift = bench.run(plans.register)
    np.testing.assert_allclose(drift, bench.world.drifted, atol=0.6)
    assert len(bench.events("surface")) <= 10
    assert bench.state() == before
    registration = bench.db[-1].start["uid"]
    bench.run(plans.correct_at, 150)
    assert share_now(bench, "surface") > 0.93

    m.survey = None
    bench.run(plans.correct_at, 150, model=registration)
    assert share_now(bench, "surface") > 0.93


def test_a_tilted_window_gives_its_height_and_invents_no_drift_along_its_slope(make_bench):
    bench = make_bench(drift=(0, 0, -0.09), sample="window", specimen="cells", seed=1)
    bench.run(plans.survey, dye="sheet", shape="window", width=200, pixels=200, center=35)
    bench.world.clock += HOUR
    assert bench.run(plans.register) == pytest.approx(bench.world.drifted, abs=0.3)


def test_a_flat_surface_gives_its_height_and_invents_no_lateral_drift(make_bench):
    bench = drifting(make_bench, (0, 0, -2.6), sample="flat")
    bench.world.clock += HOUR
    assert bench.run(plans.register) == pytest.approx((0, 0, -2.6), abs=0.3)
    assert bench.column("directions", "registration").tolist() == [0]


def test_another_sample_is_not_registered(bench, make_bench):
    with pytest.raises(ValueError, match="comes from no survey"):
        bench.run(
            plans.time_lapse, [(0, 0, 50)], 2, register_every=1, model=bench.world.true_surface
        )
    bench.run(plans.survey, **SURVEY)
    with pytest.raises(ValueError, match="does not match the survey"):
        make_bench(seed=1).run(plans.register, model=bench.db[-1].start["uid"])


def test_a_time_lapse_follows_the_sample(make_bench, tmp_path):
    bench = drifting(make_bench, (5, 3, -2))

    def an_hour_passes(name, doc):
        if "timepoint" in doc["data"] and doc["seq_num"] % 3 == 0:
            bench.world.clock += HOUR

    bench.RE.subscribe(an_hour_passes, "event")
    bench.run(plans.time_lapse, [(10, 0, 120)], 3, register_every=1, **SMALL)
    run = bench.db[-1]
    assert bench.column("target", "wavefront").tolist() == [0, 0, 0]
    np.testing.assert_allclose(bench.column("target_x", "wavefront"), [10, 15, 20], atol=0.6)
    assert read_volume(run).shape[:2] == (3, 3)
    assert read_volume(run).sizes["x"] <= 33
    assert matches(run) == [True] * 4
    assert "Unlike the survey" in page(run, tmp_path)
    assert bench.microscope.survey.drift == pytest.approx((10, 6, -4), abs=0.6)
