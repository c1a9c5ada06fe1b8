"""The scripts in the folder plans/, which users copy."""

import re
import runpy
import sys

import numpy as np
import pytest

from mbws_bluesky import plans
from mbws_bluesky.report import depth_profile
from mbws_bluesky.startup import Session
from mbws_bluesky.store import open_store
from tests.bench import ROOT
from tests.examples.conftest import next_frames

ON_BEADS = {"first_stack": [], "paper": ["--substacks", "2", "--frames", "3", "--modes", "4"]}
#: The least that the model must gain at each depth. Deep in a spheroid there is little to gain.
ON_CELLS = {"skull": [3, 4], "spheroid": [1.3, 0.9], "tube": [15, 10], "window": [1.5, 1.5]}


@pytest.fixture
def run_script(tmp_path, monkeypatch, calibrated_in):
    def run(name, *arguments):
        calibrated_in(tmp_path / "mbws-store")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *arguments])
        names = runpy.run_path(str(ROOT / f"plans/{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.html").exists()
        return names

    return run


def test_the_shared_calibration_leaves_a_microscope_as_its_own_would(
    tmp_path, calibration, calibrated_in
):
    calibrated_in(tmp_path / "store")
    with Session(tmp_path / "store", progress=False) as session:
        session.RE(plans.calibrate(session.microscope))
        np.testing.assert_array_equal(next_frames(session), calibration.next_frames)


def test_every_script_is_run():
    assert {path.stem for path in ROOT.glob("plans/*.py")} == {*ON_BEADS, *ON_CELLS}


@pytest.mark.parametrize("name", ON_BEADS)
def test_a_script_on_beads_prints_a_large_gain(run_script, capsys, name):
    run_script(name, *ON_BEADS[name])
    numbers = [float(n) for n in re.findall(r"\d+\.?\d*", capsys.readouterr().out)]
    assert numbers[-1] > 10 * numbers[-2]


@pytest.mark.parametrize("name", ON_CELLS)
def test_a_script_on_cells_gains_what_its_sample_allows(run_script, capsys, name):
    depths = run_script(name)["DEPTHS"]
    gains = depth_profile(open_store("mbws-store")[-1], gains=True)["model_over_system"]
    assert gains.index.tolist() == depths
    assert (gains > ON_CELLS[name]).all(), gains
    assert "model_over_system" in capsys.readouterr().out
