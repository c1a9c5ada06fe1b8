import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.plan_stubs import mv
from bluesky.plans import count, grid_scan, scan

from mbws_bluesky import plans
from mbws_bluesky.drivers import read_rig
from tests.bench import ROOT, SMALL

SIM = (ROOT / "devices/sim.toml").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_stock_plans_work_with_best_effort_callback(bench, capsys, request):
    request.addfinalizer(lambda: plt.close("all"))
    m = bench.microscope
    bench.RE.subscribe(BestEffortCallback())
    bench.RE(mv(m.scanner.pixels, 16))
    bench.RE(count([m.scanner, m.piezo, m.xy_stage, m.pmt, m.laser, m.slm, m.camera, m.mirror]))
    assert bench.db[-1].table()["scanner_mean"][1] == pytest.approx(66, abs=3)

    bench.RE(scan([m], m.piezo, 15, 55, 5))
    signal = bench.db[-1].table()["scanner_mean"].to_numpy()
    assert signal[0] > 800
    assert bench.db[-1].xarray()["scanner_image"].shape == (5, 16, 16)

    bench.RE(mv(m.piezo, 15))
    bench.RE(grid_scan([m], m.xy_stage.x, -5, 5, 2, m.laser.power, 10, 20, 2))
    signal = bench.db[-1].table()["scanner_mean"].to_numpy() - 66
    assert signal[1::2] / signal[::2] == pytest.approx([4, 4], rel=0.1)
    assert bench.is_safe()
    printed = capsys.readouterr().out
    assert all(name in printed for name in ("scanner_mean", "piezo", "stage_x", "laser_power"))


def test_devices_have_units_limits_and_configuration(bench):
    m = bench.microscope
    assert m.piezo.describe()["piezo"]["units"] == "µm"
    assert m.piezo.limits == (0, 400)
    assert m.scanner.describe_configuration()["scanner_dwell"]["units"] == "µs"
    bad = [(m.piezo, 401), (m.laser.power, -1), (m.scanner.pixels, 8.5), (m.mirror, "up")]
    for movable, value in [*bad, (m.slm, np.zeros((4, 4), np.uint8)), (m.pmt.gain, np.nan)]:
        with pytest.raises(ValueError, match=movable.name):
            movable.set(value)


def test_averaging_lowers_the_noise(bench):
    bench.microscope.scanner.pixels.put(64)
    noise = []
    for average in (1, 9):
        bench.run(plans.z_stack, 10, 10, 1, average=average, md={"sample": "dye"})
        noise.append(bench.column("image").std())
    assert noise[0] / noise[1] == pytest.approx(3, rel=0.1)
    assert bench.db[-1].start["sample"] == "dye"


def test_the_rig_file_is_the_built_in_default():
    from_file, built_in = read_rig(ROOT / "devices/sim.toml"), read_rig()
    assert from_file.name == built_in.name
    assert (from_file.optics, from_file._simulation) == (built_in.optics, built_in._simulation)
    assert from_file.connect("piezo").limits == built_in.connect("piezo").limits


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "Upgrade"),
        ("format = 1", "", "format = 1"),
        ("\nlimits", "\nlimit", r"\[piezo\] has an unknown key 'limit'. Did you mean 'limits'"),
        ("[0.0, 400.0]", '"wide"', r"\[piezo\] limits = 'wide'"),
        ("0.804", "804", r"\[optics\] wavelength is 804; give it in µm"),
        ('"paper"', '"glass"', r"\[simulation\] sample = 'glass'.*'paper'"),
        ("[pmt]", "[pmts]", "unknown key 'pmts'"),
        ('[slm]\ndriver = "simulated"', '[slm]\ndriver = "ni"', r"\[slm\] driver = 'ni': expected"),
        ('[slm]\ndriver = "simulated"', "", r"needs a \[slm\] table"),
        ('[slm]\ndriver = "simulated"', '[slm]\ndriver = "no.py:Slm"', "cannot be loaded"),
    ],
)
def test_a_wrong_rig_file_names_the_key(tmp_path, old, new, message):
    (tmp_path / "rig.toml").write_text(SIM.replace(old, new, 1), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        read_rig(tmp_path / "rig.toml")


OWN = """
from ophyd import Component, Device, Signal
from ophyd.sim import SynAxis
from mbws_bluesky.drivers import PmtDriver

class Laser(Device):
    power = Component(Signal, value=20.0)
    shutter = Component(Signal, value=False)

class Pmt(PmtDriver):
    def __init__(self, *, start: float):
        self._gain = start
    def identify(self): return "ours"
    def gain(self): return self._gain
    def _set_gain(self, gain): self._gain = gain
    def overloaded(self): return False
    def reset(self): pass

class Slm(Device):
    pattern = Component(Signal, value=__import__("numpy").zeros((1152, 1920), "uint8"))
"""


def rig_with(folder, **tables):
    (folder / "ours.py").write_text(OWN)
    text = SIM
    for name, table in tables.items():
        text = re.sub(rf"\[{name}\]\n(.+\n)+", f"[{name}]\n{table}\n", text)
    (folder / "rig.toml").write_text(text, encoding="utf-8")
    return folder / "rig.toml"


def test_a_labs_own_devices_and_drivers_stand_in(make_bench, tmp_path):
    own = {name: f'driver = "ours.py:{name.title()}"' for name in ("laser", "slm", "pmt")}
    own["pmt"] += "\nstart = 3"
    bench = make_bench(rig_with(tmp_path, piezo='driver = "ophyd.sim:SynAxis"', **own))
    shutter = []
    bench.microscope.laser.shutter.subscribe(lambda value, **_: shutter.append(value), run=False)
    bench.run(plans.hadamard_feedback, 100, modes=4, **SMALL)
    assert bench.column("piezo").tolist() == [99.5, 100, 100.5] * 2
    assert set(bench.column("gain")) == {3}
    assert True in shutter
    assert bench.is_safe()
    assert bench.microscope.piezo.position == 0


def test_an_own_device_that_lacks_a_signal_is_refused(make_bench, tmp_path):
    with pytest.raises(ValueError, match="pmt: Laser has no 'gain'"):
        make_bench(rig_with(tmp_path, pmt='driver = "ours.py:Laser"'))
