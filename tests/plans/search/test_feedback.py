import numpy as np
import pytest
from bluesky.plan_stubs import mv

from mbws_bluesky import plans
from mbws_bluesky.feedback import ALGORITHMS, Auto, Batch, Grid, Hadamard
from mbws_bluesky.offline import verify
from mbws_bluesky.optics import Interface
from mbws_bluesky.protocols import Survey
from mbws_bluesky.simulation import rough_surface
from mbws_bluesky.store import read_stream
from tests.bench import TWISTED
from tests.plans.helpers import ABERRATION, page

NEAR = {"frames": 11, "pixels": 80, "width": 12.0}
TINY = {"frames": 1, "pixels": 16, "width": 6.0}


class Uneven:
    """Its batches differ in length and exposure."""

    grid = Grid(4, smooth=False)

    def search(self, grid):
        yield np.zeros((3, *grid.shape))
        yield Batch(np.zeros((7, *grid.shape)), exposure=2)
        yield Batch(np.zeros((2, *grid.shape)), check=True)
        return grid.x


def test_the_default_mends_the_models_wavefront_and_keeps_the_pmt_from_tripping(make_bench):
    bench = make_bench(aberration=ABERRATION, **TWISTED)
    before = bench.state()
    arguments = {"model": bench.world.true_surface, "gain": 3, **NEAR}
    bench.run(plans.feedback, 100, algorithm=Auto(500), **arguments)
    model, found = bench.signals()
    assert found > 1.8 * model
    assert list(bench.column("correction", "wavefront")) == ["model", "feedback"]
    # At the sub-stacks' gain, the last readings would have tripped it.
    assert bench.column("signals", "feedback_check").max() > 20000
    assert set(bench.column("gain")) == {3}
    assert bench.state() == before
    assert bench.db[-1].start["plan_args"]["algorithm"] == {
        "name": "auto",
        "readings": 500,
        "light": None,
    }


@pytest.mark.parametrize("signal", ["brightness", "sharpness"])
def test_an_image_serves_as_the_signal(make_bench, signal):
    bench = make_bench(aberration=ABERRATION, sample="flat")
    surface = bench.world.true_surface
    bead = bench.world._fluorescence.sample.beads((-8, -8, 70), (8, 8, 100))[0]
    place = {"x": bead[0] + 1, "y": bead[1], "frames": 1, "pixels": 48, "width": 7.0}
    algorithm = {"name": "auto", "readings": 400}
    bench.run(
        plans.feedback, bead[2] - 35, algorithm=algorithm, signal=signal, model=surface, **place
    )
    before, after = bench.column("image").astype(float)
    assert after.max() > 2 * before.max()
    assert not bench.events("bead")


def test_a_users_class_works_in_compare_and_the_run_holds_its_cost(make_bench, monkeypatch):
    monkeypatch.setitem(ALGORITHMS, "uneven", Uneven)
    bench = make_bench()
    bench.run(plans.compare, [40, 60], algorithm="uneven", model=bench.world.true_surface, **TINY)
    run = bench.db[-1]
    events, searches = read_stream(run, "feedback"), read_stream(run, "search")
    assert events["readings"].tolist() == [3, 6, 9, 10] * 2
    assert np.isfinite(events["signals"]).sum() == 20
    assert searches["readings"].tolist() == [12, 12]
    np.testing.assert_allclose(searches["light"], (3 + 14 + 2) * 9 * 0.5e-3)


def test_hadamard_feedback_is_one_use_of_feedback(make_bench):
    patterns = []
    for plan, arguments in (
        (plans.hadamard_feedback, {"modes": 4}),
        (plans.feedback, {"algorithm": Hadamard(4), "probe_dwell": 0.5, "ceiling": None}),
    ):
        bench = make_bench()
        patterns.append(bench.run(plan, piezo=90, **arguments, **TINY))
        assert bench.column("mode", "feedback").tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(*patterns)


def test_with_nothing_to_see_the_start_is_kept(make_bench):
    bench = make_bench()
    bench.RE(mv(bench.microscope.laser.power, 0.01))
    pattern = bench.run(plans.feedback, piezo=300, algorithm=Auto(200), **TINY)
    assert not pattern.any()
    assert bench.column("kept_start", "search").tolist() == [True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either a depth"),
        ({"depth": 50, "piezo": 80}, "either a depth"),
        ({"piezo": 80, "start": "model"}, "give a depth"),
        ({"piezo": 80, "start": "best"}, "'model' or 'flat'"),
        ({"piezo": 80, "algorithm": "dahs"}, "auto, dash"),
        ({"piezo": 80, "algorithm": {"name": "dash", "steps": 2}}, "steps must be from 3"),
        ({"piezo": 80, "algorithm": 3}, "search"),
        ({"piezo": 80, "signal": "contrast"}, "'sharpness'"),
        ({"piezo": 80, "ceiling": -1}, "positive"),
    ],
)
def test_mistakes_are_refused_before_a_run_opens(make_bench, arguments, message):
    bench = make_bench()
    with pytest.raises((ValueError, TypeError), match=message):
        bench.run(plans.feedback, **arguments)
    assert not bench.documents


def test_beads_mend_a_wrong_survey_for_later_plans(make_bench, tmp_path):
    bench = make_bench(**TWISTED)
    truth, error = bench.world.true_surface, rough_surface(1.2, 30, width=1024, seed=77).z - 35
    bench.microscope.survey = Survey(Interface(truth.z + error, truth.pitch), "", None)

    def share():
        bench.run(plans.model_stack, [100], x=8, y=-6, **TINY)
        shown = bench.events("wavefront")[0]["data"]
        return bench.share(shown["slm_pattern"], (8, -6, shown["target_z"]), shown["nominal_z"])

    before = share()
    fit = bench.run(plans.fit_model, [130], fit=["surface"], field=0, readings=700, width=12)
    run = bench.db[fit.uid]
    assert before < 0.5 < 0.7 < share()
    assert bench.db[-1].start["survey_uid"] == fit.uid
    assert 0.7 < fit.surface_change < 1.5
    assert read_stream(run, "search")["readings"].sum() <= 700
    assert all(check.matches for check in verify(run))
    assert f"added to the surface: {fit.surface_change:.2f} µm" in page(run, tmp_path)
