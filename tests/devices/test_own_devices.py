"""Ophyd, ophyd-async and plain objects as instruments."""

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky.plans import count, scan
from bluesky.run_engine import call_in_bluesky_event_loop
from bluesky.utils import FailedStatus, RunEngineInterrupted
from ophyd import Signal
from ophyd_async.core import soft_signal_rw
from ophyd_async.sim import SimMotor

from mbws_bluesky import plans
from mbws_bluesky.cli._instruments import check
from mbws_bluesky.devices import Microscope, examine
from mbws_bluesky.drivers import InstrumentError, OverloadError, read_rig
from mbws_bluesky.optics import Calibration
from tests.bench import ROOT, SMALL
from tests.devices.own import STYLES, PlainSignal, rig_in_style
from tests.devices.rigs import rig_file

TWO_CHANNELS = ROOT / "devices/two_channels.toml"
styles = pytest.mark.parametrize("style", STYLES)


def events(RE, plan):
    data = []
    RE(
        plan,
        {
            "event": lambda _, doc: data.append(
                {k.replace("-", "_"): v for k, v in doc["data"].items()}
            )
        },
    )
    return data


@styles
def test_a_stock_plan_gives_what_the_drivers_give(opened, RE, style):
    runs = []
    for each in ("drivers", style):
        rig, world = rig_in_style(each, TWO_CHANNELS)
        microscope = opened(rig)
        runs.append(events(RE, scan([microscope], microscope.piezo, 20, 50, 3)))
        assert not world.shutter_open
    for key in ("scanner_image", "scanner_image_red", "microscope_power", "piezo"):
        np.testing.assert_array_equal(*([event[key] for event in run] for run in runs))


def test_our_plans_give_what_the_drivers_give(opened, RE):
    images = []
    for style in ("drivers", *STYLES):
        rig, world = rig_in_style(style, TWO_CHANNELS)
        microscope, truth = opened(rig), world.settings
        microscope.calibration = Calibration(truth.M, truth.M @ truth.C.T, truth.beam_center)
        data = events(RE, plans.hadamard_feedback(microscope, 100, modes=4, **SMALL))
        images.append([event["image"] for event in data if "image" in event])
        assert (world.shutter_open, world.positions["z"]) == (False, 35)
    assert len(images[0]) == 6
    np.testing.assert_array_equal(images[1:], images[:1] * 3)


class ShortMotor(SimMotor):
    async def check_value(self, value):
        if value > 400:
            raise ValueError("piezo is outside its limits")


@pytest.mark.parametrize("style", [*STYLES, "motor"])
def test_our_plans_heed_an_own_devices_limits_before_anything_moves(opened, RE, style):
    motor = style == "motor"
    microscope = opened(
        read_rig(instruments={"piezo": ShortMotor()}) if motor else rig_in_style(style)[0]
    )
    commands = set()
    RE.msg_hook = lambda msg: commands.add(msg.command)
    with pytest.raises(ValueError, match="outside its limits"):
        RE(plans.z_stack(microscope, 300, 401, 3))
    assert not commands & {"set", "open_run"}


@styles
@pytest.mark.parametrize("ending", ["resume", "abort", "halt"])
def test_a_pause_goes_dark_at_once(opened, RE, style, ending):
    rig, world = rig_in_style(style)
    microscope = opened(rig)

    def plan():
        yield from bps.stage(microscope, wait=True)
        yield from bps.mv(microscope.keep_open, True)
        yield from bps.trigger(microscope, wait=True)
        assert world.shutter_open
        yield from bps.pause()
        yield from bps.mv(microscope.probe, [world.levels] * 2)
        assert world.shutter_open

    with pytest.raises(RunEngineInterrupted):
        RE(plan())
    assert not world.shutter_open
    getattr(RE, ending)()
    microscope.close()
    assert not world.shutter_open
    assert np.size(microscope.probe.get()) == (2 if ending == "resume" else 1)


