"""A new fault is one field of Calibration and one part of calibrate. These hold the rest to it."""

from dataclasses import fields, replace

import numpy as np
import pytest

from mbws_bluesky.files import read_calibration, write_calibration
from mbws_bluesky.optics import QUANTITIES, Calibration
from mbws_bluesky.plans import calibrate
from mbws_bluesky.plans._calibrate.parts import PARTS, suspects
from mbws_bluesky.report._calibration import _values
from mbws_bluesky.runs import calibration_event

PLAIN = Calibration(np.eye(2), 300 * np.eye(2), (960, 576))
FIELDS = [field.name for field in fields(Calibration)]
#: What a calibration says of itself and of its rig, which no part measures.
NOT_MEASURED = ["slm_shape", "wavelength", "uncertainty", "uid", "setup"]
#: For the fields that do not take just any numbers of their shape.
EXAMPLES = {
    "slm_shape": (1024, 1280),
    "sign": -1,
    "response": (0, 3, 7),
    "uncertainty": {"G": 0.25},
    "uid": "0123abcd",
    "setup": {"numerical_aperture": 0.8},
}


def with_another(name):
    shape = QUANTITIES[name].shape
    if name in EXAMPLES:
        return replace(PLAIN, **{name: EXAMPLES[name]})
    numbers = np.random.default_rng(0).uniform(0.2, 0.9, [size or 3 for size in shape])
    return replace(PLAIN, **{name: numbers.tolist()})


@pytest.mark.parametrize("name", FIELDS)
def test_every_field_reaches_the_file_with_its_sentence(name, tmp_path):
    changed, path = with_another(name), tmp_path / "calibration.toml"
    write_calibration(path, changed)
    np.testing.assert_equal(vars(read_calibration(path)), vars(changed))
    text = path.read_text(encoding="utf-8")
    assert f"# {QUANTITIES[name].sentence}\n" in text
    assert f"format = {QUANTITIES[name].since}\n" in text


# A run's start document holds these two.
@pytest.mark.parametrize("name", [name for name in FIELDS if name not in ("uid", "setup")])
def test_every_field_reaches_the_event(name):
    changed = with_another(name)
    event = calibration_event(changed)
    if name == "uncertainty":
        assert event["uncertainty_G"] == 0.25
    else:
        np.testing.assert_array_equal(event[name], getattr(changed, name))


@pytest.mark.parametrize("name", FIELDS)
def test_every_field_reaches_the_report(name):
    assert _values(with_another(name)) != _values(PLAIN)


@pytest.mark.parametrize("name", ["system_correction", "beam_center", "distortion", "curvature"])
def test_numbers_must_be_finite_and_of_their_shape(name):
    good = np.array(getattr(with_another(name), name))
    for bad in (good * np.nan, [good]):
        with pytest.raises(ValueError, match=f"{name} must hold .*finite numbers"):
            replace(PLAIN, **{name: bad})


def test_every_field_is_set_by_one_part_or_named_as_not_measured():
    measured = [name for part in PARTS for name in part.fields]
    assert sorted(measured + NOT_MEASURED) == sorted(FIELDS)


def test_every_part_has_a_step_and_is_in_the_plans_help():
    assert all(part.steps and f'"{part.name}"' in calibrate.__doc__ for part in PARTS)


def test_each_figure_of_the_check_has_its_suspects():
    named = [suspects(test) for test in ("lateral", "axial", "span", "gain")]
    assert named == ["center, G or M", "sign, G or M", "response", "aberration"]
