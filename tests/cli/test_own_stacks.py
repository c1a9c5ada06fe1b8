"""What `mbws correct` and `mbws import` make of a stack's geometry, and what they say of it."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy.io import savemat

from mbws_bluesky.files import write_calibration
from mbws_bluesky.optics import Calibration
from mbws_bluesky.store import open_store, read_volume

DYE = 10 + 200 / (1 + np.exp(np.arange(30.0) - 15))
SURVEY = np.random.default_rng(0).poisson(DYE[:, None, None], (30, 64, 128)).astype(np.uint16)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_half_a_frame_is_not_stretched_and_drive_voltages_are_noticed(command):
    write_calibration("cal.toml", Calibration(np.eye(2), 56 * np.eye(2), center=(960, 576)))
    notes = {"axes": "ZYX", "unit": "um", "spacing": 1.0}
    tifffile.imwrite("s.tif", SURVEY, imagej=True, resolution=(1, 1), metadata=notes)
    np.savetxt("volts.lut", [(level, 100 + 5 * level) for level in range(256)], "%d")
    options = "--target 10 10 20 --depth --zoom 4 --calibration cal.toml --lut volts.lut --out out"
    with pytest.warns(UserWarning, match="up to 1375.*drive voltages"):
        printed = command("correct", "s.tif", *options.split())
    assert "Voxel size: 1 × 1 × 1 µm" in printed
    (target,) = pd.read_csv("out/targets.csv").itertuples()
    assert (target.survey_column, target.survey_row) == pytest.approx((73.5, 41.5))


def test_a_survey_from_inside_outwards_among_others(command, capsys):
    blank = np.zeros_like(SURVEY)
    savemat("s.mat", {"scans": [[blank, blank], [blank, SURVEY[::-1]]], "other": blank})
    options = "s.mat --variable scans --axes tpzyx --time 1 --position 1 --pitch 0.5 --z-step 2"
    with pytest.raises(SystemExit, match="reverse"):
        command("import", *options.split(), "--store", "store")
    assert "Voxel size: 0.5 × 0.5 × 2 µm" in capsys.readouterr().err
    uid = command("import", *options.split(), "--reverse-z", "--store", "store").strip()
    assert np.array_equal(read_volume(open_store("store")[uid]), SURVEY)


@pytest.mark.parametrize(
    ("options", "message"),
    [("--no-survey --shape window", "describe a survey"), ("--shape layer", "refractive index")],
)
def test_import_refuses_a_shape_that_it_cannot_use_before_it_reads(command, options, message):
    with pytest.raises(SystemExit, match=message):
        command("import", "missing.tif", *options.split())


def test_a_flatness_map_that_would_not_wrap_at_2_pi_is_noticed(command):
    panel = {"center": (40, 30), "slm_shape": (60, 80), "response": (0, 2.4 * np.pi)}
    write_calibration("cal.toml", Calibration(np.eye(2), 4 * np.eye(2), **panel))
    np.save("flat.npy", np.zeros((60, 80), np.uint8))
    options = "--target 0 0 20 --calibration cal.toml --flatness flat.npy"
    with pytest.warns(UserWarning, match=r"span 2\.40π"), pytest.raises(SystemExit, match="exist"):
        command("correct", "missing.tif", *options.split())
