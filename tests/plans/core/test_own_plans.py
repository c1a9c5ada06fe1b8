"""Plans as a lab writes them: from our steps, and with Bluesky's own tools."""

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky.utils import IllegalMessageSequence, RunEngineInterrupted
from ophyd.sim import SynSignal

from mbws_bluesky import plans
from mbws_bluesky.plans import correct_at, imaging_plan, take_frame
from mbws_bluesky.report import depth_profile, export_run
from mbws_bluesky.runs import read_model, read_volume
from mbws_bluesky.store import read_stream
from tests.bench import SMALL
from tests.plans.helpers import OTHER, SURFACE, VIEW, both_ways, matches, page, pause_at


def test_correct_at_aims_everything_and_stays_there(bench):
    m, true = bench.microscope, bench.world.true_surface
    wavefront = bench.run(correct_at, 120, x=20, y=-10, model=true)
    assert not bench.documents
    target = 20, -10, true.mean_z + 120
    assert (wavefront.target, m.piezo.position) == (target, wavefront.nominal_z)
    offsets = m.scanner.offset_x.get(), m.scanner.offset_y.get()
    np.testing.assert_allclose(np.linalg.solve(bench.truth.M, offsets) * 512, (20, -10))
    assert bench.share(bench.world.levels, target, m.piezo.position) > 0.98
    assert not bench.world.shutter_open


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"depth": -20}, "above the"),
        ({"depth": 50, "power": 300}, "outside its limits"),
        ({"depth": 50, "width": 5000}, "zoom"),
        ({"depth": 50, "correction": "mine"}, "needs both"),
        ({"depth": 50, "pattern": np.zeros((1152, 1920), "u1")}, "needs both"),
        ({"depth": 50, "correction": "mine", "pattern": np.zeros((3, 3), "u1")}, "must be uint8"),
    ],
)
def test_a_step_checks_before_it_moves(bench, arguments, message):
    before = bench.state()
    with pytest.raises(ValueError, match=message):
        bench.run(correct_at, model=SURFACE, **arguments)
    assert bench.state() == before


@pytest.mark.parametrize("opened_by", ["us", "the lab"])
def test_a_run_of_steps_is_like_ours(bench, tmp_path, opened_by):
    bench.run(plans.survey, width=200, pixels=100)
    survey, before = bench.db[-1].start["uid"], bench.state()
    if opened_by == "us":
        bench.run(imaging_plan(both_ways), 70)
        assert bench.state() == before
        start = bench.db[-1].start
        assert (start["plan_name"], start["plan_args"]["depth"]) == ("both_ways", 70)
        assert start["survey_uid"] == survey
    else:
        bench.RE(bpp.run_wrapper(both_ways(bench.microscope, 70)))
    run = bench.db[-1]
    assert (run.start["rig"], run.start["simulated"]) == ("sim", True)
    assert matches(run) == [True, True]
    assert list(depth_profile(run)) == ["none", "model"]
    assert all(word in page(run, tmp_path) for word in (survey, "Simulated", "Model-based"))
    names = {path.name[9:] for path in export_run(run, tmp_path / "out")}
    assert {"volume_none.ome.tif", "volume_model.ome.tif", "calibration.toml"} <= names

    own = read_volume(run)
    bench.run(plans.model_stack, [70], x=4, frames=3, z_step=1.0, **VIEW)
    for axis, expected in read_volume(bench.db[-1]).coords.items():
        np.testing.assert_allclose(own[axis], expected)


def test_correct_at_in_a_stock_plan_is_recorded_run_after_run(bench, tmp_path):
    m, depths = bench.microscope, iter([40, 60, 80, 100])

    def shot(detectors):
        yield from correct_at(m, next(depths), model=SURFACE, **VIEW)
        yield from bps.trigger_and_read(detectors)

    bench.RE(bpp.pchain(*(bp.count([m], 2, per_shot=shot) for _ in range(2))))
    for run, expected in ((bench.db[-2], [40, 60]), (bench.db[-1], [80, 100])):
        assert read_stream(run, "wavefront")["depth"].tolist() == expected
        assert matches(run) == [True, True]
    assert "scanner_image" in page(bench.db[-1], tmp_path)
    assert export_run(bench.db[-1], tmp_path / "out")


def test_steps_may_change_the_model_and_the_stage_within_a_run(bench):
    @imaging_plan
    def wander(microscope):
        for model, x in ((SURFACE, 0), (OTHER, 0), (SURFACE, 16)):
            yield from bps.mv(microscope.xy_stage.x, x)
            yield from correct_at(microscope, 60, model=model, **VIEW)
            yield from take_frame(microscope)

    bench.run(wander)
    assert matches(bench.db[-1]) == [True] * 3
    patterns = bench.column("slm_pattern", "wavefront")
    assert len({pattern.tobytes() for pattern in patterns}) == 3
    np.testing.assert_allclose(bench.column("center_x"), [0, 0, -16], atol=1e-9)
    assert bench.microscope.xy_stage.x.position == 0


