"""Rigs as labs have them: instruments missing, moved by hand, or several detector channels."""

import inspect
import threading

import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky.plan_stubs import mv, stage
from bluesky.plans import count
from bluesky.utils import FailedStatus

from mbws_bluesky import drivers
from mbws_bluesky.cli._instruments import check
from mbws_bluesky.devices import Microscope
from mbws_bluesky.drivers import InstrumentError, PmtDriver, read_rig
from mbws_bluesky.drivers._simulated import SimulatedScanner
from mbws_bluesky.protocols import MicroscopeLike
from tests.bench import ROOT
from tests.devices.rigs import SIMULATED, TWO, rig_file, rig_with


def counted(RE, *detectors):
    documents = {}
    RE(count(detectors), documents.__setitem__)
    return documents["event"]["data"], documents["descriptor"]


def test_an_instrument_without_a_table_is_absent(opened, RE, tmp_path, capsys):
    path = rig_file(tmp_path, stage=None, camera=None, mirror=None, holder=None)
    microscope = opened(read_rig(path))
    assert [microscope.xy_stage, microscope.camera, microscope.mirror, microscope.holder] == [
        None
    ] * 4
    assert list(microscope.sources()) == ["scanner", "pmt", "laser", "piezo", "slm"]
    assert counted(RE, microscope)[0]["scanner_mean"] > 66
    check(path)
    assert capsys.readouterr().out.count("absent") == 4
    with pytest.raises(ValueError, match="has no 'camera'"):
        read_rig(path).connect("camera")


def test_without_a_mirror_both_camera_and_scanner_get_light(opened, RE, tmp_path):
    microscope = opened(rig_with(tmp_path, mirror=None))
    RE(mv(microscope.piezo, 10, microscope.laser.shutter, True))
    data, _ = counted(RE, microscope.camera, microscope.scanner)
    assert min(data["camera_mean"], data["scanner_mean"]) > 500


def test_a_stage_moved_by_hand_remembers_what_was_set(opened, RE, tmp_path):
    microscope = opened(rig_with(tmp_path, stage={"driver": "manual"}))
    RE(mv(microscope.xy_stage.x, 1200))
    assert microscope.xy_stage.manual
    assert (microscope.xy_stage.x.position, microscope.xy_stage.y.position) == (1200, 0)
    assert microscope.sources()["stage"] == {"driver": "manual", "simulated": None}


def test_without_a_holder_the_simulation_says_what_is_mounted(opened, RE):
    means = {}
    for mounted in ("sample", "slide"):
        microscope = opened(read_rig(ROOT / "devices/no_camera.toml", mounted=mounted))
        assert microscope.xy_stage.manual
        RE(mv(microscope.piezo, 10))
        means[mounted] = counted(RE, microscope)[0]["scanner_mean"]
    assert means["sample"] > 800  # the dye
    assert means["slide"] == pytest.approx(66, abs=3)


def test_each_channel_sees_its_own_light_with_its_own_gain(opened, RE):
    microscope = opened(read_rig(ROOT / "devices/two_channels.toml"))
    assert list(microscope.channels) == ["green", "red"]
    assert microscope.channels["green"].pmt is microscope.pmt
    RE(mv(microscope.piezo, 10, microscope.channels["red"].pmt.gain, 2))
    above, descriptor = counted(RE, microscope)
    assert above["scanner_mean"] == pytest.approx(66, abs=3)
    assert above["scanner_mean_red"] == pytest.approx(66 + 2 * 800, rel=0.05)
    assert above["scanner_image_red"].shape == (16, 16)
    gains = descriptor["configuration"]["microscope"]["data"]
    assert (gains["pmt_gain"], gains["pmt_red_gain"]) == (1, 2)
    RE(mv(microscope.piezo, 55, microscope.scanner.pixels, 64))
    below, _ = counted(RE, microscope)
    assert below["scanner_image"].max() > 1000 > below["scanner_image_red"].max()


def test_a_further_channel_leaves_the_first_as_it_was(opened, RE, tmp_path):
    one, two = (opened(rig_with(tmp_path, channels=c)) for c in (None, {"b": SIMULATED}))
    for _ in range(2):
        alone, both = counted(RE, one)[0], counted(RE, two)[0]
        np.testing.assert_array_equal(alone["scanner_image"], both["scanner_image"])
        assert not np.array_equal(both["scanner_image"], both["scanner_image_b"])


def test_any_channels_trip_closes_the_shutter_and_is_named(opened, RE, tmp_path):
    microscope = opened(rig_with(tmp_path, **TWO))
    red = microscope.channels["red"].pmt
    RE(mv(microscope.piezo, 10, microscope.laser.power, 100, red.gain, 2))
    with pytest.raises(FailedStatus) as failure:
        RE(count([microscope]))
    assert "microscope.channels['red'].pmt.reset()" in str(failure.value.__cause__)
    assert "green" not in str(failure.value.__cause__)
    assert not microscope.laser.shutter.get()
    red.reset()
    RE(mv(red.gain, 0.1))
    assert counted(RE, microscope)[0]["scanner_mean_red"] > 1000


class Brightest(list):
    channel = "red"
    measure = staticmethod(np.max)


