"""`calibrate` on microscopes with faults: our simulator's, and another's."""

from dataclasses import replace

import numpy as np
import pytest

from mbws_bluesky.offline import verify
from mbws_bluesky.optics import Calibration
from mbws_bluesky.plans import calibrate, correct_at, model_stack, survey
from mbws_bluesky.store import find_calibration
from tests import other_microscope
from tests.bench import SMALL
from tests.devices.rigs import TWO, rig_file
from tests.plans.helpers import page
from tests.truth import share_now, true_calibration

NO_CAMERA = {"camera": None, "mirror": None}


def test_all_faults_at_once_are_found_kept_and_undone(make_bench, tmp_path):
    rig = rig_file(tmp_path, **NO_CAMERA)
    bench = make_bench(rig, calibrated=False, seed=0, imperfect=True, index_error=1e-9)
    before, true = bench.state(), true_calibration(bench.world)
    found = bench.run(calibrate)
    assert bench.state() == before
    assert found.sign == true.sign == -1
    for name, allowed in {
        "M": 0.001,
        "G": 0.15,
        "center": 0.6,
        "unmodulated": 0.015,
        "distortion": 0.15,
        "curvature": 0.25,
    }.items():
        np.testing.assert_allclose(getattr(found, name), getattr(true, name), atol=allowed)
        assert 0 < found.uncertainty[name] < allowed
    assert np.std(found.phases(np.arange(256)) - bench.world.panel.phases) < 0.06
    correction = np.pad(found.system_correction, (0, 22 - len(found.system_correction)))
    assert np.linalg.norm(correction - true.system_correction) < 0.06
    assert bench.world.clock < bench.column("seconds", "cost")[0] < 150
    assert find_calibration(bench.db).to_dict() == found.to_dict()
    html = page(bench.db[-1], tmp_path)
    assert (html.count('alt="Calibration"'), html.count("passed")) == (2, 4)

    bench.run(survey, pixels=320)
    bench.run(model_stack, [180], x=90, y=-60, **SMALL)
    assert [check.matches for check in verify(bench.db[-1])] == [True, True]
    bench.run(correct_at, 180, x=90, y=-60)
    assert share_now(bench) > 0.9


@pytest.mark.parametrize("name", ["wide", "counting"])
def test_another_microscope_is_calibrated_within_its_limits(make_bench, tmp_path, name):
    rig, hardware = other_microscope.rig_file(tmp_path, other_microscope.LABS[name])
    bench, asked = make_bench(rig, calibrated=False), []
    bench.microscope.ask = asked.append
    bench.run(calibrate)
    cost = bench.events("cost")[0]["data"]
    assert (cost["frames"], cost["patterns"] + 1) == (hardware.frames, hardware.patterns)
    assert hardware.pixel_seconds < cost["seconds"] < 300
    assert not hardware.tripped
    assert (hardware.power, hardware.open) == (hardware.lab.power, False)
    assert len(asked) == 7 * hardware.lab.by_hand

    bench.microscope.laser.power.put(25 if hardware.lab.counting else 10)
    bench.run(survey, width=440, pixels=220, thickness=50, frames=40)
    bench.run(correct_at, 150)
    scanner = bench.microscope.scanner
    assert hardware.share((scanner.offset_x.get(), scanner.offset_y.get())) > 0.85


def test_the_sign_alone_mends_a_calibration_that_could_not_see_it(make_bench):
    bench = make_bench(slm_sign=-1, aberration=(0, 0, 0, 0, 0.3, 0, 0.2))
    true = true_calibration(bench.world)
    # With k and -k exchanged, only the even mode came out with the wrong sign.
    blind = Calibration(true.M, -true.G, true.center, system_correction=(0, 0, 0, 0, 0.3, 0, -0.2))
    with pytest.raises(ValueError, match=r"fails its own check.*suspect sign"):
        bench.run(calibrate, parts=[], calibration=blind)
    assert not find_calibration(bench.db)
    found = bench.run(calibrate, parts="sign", calibration=blind)
    assert (found.sign, found.system_correction) == (-1, true.system_correction)
    np.testing.assert_array_equal(found.G, true.G)


@pytest.mark.parametrize(
    ("faults", "suspect"), [({"pupil_offset": (45, 0)}, "center"), ({"slm_span": 2.6}, "response")]
)
def test_a_part_that_was_wrongly_left_out_fails_the_check(make_bench, faults, suspect):
    bench = make_bench(**faults)
    kept = bench.microscope.calibration
    with pytest.raises(ValueError, match=rf"was not kept.*suspect [\w, ]*{suspect}"):
        bench.run(calibrate, parts=[])
    assert bench.microscope.calibration is kept
    assert bench.is_safe()


def test_without_a_stage_m_is_given_and_another_channel_is_spared(make_bench, tmp_path):
    bench = make_bench(rig_file(tmp_path, stage=None, **NO_CAMERA, **TWO), field_curvature=-6.0)
    bench.microscope.calibration, true = None, true_calibration(bench.world)
    known = {"M": true.M, "center": true.center}
    found = bench.run(calibrate, **known, skip=["response", "aberration"], focus=52)
    np.testing.assert_allclose(found.G, true.G, atol=0.1)
    np.testing.assert_allclose(found.curvature, true.curvature, atol=0.15)
    assert (found.distortion, "M" in found.uncertainty) == ((), False)
    assert bench.column("gain_red").max() < 0.01


def test_mistakes_are_refused_before_anything_moves(bench):
    for arguments, message in [
        ({"skip": ["centre"]}, "no part 'centre'.*center"),
        ({"center": (5000, 1)}, "outside an SLM"),
        ({"M": [[1, 1], [1, 1]]}, "invertible"),
        ({"focus": 900}, "outside its limits"),
        (
            {"parts": "sign", "calibration": replace(bench.microscope.calibration, wavelength=0.9)},
            "no earlier calibration of this SLM and wavelength",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            bench.run(calibrate, **arguments)
        assert not bench.documents