def test_a_frame_is_not_called_corrected_once_the_pattern_has_changed(bench):
    @imaging_plan
    def meddle(microscope, model):
        yield from correct_at(microscope, 60, **VIEW)
        yield from take_frame(microscope)
        yield from bps.mv(microscope.slm, np.zeros((1152, 1920), "u1"))
        yield from take_frame(microscope)
        yield from bps.mv(microscope.scanner.pixels, 16)
        yield from take_frame(microscope)

    with pytest.raises(ValueError, match="Keep one size"):
        bench.run(meddle, SURFACE)
    assert bench.column("substack").tolist() == [0, -1]
    assert bench.is_safe()


def test_our_plans_serve_as_stubs(bench, tmp_path):
    m, before = bench.microscope, bench.state()

    def both():
        for depth, model in ((50, SURFACE), (80, OTHER)):
            yield from bpp.stub_wrapper(plans.model_stack(m, [depth], model=model, **SMALL))

    (uid,) = bench.RE(bpp.run_wrapper(both(), md={"plan_name": "mine"}))
    assert bench.column("substack").tolist() == [0, 0, 0, 1, 1, 1]
    assert matches(bench.db[uid]) == [True, True]
    assert depth_profile(bench.db[uid]).index.tolist() == [50, 80]
    assert "mine" in page(bench.db[uid], tmp_path)
    assert bench.is_safe()
    assert bench.state() == before

    bench.run(imaging_plan(lambda microscope: both()))
    assert matches(bench.db[-1]) == [True, True]
    bench.RE(bpp.run_wrapper(bpp.stub_wrapper(plans.survey(m, width=200, pixels=64))))
    bench.RE(bpp.stage_wrapper(plans.model_stack(m, [50], **SMALL), [m]))
    assert matches(bench.db[-1]) == [True, True]
    with pytest.raises(IllegalMessageSequence, match="needs a run that is open"):
        bench.RE(both())


@pytest.mark.parametrize("first", [3, 14, 25])
def test_steps_in_a_labs_own_run_survive_pauses(make_bench, first):
    bench = make_bench(noise=False)

    def plan():
        yield from correct_at(bench.microscope, 50, model=SURFACE)
        yield from bpp.run_wrapper(both_ways(bench.microscope, 70, SURFACE))

    messages = pause_at(bench, ())
    bench.RE(plan())
    expected = bench.column("image")
    bench.documents.clear()
    pause_at(bench, range(first, 3 * len(messages), 43))
    with pytest.raises(RunEngineInterrupted):
        bench.RE(plan())
    while bench.RE.state == "paused":
        try:
            bench.RE.resume()
        except RunEngineInterrupted:
            continue
    np.testing.assert_array_equal(bench.column("image"), expected)
    assert bench.column("substack").tolist() == [0, 0, 0, 1, 1, 1]


def test_detectors_are_triggered_in_the_light_and_read_with_each_frame(bench):
    m = bench.microscope
    diode = SynSignal(lambda: m.piezo.position, name="diode")
    bench.run(plans.z_stack, 10, 12, 3, detectors=[diode, m, m.laser, m.xy_stage], average=2)
    assert bench.column("diode").tolist() == [10, 11, 12]
    assert bench.db[-1].start["detectors"] == ["scanner", "diode", "stage"]
    bench.run(plans.model_stack, [50], model=SURFACE, detectors=[diode], **SMALL)
    assert np.array_equal(bench.column("diode"), bench.column("piezo"))
    with pytest.raises(TypeError, match="list of readable"):
        bench.run(plans.z_stack, 10, 12, 3, detectors=diode)


def test_a_run_is_repeated_from_the_store_alone(bench, make_bench):
    given = bench.microscope.calibration
    bench.run(plans.model_stack, np.array([50]), model=SURFACE, calibration=given, **SMALL)
    first, later = bench.db[-1], make_bench(calibrated=False)
    np.testing.assert_array_equal(read_model(first).z, SURFACE.z)
    arguments = {k: v for k, v in first.start["plan_args"].items() if k != "microscope"}
    later.run(getattr(plans, first.start["plan_name"]), **arguments)
    expected = read_stream(first, "wavefront")["slm_pattern"]
    np.testing.assert_array_equal(later.column("slm_pattern", "wavefront"), expected)
    assert later.db[-1].start["plan_args"] == first.start["plan_args"]