def test_a_probe_measures_the_channel_that_it_names(opened, RE, tmp_path):
    microscope = opened(rig_with(tmp_path, simulation={"noise": False}, **TWO))
    flat = [microscope.slm.pattern.get()] * 2
    RE(mv(microscope.piezo, 10))
    microscope.probe.set(flat).wait()
    assert microscope.probe.get().tolist() == [66, 66]
    microscope.probe.set(Brightest(flat)).wait()
    brightest = counted(RE, microscope)[0]["scanner_image_red"].max()
    assert microscope.probe.get().tolist() == [brightest] * 2


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"channels": {"far red": SIMULATED}}, "'far red' cannot name a channel"),
        ({"channels": {"a" * 17: SIMULATED}}, "cannot name a channel"),
        ({"channels": {"Main": SIMULATED}}, "two channels are named 'Main'"),
        ({"pmt": SIMULATED | {"channel": 2}}, "2 cannot name a channel"),
        ({"channels": {"red": {}}}, r"needs a \[channels.red\] table"),
        ({"channels": SIMULATED}, "must be a table"),
        ({"channels": {"red": SIMULATED | {"sees": "x"}}}, r"\[channels.red\] sees = 'x'"),
        ({"camera": {}}, r"needs a \[camera\] table"),
    ],
)
def test_a_wrong_channel_is_refused(tmp_path, tables, message):
    with pytest.raises(ValueError, match=message):
        rig_with(tmp_path, **tables)


class PortPmt(PmtDriver):
    def __init__(self, *, channel: int):
        self.port = channel

    identify = gain = _set_gain = overloaded = reset = None


def test_a_drivers_own_argument_named_channel_stays_its_own(tmp_path):
    rig = rig_with(tmp_path, pmt={"driver": "tests.devices.test_rigs:PortPmt", "channel": 3})
    assert rig.connect("pmt").port == 3
    assert list(rig.channels) == ["main"]


class OneInput(SimulatedScanner):
    def __init__(self, world):
        super().__init__(world)
        self.channel_count = 1


def test_a_scanner_must_read_as_many_channels_as_the_rig_has(opened, tmp_path):
    scanner = {"driver": "tests.devices.test_rigs:OneInput"}
    with pytest.raises(ValueError, match=r"scanner: .* reads 1 detector .* has 2: green, red"):
        Microscope(rig_with(tmp_path, scanner=scanner, **TWO))
    microscope = opened(rig_with(tmp_path, **TWO))
    microscope.scanner.driver.channel_count = 1
    with pytest.raises(InstrumentError, match=r"shape \(16, 16\), not \(2, 16, 16\)"):
        microscope.trigger().wait()


def test_staging_twice_is_no_error_and_unstaging_goes_dark(opened, RE):
    microscope = opened(read_rig())

    @bpp.stage_decorator([microscope])
    def plan():
        yield from stage(microscope)
        yield from mv(microscope.keep_open, True)
        yield from count([microscope])
        assert not microscope.laser.shutter.get()

    RE(plan())
    assert microscope.scanner.parked.get()


def test_one_simulated_instrument_makes_the_data_simulated(opened, tmp_path):
    microscope = opened(rig_with(tmp_path, piezo={"driver": "ophyd.sim:SynAxis"}))
    assert microscope.sources()["piezo"] == {"driver": "ophyd.sim:SynAxis", "simulated": True}
    microscope.scanner.driver.simulated = False
    assert microscope.sources()["scanner"] == {"driver": "simulated", "simulated": False}
    assert microscope.provenance() == {"rig": "rig", "simulated": True, "seed": 0}


def test_the_calibration_is_the_stores_latest_until_one_is_set(opened):
    from mbws_bluesky.store import open_store

    released = ROOT / "tests/data/release-0.1.0"
    microscope = opened(read_rig(released / "rig.toml"))
    assert microscope.calibration is None
    microscope.open_db = lambda: open_store(released / "store")
    assert microscope.calibration.uid
    microscope.calibration = "mine"
    assert microscope.calibration == "mine"


def test_a_store_that_cannot_be_read_does_not_break_introspection(opened):
    microscope = opened(read_rig())
    microscope.open_db = lambda: open("/no/such/store")  # noqa: SIM115, PTH123
    with pytest.warns(Warning) as caught:  # noqa: PT030
        assert dict(inspect.getmembers(microscope))["calibration"] is None
    assert any("calibration cannot be read" in str(warning.message) for warning in caught)


def test_the_microscope_has_all_that_its_protocol_names(opened):
    """mypy checks their types, but takes any name for granted on a class from untyped ophyd."""
    names = {*MicroscopeLike.__annotations__, *vars(MicroscopeLike)}
    microscope = opened(read_rig())
    assert [name for name in names if name[0] != "_" and not hasattr(microscope, name)] == []


def test_every_hook_is_documented():
    page = (ROOT / "docs/how-to/drivers.md").read_text(encoding="utf-8")
    for base in (getattr(drivers, name) for name in drivers.__all__ if name.endswith("Driver")):
        for hook in base.__abstractmethods__:
            assert f"**`{hook}(" in page
            assert getattr(base, hook).__doc__, hook
        settings = (key for kind in base.__mro__ for key in vars(kind).get("__annotations__", ()))
        assert [key for key in settings if f"`{key}`" not in page] == []


def test_a_series_may_be_allowed_more_time_than_the_system_can_wait(opened, monkeypatch):
    monkeypatch.setattr(SimulatedScanner, "timeout", threading.TIMEOUT_MAX / 2.5)
    microscope = opened(read_rig())
    probing = microscope.probe.set([np.zeros((1152, 1920), np.uint8)] * 3)
    probing.wait(60)
    assert probing.timeout < threading.TIMEOUT_MAX
    assert len(microscope.probe.get()) == 3
