import json
import os
import re
import subprocess
import sys

import pytest
import tifffile

from mbws_bluesky.store import open_store
from tests.bench import mbws
from tests.ioc.running import running_ioc


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The whole demo, once, and over Channel Access."""
    folder = tmp_path_factory.mktemp("demo")
    with running_ioc(folder) as ioc:
        done = mbws("demo", "--out", folder / "out", "--seed", 0, "--rig", ioc.rig_file)
        checked = mbws("check", "--rig", ioc.rig_file)
    return folder / "out", done, checked


def test_the_demo_shows_the_papers_result(demo):
    out, done, _ = demo
    summary = json.loads((out / "summary.json").read_text())
    none, feedback, model = (summary["signal"][key] for key in ("none", "feedback", "model"))
    assert summary["depths_um"] == [89, 168, 246, 325]
    assert model[-1] >= 21 * max(none[-1], feedback[-1])
    assert feedback[0] > 1.3 * none[0]
    assert (summary["simulated"], summary["seed"]) == (True, 0)
    assert re.search(rf"325 +{none[-1]:.0f} +{feedback[-1]:.0f} +{model[-1]:.0f}", done.stdout)
    assert "100%" in done.stderr
    assert "Warning" not in done.stderr
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image") >= 3
    assert "fits of the paper&#39;s authors" in page
    assert page.count("<td>2,048</td>") == 4

    db = open_store(out / "store")
    assert [run.start["plan_name"] for run in db()] == ["compare", "survey", "calibrate"]
    assert db[-1].start["survey_uid"] == db[-2].start["uid"]
    assert db[-1].start["calibration_uid"] == db[-3].start["uid"]


def test_its_runs_can_be_listed_verified_reported_and_exported(demo, command, tmp_path):
    store = "--store", demo[0] / "store"
    assert len(command("runs", *store).splitlines()) == 4
    listed = command(
        "runs", "--plan", "survey", "--where", "seed=0", "--since", "2020-01-01", *store
    )
    uid = listed.splitlines()[1].split()[0]
    assert len(command("runs", "--status", "fail", *store).splitlines()) == 1
    assert command("verify", *store).count("matches") == 5

    command("report", uid, "--out", tmp_path / "survey.html", *store)
    assert uid in (tmp_path / "survey.html").read_text(encoding="utf-8")
    written = command("export", uid, "--out", tmp_path / "export", *store).splitlines()
    shapes = [tifffile.imread(name).shape for name in written if name.endswith(".ome.tif")]
    assert 60 in [shape[0] for shape in shapes]
    with pytest.raises(SystemExit, match="no single run 'nothing'"):
        command("report", "nothing", *store)


def test_check_reports_each_instrument_and_names_those_that_fail(demo, command, capsys):
    assert len(re.findall("^ok ", demo[2].stdout, re.M)) == 9
    assert "limits 0 to 400" in demo[2].stdout
    with pytest.raises(SystemExit, match="Not ready: scanner, pmt"):
        command("check", "--rig", next(demo[0].parent.glob("epics-*.toml")))
    assert capsys.readouterr().out.count("FAILED") == 9


def test_a_sample_is_rehearsed_on_an_imperfect_microscope_with_no_camera(command, tmp_path):
    command("demo", "--sample", "tube", "--imperfect", "--out", tmp_path)
    assert min(json.loads((tmp_path / "summary.json").read_text())["model_over_best_other"]) > 5
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "deep in cells in a glass tube" in page
    assert "camera" not in page


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "mbws_bluesky", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "demo" in done.stdout
    assert not re.search(r"\| +(numpy|bluesky|ophyd|pydantic)$", done.stderr, re.M)


def test_the_shell_has_the_names_and_short_errors(tmp_path):
    typed = [
        "RE(z_stack(microscope, 10, 12, 2))",
        "RE(count([microscope]))",
        "RE(z_stack(microscope, 10, 999, 2))",
        "print('found', db[-2].start['plan_name'], len(db[-2].table()))",
    ]
    environment = os.environ | {"IPYTHONDIR": str(tmp_path / "ipython")}
    done = mbws("shell", cwd=tmp_path, input="\n".join([*typed, ""]), env=environment)
    assert "found z_stack 2" in done.stdout
    assert "scanner_mean" in done.stdout
    assert "piezo 999 is outside its limits" in done.stdout
    assert "Traceback" not in done.stdout
    assert "100%" in done.stderr
