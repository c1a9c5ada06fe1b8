import subprocess
import sys

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted

from mbws_bluesky.files import read_calibration, write_calibration
from mbws_bluesky.plans import calibrate, measure_lag, model_stack, survey
from mbws_bluesky.store import find_calibration
from tests.bench import ROOT, TWISTED
from tests.drivers.fakes.bench import vendor_bench


def error(found, true):
    return np.abs(found - true).max() / np.abs(true).max()


def test_a_twisted_rig_is_recovered_stored_and_good_for_imaging(make_bench, tmp_path):
    bench = make_bench(calibrated=False, seed=5, **TWISTED)
    bench.microscope.camera.exposure.put(30)  # saturating, so the plan has to shorten it
    before = bench.state()
    found = bench.run(calibrate)
    assert error(found.M, bench.truth.M) < 0.002
    assert error(found.C, bench.truth.C) < 0.005
    assert np.hypot(*np.subtract(found.center, bench.truth.beam_center)) < 0.4
    assert 0 < found.residual_m < 0.01
    assert bench.state() == before

    write_calibration(tmp_path / "c.toml", found)
    assert read_calibration(tmp_path / "c.toml").to_dict() == found.to_dict()
    assert find_calibration(bench.db, "sim").to_dict() == found.to_dict()
    assert find_calibration(bench.db, "another rig") is None
    assert find_calibration(bench.db, "sim", simulated=False) is None

    bench.run(survey, width=400, pixels=400)
    bench.run(model_stack, [200], x=30, y=-20, frames=21)
    shown = bench.events("wavefront")[0]["data"]
    assert bench.share(shown["slm_pattern"], (30, -20, shown["target_z"]), shown["nominal_z"]) > 0.9
    assert bench.signals()[0] > 1000

    later = (
        "import sys; from mbws_bluesky.startup import Session; from mbws_bluesky import plans\n"
        "with Session(sys.argv[1]) as s:\n"
        "    s.RE(plans.z_stack(s.microscope, 9, 9, 1)); print(s.db[-1].start['calibration_uid'])"
    )
    printed = subprocess.check_output([sys.executable, "-c", later, tmp_path / "store"], text=True)
    assert printed.strip() == found.uid


def test_a_calibration_holds_for_its_own_wavelength_only(bench, make_bench, tmp_path):
    text = (ROOT / "devices/sim.toml").read_text(encoding="utf-8")
    (tmp_path / "red.toml").write_text(text.replace("0.804", "0.82"), encoding="utf-8")
    red = make_bench(tmp_path / "red.toml").run(calibrate, parts=["M", "G"], skip="check")
    assert error(red.C, bench.truth.C * 0.82 / 0.804) < 0.005
    with pytest.raises(ValueError, match=r"measured at 0\.82 µm"):
        bench.run(model_stack, [50], calibration=red.uid, model=bench.world.true_surface)


def test_a_featureless_slide_is_refused(make_bench):
    bench = make_bench(calibrated=False, slide="blank")
    with pytest.raises(ValueError, match="share no features"):
        bench.run(calibrate, pixels=128)
    assert bench.is_safe()
    with pytest.raises(ValueError, match="no calibration yet"):
        bench.run(survey)


@pytest.fixture
def by_hand(make_bench, tmp_path):
    text = (ROOT / "devices/sim.toml").read_text(encoding="utf-8")
    for part in ("mirror", "holder"):
        text = text.replace(f"[{part}]\n", f"[{part}]\nmanual = true\n")
    (tmp_path / "rig.toml").write_text(text, encoding="utf-8")
    return make_bench(tmp_path / "rig.toml")


def test_the_operator_is_asked_with_the_shutter_closed(by_hand):
    asked = []
    by_hand.microscope.ask = lambda text: asked.append((text, by_hand.world.shutter_open))
    by_hand.run(calibrate, pixels=128, zoom=20, displacement=5, gradient=0.05)
    by_hand.run(survey, width=200, pixels=64)
    expected = ["mirror into", "mirror out of", "bead slide", "the sample"]
    assert [word in text for word, (text, _) in zip(expected, asked, strict=True)] == [True] * 4
    assert not any(is_open for _, is_open in asked)

    by_hand.run(measure_lag)
    with pytest.raises(ValueError, match="no survey yet of the sample as it now lies"):
        by_hand.run(model_stack, [50])


def test_without_a_keyboard_the_plan_pauses_for_the_operator(by_hand, capsys):
    by_hand.microscope.ask = None
    with pytest.raises(RunEngineInterrupted):
        by_hand.run(measure_lag)
    assert "bead slide" in capsys.readouterr().out
    assert not by_hand.events()
    by_hand.RE.resume()
    assert len(by_hand.events()) == 3


def test_the_lag_is_measured_and_stays_set(make_bench):
    bench = make_bench(scanner_lag=22.5)
    assert bench.run(measure_lag) == pytest.approx(22.5, abs=0.3)
    assert bench.microscope.scanner.lag.get() == pytest.approx(22.5, abs=0.3)
    assert not bench.microscope.scanner.bidirectional.get()


def test_the_lag_of_a_mirror_on_the_ni_card_is_measured(make_bench, tmp_path):
    with vendor_bench(tmp_path, true_lag=137.0) as vendor:
        bench = make_bench(vendor.rig_file)
        microscope = bench.microscope
        microscope.ask = lambda text: None
        with pytest.raises(ValueError, match="would be dark"):
            bench.run(measure_lag)
        microscope.laser.power.put(10)
        microscope.pmt.gain.put(microscope.pmt.gain.limits[1] / 2)
        assert bench.run(measure_lag, zoom=4, pixels=64) == pytest.approx(137, abs=0.5)
        assert bench.is_safe()
        bench.close()


def test_small_frames_work_or_are_named(make_bench):
    bench = make_bench(calibrated=False)
    found = bench.run(calibrate, pixels=96, skip=["beam", "distortion", "curvature", "aberration"])
    assert error(found.M, bench.truth.M) < 0.002
    assert error(found.C, bench.truth.C) < 0.005
    with pytest.raises(ValueError, match="With pixels=32, the frames may be too narrow"):
        bench.run(calibrate, pixels=32, skip="beam")
