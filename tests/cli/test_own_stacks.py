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
