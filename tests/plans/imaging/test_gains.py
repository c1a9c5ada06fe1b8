"""The model is credited only with what it corrects."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from mbws_bluesky import plans
from mbws_bluesky.cli._demo import _write_results
from mbws_bluesky.errors import InputError
from mbws_bluesky.feedback import Hadamard
from mbws_bluesky.offline import verify
from mbws_bluesky.report import depth_profile, export_run, write_report
from mbws_bluesky.store import open_store, read_volume
from tests.bench import ROOT, SMALL, Bench
from tests.truth import true_calibration

ABERRATION = (0, 0, 0, 0, 0.5, -0.4, 0.3, 0, 0, 0.2, -0.35)


@pytest.fixture(scope="module")
def poor(tmp_path_factory):
    """A poor objective, with its system correction, over a flat surface."""
    store = tmp_path_factory.mktemp("store")
    with Bench(store, sample="flat", aberration=ABERRATION, seed=5) as bench:
        bench.microscope.calibration = true_calibration(bench.world)
        bench.run(plans.survey, width=100, pixels=64, frames=30)
        yield bench


@pytest.fixture(scope="module")
def shallow(poor):
    poor.run(plans.before_and_after, [12], frames=9, z_step=1, pixels=128, power=10)
    return poor.db[-1]


def page_of(run, folder):
    write_report(run, folder / "page.html")
    return (folder / "page.html").read_text(encoding="utf-8")


def test_the_model_gains_nothing_where_the_sample_has_nothing_to_correct(shallow):
    assert list(depth_profile(shallow)) == ["none", "system", "model"]
    gains = depth_profile(shallow, gains=True).loc[12]
    assert list(gains.index) == ["system_over_none", "model_over_system"]
    assert gains["system_over_none"] > 1.8
    assert gains["model_over_system"] == pytest.approx(1, abs=0.05)
    assert shallow.start["num_points"] == 27
    assert read_volume(shallow).name == "model"


def test_the_page_the_export_and_verify_have_the_system_correction(shallow, tmp_path):
    page = page_of(shallow, tmp_path)
    assert "System correction ÷ no correction" in page
    assert "Model-based ÷ system correction" in page
    assert "Model-based ÷ no correction" not in page
    files = {path.name[9:]: path for path in export_run(shallow, tmp_path)}
    assert "volume_system.ome.tif" in files
    head = files["gains.csv"].read_text(encoding="utf-8-sig").splitlines()[0]
    assert head == "depth_um,system_over_none,model_over_system"
    (check,) = (check for check in verify(shallow) if check.what.startswith("system correction"))
    assert check.matches


def test_the_demo_does_not_count_the_system_correction_for_the_model(shallow, tmp_path, capsys):
    _write_results(shallow, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))
    assert summary["model_over_best_other"] == pytest.approx([1], abs=0.05)
    assert summary["system_over_none"][0] > 1.8
    assert "system / none" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("release", "column"),
    # Only the second was taken with a system correction.
    [("0.1.0", "model_over_system"), ("0.2.0", "model_and_system_over_none")],
)
def test_a_released_runs_gain_is_named_for_what_it_holds(tmp_path, release, column):
    store = shutil.copytree(ROOT / f"tests/data/release-{release}/store", tmp_path / "store")
    run = open_store(store)[-1]
    signal, gains = depth_profile(run), depth_profile(run, gains=True)
    assert list(gains.filter(regex="^model")) == [column, "model_over_feedback"]
    np.testing.assert_allclose(gains[column], signal["model"] / signal["none"])


def test_verify_notices_a_wrong_system_pattern(poor, monkeypatch):
    monkeypatch.setattr("mbws_bluesky.plans._core.steps.baseline_pattern", lambda run, *_: run.flat)
    poor.run(plans.before_and_after, [12], **SMALL)
    (wrong,) = (check for check in verify(poor.db[-1]) if not check.matches)
    assert wrong.what.startswith("system correction")


@pytest.mark.parametrize(
    ("plan", "options", "after"),
    [
        (plans.compare, {"depths": [12], "modes": 4}, ["feedback", "model"]),
        (plans.hadamard_feedback, {"piezo": 46, "modes": 4}, ["feedback"]),
        (plans.feedback, {"piezo": 46, "algorithm": Hadamard(4)}, ["feedback"]),
        (plans.feedback, {"depth": 12, "start": "flat", "algorithm": Hadamard(4)}, ["feedback"]),
    ],
)
def test_a_search_is_compared_with_its_own_start(poor, plan, options, after):
    poor.run(plan, **options, **SMALL)
    assert list(poor.column("correction", "wavefront")) == ["none", "system", *after]
    assert poor.db[-1].start["num_points"] == len(poor.events())
    assert not poor.column("slm_pattern", "wavefront")[0].any()
    assert "feedback_over_system" in depth_profile(poor.db[-1], gains=True)


@pytest.mark.parametrize(
    ("changes", "taken"),
    [
        ({"system_correction": ()}, ["none", "model"]),
        ({"system_correction": (0, 0, 0, 0, 0.01)}, ["none", "model"]),
        ({"system_correction": (), "unmodulated": 0.1}, ["none", "system", "model"]),
    ],
)
def test_no_light_is_spent_on_a_system_correction_that_does_nothing(poor, changes, taken):
    calibration = replace(poor.microscope.calibration, **changes)
    poor.run(plans.before_and_after, [12], calibration=calibration, **SMALL)
    assert list(depth_profile(poor.db[-1])) == taken
    assert "model_over_system" in depth_profile(poor.db[-1], gains=True)


def test_a_run_without_the_system_correction_alone_says_that_its_gain_includes_it(poor, tmp_path):
    @plans.imaging_plan
    def as_released(microscope):
        for correction in ("none", "model"):
            yield from plans.correct_at(microscope, 12, width=8, pixels=32, correction=correction)
            yield from plans.take_frame(microscope)

    poor.run(as_released)
    assert list(depth_profile(poor.db[-1], gains=True)) == ["model_and_system_over_none"]
    assert "includes the system correction" in page_of(poor.db[-1], tmp_path)


@pytest.mark.parametrize(
    ("plan", "options"),
    [
        (plans.time_lapse, {"targets": [(0, 0, 12)], "num": 2, "pixels": 32}),
        (plans.wide_field, {"depth": 12, "width": 8, "thickness": 1}),
    ],
)
def test_a_run_of_the_model_alone_claims_no_gain(poor, tmp_path, plan, options):
    poor.run(plan, **options)
    assert depth_profile(poor.db[-1], gains=True).empty
    page = page_of(poor.db[-1], tmp_path)
    assert "with the system correction and the model" in page
    assert "measures no gain" in page


def test_a_pattern_of_ones_own_is_not_said_to_hold_the_system_correction(poor, tmp_path):
    @plans.imaging_plan
    def against_my_own(microscope):
        own = {"correction": "mine", "pattern": np.zeros_like(poor.world.levels)}
        for choice in (own, {}):
            yield from plans.correct_at(microscope, 12, width=8, pixels=32, **choice)
            yield from plans.take_frame(microscope)

    poor.run(against_my_own)
    assert "is partly due to that" in page_of(poor.db[-1], tmp_path)


def test_system_may_still_name_a_pattern_of_ones_own(poor):
    own = np.full(poor.world.levels.shape, 7, np.uint8)

    @plans.imaging_plan
    def both(microscope):
        yield from plans.correct_at(microscope, 12, correction="system", pattern=own)
        yield from plans.correct_at(microscope, 12, correction="system")
        yield from plans.correct_at(microscope, 12)

    poor.run(both)
    given, system, _ = poor.column("slm_pattern", "wavefront")
    assert np.array_equal(given, own)
    assert len(np.unique(system)) > 50
    assert all(check.matches for check in verify(poor.db[-1]))
    with pytest.raises(InputError, match="'system' for the system correction alone"):
        poor.run(plans.correct_at, 12, correction="sistem")
