import os

import numpy as np
import pytest

from mbws_bluesky.files import read_calibration, write_calibration
from mbws_bluesky.files._text import read_toml
from mbws_bluesky.optics import Calibration
from tests.bench import ROOT

LEAST = "M = [[1, 0], [0, 1]]\nG = [[300, 0], [0, -300]]\ncenter = [960, 576]\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calibration.toml"


@pytest.fixture
def calibration():
    m, g = np.eye(2) + np.random.default_rng(0).normal(0, 0.1, (2, 2, 2))
    rest = {"residual_m": 1e-17, "residual_g": 0.2, "system_correction": (0, np.pi)}
    return Calibration(m, g, (1 / 3, 500), (600, 800), wavelength=0.92, uid='a "µ"\\', **rest)


def test_round_trip_is_exact(path, calibration):
    write_calibration(path, calibration)
    assert read_calibration(path).to_dict() == calibration.to_dict()
    assert read_toml(path)["format"] == 1


def test_a_calibration_with_faults_is_format_2(path):
    kept = read_calibration(ROOT / "tests/data/calibration-format-2.toml")
    assert (kept.sign, len(kept.response), kept.uncertainty["center"]) == (-1, 4, 0.3)
    write_calibration(path, kept)
    assert read_calibration(path).to_dict() == kept.to_dict()
    assert read_toml(path) == read_toml(ROOT / "tests/data/calibration-format-2.toml")


def test_a_calibration_with_its_setup_is_format_3(path):
    kept = read_calibration(ROOT / "tests/data/calibration-format-3.toml")
    assert (kept.setup["numerical_aperture"], kept.setup["slm_invert"]) == (0.8, "False")
    assert (
        kept.to_dict() == read_calibration(ROOT / "tests/data/calibration-format-2.toml").to_dict()
    )
    write_calibration(path, kept)
    assert read_toml(path) == read_toml(ROOT / "tests/data/calibration-format-3.toml")


def test_a_failed_write_leaves_the_old_file(path, calibration, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path.write_text(LEAST)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_calibration(path, calibration)
    assert path.read_text() == LEAST
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_however_it_was_saved(path, encoding, newline):
    path.write_text(LEAST + "uid\xa0= 'µé'\n", encoding=encoding, newline=newline)
    assert read_calibration(path).uid == "µé"


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("format = 3\nnew = 1", "format 3.*Upgrade"),
        ("format = 4", "format 4.*Upgrade"),
        (LEAST + "[setup]\nna = 0.8", "setup takes.*not na"),
        (LEAST + "[setup]\nn_immersion = 'water'", "needs a number"),
        (LEAST + "[setup]\nslm.invert = 'True'", "table of numbers and text"),
        (LEAST + "sign = 0", "sign must be 1 or -1"),
        (LEAST + "response = [0, -3, -6]", "response must rise.*sign = -1"),
        (LEAST + "curvature = [8]", "curvature must be three numbers"),
        (LEAST + "[uncertainty]\ncentre = 1", "uncertainty takes.*not centre"),
        ("format = 'one'", "format must be 1"),
        (LEAST.replace("center", "centre"), "no key 'centre'. Did you mean center"),
        (LEAST.replace("M =", "#"), "lacks M"),
        (LEAST.replace("[0, 1]", "[0]"), "M must be two rows"),
        (LEAST.replace("[0, 1]", "[1, 0]"), "M must be an invertible"),
        (LEAST.replace("960", "nan"), "center must be two numbers"),
        (LEAST.replace("960", "true"), "center must be two numbers"),
        (LEAST + "slm_shape = [1152.5, 1920]", "whole numbers"),
        (LEAST + "uid = 5", "uid must be text"),
        (LEAST + "residual_m = 0,5", "line 4.*decimals with a point"),
        (LEAST + "uid = “a”", "line 4.*straight quotes"),
        (LEAST + 'uid = "C:\\Users\\me"', "line 4.*single quotes"),
        (LEAST + 'uid = "C:\\new\\table.lut"', "control character.*single quotes"),
        pytest.param("a = " + "[" * 5000, "nest too deeply", id="nested"),
    ],
)
def test_mistakes_are_named(path, content, reason):
    path.write_text(content, encoding="utf-8")
    with pytest.raises(ValueError, match=rf"calibration\.toml.*{reason}"):
        read_calibration(path)


def test_strings_that_are_no_paths_stay_as_they_are(path):
    path.write_text('end = "\\r\\n"\nname = "a\xa0−b"\nlow = −1', encoding="utf-8")
    assert read_toml(path) == {"end": "\r\n", "name": "a\xa0−b", "low": -1}


def test_mixed_and_foreign_code_pages(path):
    path.write_bytes("# µm\n".encode("cp1252") + "name = 'é'".encode())
    assert read_toml(path) == {"name": "é"}
    path.write_bytes("name = 'Микроскоп'".encode("cp1251"))
    with pytest.raises(ValueError, match="UTF-8"):
        read_toml(path)
