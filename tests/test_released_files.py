"""What a release stored must open, whole, in every later one."""

import json
import shutil

import numpy as np
import pytest

from mbws_bluesky import plans
from mbws_bluesky.drivers import read_rig
from mbws_bluesky.files import read_calibration
from mbws_bluesky.offline import verify
from mbws_bluesky.report import write_report
from mbws_bluesky.startup import Session
from mbws_bluesky.store import find_calibration, open_store, read_stream, read_volume, run_status
from tests.bench import ROOT, SMALL


@pytest.fixture(params=["release-0.1.0", "release-0.2.0"])
def released(request, tmp_path):
    return shutil.copytree(ROOT / "tests/data" / request.param, tmp_path / "released")


def test_every_stored_value_is_there(released):
    db = open_store(released / "store")
    sums = json.loads((released / "sums.json").read_text())
    assert sorted(run.start["uid"] for run in db()) == sorted(sums)
    for uid, fields in sums.items():
        assert run_status(db[uid]) == "success"
        for name, expected in fields.items():
            stream, field = name.split("/")
            values = read_stream(db[uid], stream, [field])[field]
            assert np.nansum(values.astype(float)) == pytest.approx(expected, rel=1e-9), name
    assert all(check.matches for check in verify(db[-1]))
    assert read_volume(db[-1], "none").shape[0] == 3
    write_report(db[-1], released / "report.html")
    assert "kept for ever" in (released / "report.html").read_text(encoding="utf-8")


def test_the_calibration_and_rig_files_open(released):
    stored = find_calibration(open_store(released / "store"), "kept")
    assert read_calibration(released / "calibration.toml").to_dict() == stored.to_dict()
    np.testing.assert_allclose(stored.C * 2 * np.pi, [[542, 0], [0, -563]], atol=3)
    assert read_rig(released / "lab.toml").name == "lab"


def test_work_goes_on_from_the_stored_calibration_and_survey(released):
    with Session(released / "store", released / "rig.toml", progress=False) as session:
        old = session.db[-1].start
        depth = old["plan_args"]["depths"][:1]
        session.RE(plans.model_stack(session.microscope, depth, model=old["survey_uid"], **SMALL))
        assert session.db[-1].start["calibration_uid"] == old["calibration_uid"]