@styles
def test_a_trip_closes_the_shutter_and_keeps_it_closed(opened, RE, style):
    rig, world = rig_in_style(style, TWO_CHANNELS)
    microscope = opened(rig)
    red = microscope.channels["red"].pmt
    RE(bps.mv(microscope.piezo, 10, microscope.laser.power, 100, red.gain, 2))
    for plan in (count([microscope]), bps.mv(microscope.laser.shutter, True)):
        with pytest.raises((FailedStatus, OverloadError)) as failure:
            RE(plan)
        assert "channel 'red' is overloaded" in str(failure.value.__cause__ or failure.value)
        assert not world.shutter_open


def test_sim_motors_serve_by_class_or_as_they_exist(opened, RE, tmp_path, capsys):
    path = rig_file(tmp_path, piezo={"driver": "ophyd_async.sim:SimMotor", "initial_value": 7})
    check(path)
    assert "ophyd_async.sim:SimMotor\n                position 7\n" in capsys.readouterr().out
    x, y = SimMotor("x"), SimMotor()
    call_in_bluesky_event_loop(x.connect())
    microscope = opened(read_rig(path, instruments={"stage": {"x": x, "y": y}}))
    assert microscope.xy_stage.x is x
    RE(bps.mv(microscope.piezo, 3, x, 4, y, 5))
    (data,) = events(RE, count([microscope.piezo, microscope.xy_stage]))
    assert data == {"piezo": 3, "x": 4, "stage_y": 5}
    source = microscope.sources()["stage"]
    assert (source["driver"].rpartition(":")[2], source["simulated"]) == ("SimMotor", True)


@styles
def test_check_reads_every_instrument(RE, style):
    rig, _ = rig_in_style(style)
    states = {name: examine(rig, name)[1] for name in rig.instruments}
    assert states["laser"] == "power 20, shutter False"
    assert states["slm"] == "1920 × 1152 pixels"


def test_instruments_that_are_handed_in_need_no_table_and_stay_their_owners(RE, tmp_path):
    closed, driver = [], read_rig().connect("piezo")
    driver.close = lambda: closed.append(driver)
    shutter = Signal(name="shutter", value=False)
    laser = {"power": Signal(name="power", value=5.0), "shutter": shutter}
    pmt = {"gain": soft_signal_rw(float, 1.0), "overloaded": soft_signal_rw(bool)}
    call_in_bluesky_event_loop(pmt["gain"].connect(mock=True))
    path = rig_file(tmp_path, piezo=None, laser=None)
    microscope = Microscope(
        read_rig(path, instruments={"piezo": driver, "laser": laser, "pmt_far": pmt})
    )
    assert list(microscope.channels) == ["main", "far"]
    natures = {name: source["simulated"] for name, source in microscope.sources().items()}
    assert (natures["laser"], natures["pmt_far"]) == (False, True)  # a mock stays a mock
    assert "set" in vars(shutter)
    microscope.close()
    assert not closed
    assert not {"set", "put"} & vars(shutter).keys()


def test_a_wrong_instrument_is_refused(RE):
    with pytest.raises(ValueError, match=r"unknown key 'xy_stage'. Did you mean 'stage'"):
        read_rig(instruments={"xy_stage": {}})
    with pytest.raises(ValueError, match=r"laser: .*has no 'shutter.set'"):
        Microscope(read_rig(instruments={"laser": {"power": Signal(name="power")}}))
    with pytest.raises(ValueError, match="piezo: z counts in mm"):
        Microscope(read_rig(instruments={"piezo": soft_signal_rw(float, name="z", units="mm")}))


def test_an_own_devices_failure_arrives_as_itself(opened, RE):
    def stuck(is_open):
        if is_open:
            raise InstrumentError("the blade is stuck.")

    laser = {"power": PlainSignal("power", lambda: 5), "shutter": PlainSignal("s", bool, stuck)}
    with pytest.raises(InstrumentError, match="the blade is stuck"):
        opened(read_rig(instruments={"laser": laser})).trigger().wait()
