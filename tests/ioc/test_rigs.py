"""Rigs as labs have them, and the interlock, through the IOC."""

import asyncio
import contextlib
import math
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from mbws_bluesky.devices import Microscope
from mbws_bluesky.drivers import InstrumentError, OverloadError, Scan, read_rig
from mbws_bluesky.ioc._instruments import Instruments
from tests.devices.rigs import SIMULATED, TWO, rig_file
from tests.ioc import bench as toys
from tests.ioc.running import running_ioc

SCAN = Scan(zoom=30, pixels=16)
LACKING = dict.fromkeys(("camera", "mirror", "holder"))
SERVED = {
    **TWO,
    **LACKING,
    "stage": {"driver": "manual"},
    "slm": {"driver": "tests.ioc.bench:QuietSlm", "shape": [1152, 1920]},
    "simulation": {"seed": 5},
}


@pytest.fixture(scope="module")
def ioc(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    with running_ioc(folder, rig_file(folder, **SERVED)) as ioc:
        ioc.served = folder / "rig.toml"
        yield ioc


@pytest.fixture
def client(ioc, tmp_path):
    def client(first="green", further=("red",), **tables):
        epics = {"driver": "epics", "address": ioc.address}
        rig = dict.fromkeys(("scanner", "laser", "piezo", "stage", "slm"), epics) | LACKING
        rig["pmt"] = epics | ({"channel": first} if first else {})
        return read_rig(rig_file(tmp_path, **rig | tables, channels=dict.fromkeys(further, epics)))

    return client


@contextlib.contextmanager
def drivers(rig):
    with contextlib.ExitStack() as stack:
        close = contextlib.closing
        yield SimpleNamespace(
            **{name: stack.enter_context(close(rig.connect(name))) for name in rig.instruments}
        )


def lit_frames(rig, **gains):
    with drivers(rig) as d:
        for name, gain in gains.items():
            getattr(d, name).set_gain(gain)
        d.piezo.move(0)  # into the dye
        d.laser.set_shutter(True)
        frames = d.scanner.acquire(SCAN)
        d.laser.set_shutter(False)
        return frames


def test_channels_arrive_as_they_are_without_the_ioc_and_are_found_by_name(ioc, client):
    local = read_rig(ioc.served)
    expected = [lit_frames(local, pmt=1, pmt_red=0.5) for _ in range(3)]
    assert expected[0][1].mean() > 2 * expected[0][0].mean()  # red sees the dye
    np.testing.assert_array_equal(lit_frames(client(), pmt=1, pmt_red=0.5), expected[0])
    swapped = lit_frames(client("red", ["green"]), pmt=0.5, pmt_green=1)
    np.testing.assert_array_equal(swapped, expected[1][::-1])
    np.testing.assert_array_equal(lit_frames(client(None, [])), expected[2][0])


@pytest.mark.parametrize(("first", "further"), [("blue", []), (None, ["green"])])
@pytest.mark.parametrize("instrument", ["scanner", "pmt"])
def test_a_channel_that_the_ioc_lacks_is_refused(client, first, further, instrument):
    with pytest.raises(ValueError, match="the IOC's are green, red"):
        client(first, further).connect(instrument)


def test_a_channel_is_guarded_even_from_a_client_that_does_not_read_it(client):
    with drivers(client()) as both, drivers(client(None, [])) as one:
        assert (both.pmt.source, both.pmt_red.source) == ("PV:MBWS:Pmt:", "PV:MBWS:Pmt:red:")
        power = both.laser.power()
        both.piezo.move(0)
        both.pmt_red.set_gain(10)
        one.laser.set_power(100)
        one.laser.set_shutter(True)
        for attempt in (lambda: one.scanner.acquire(SCAN), lambda: one.laser.set_shutter(True)):
            with pytest.raises(OverloadError, match="channel 'red' is"):
                attempt()
            assert not one.laser.shutter_open()
        assert (both.pmt.overloaded(), both.pmt_red.overloaded()) == (False, True)
        both.pmt_red.set_gain(1)
        both.pmt_red.reset()
        both.laser.set_power(power)
        assert one.scanner.acquire(SCAN).shape == (16, 16)


def test_each_instrument_keeps_its_nature_and_absent_ones_stay_absent(client):
    with contextlib.closing(Microscope(client())) as microscope:
        natures = {name: source["simulated"] for name, source in microscope.sources().items()}
        simulated = dict.fromkeys(("scanner", "pmt", "pmt_red", "laser", "piezo"), True)
        assert natures == simulated | {"slm": False, "stage": None}
        assert microscope.provenance()["seed"] == 5
        assert microscope.xy_stage.manual
        assert microscope.camera is microscope.mirror is microscope.holder is None


def test_an_instrument_that_the_ioc_lacks_is_explained(ioc, client):
    with pytest.raises(InstrumentError, match=r"no PV MBWS:Camera:.*leave out its table"):
        client(camera={"driver": "epics", "address": ioc.address}).connect("camera")


def test_an_ioc_that_comes_back_with_another_rig_is_not_taken_for_the_old_one(ioc, client):
    with drivers(client()) as d:
        assert (d.slm.simulated, d.scanner.seed) == (False, 5)
        rig_file(ioc.served.parent, slm=SIMULATED, simulation={"seed": 6})
        ioc.restart()
        assert (d.slm.simulated, d.scanner.seed, d.stage.manual) == (True, 6, False)
        for attempt in (d.pmt_red.gain, lambda: d.scanner.acquire(SCAN)) * 2:
            with pytest.raises(ValueError, match="the IOC's are main"):
                attempt()


@pytest.fixture
def served(monkeypatch):
    """Runs ``await steps(toys, put)`` on the IOC's records in this process, without a server."""

    def run(steps):
        bench = SimpleNamespace(**toys.Bench().drivers)
        instruments = Instruments(vars(bench))
        records, bench.reports = instruments.records(), asyncio.Queue()

        async def main():
            await instruments.make_safe()
            instruments.watch(bench.reports.put)
            try:
                await asyncio.wait_for(steps(bench, lambda pv, v: records[pv]._put(v)), 60)
            finally:
                await instruments.shut_down()

        asyncio.run(main())

    monkeypatch.setattr(toys, "note", lambda _: None)
    return run


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [("laser", "_power", 100.0), ("laser", "_power", math.nan), ("pmt", "_gain", 9.0)],
)
def test_an_outside_change_keeps_the_shutter_closed_or_closes_it(served, name, key, value):
    async def steps(bench, put):
        driver = getattr(bench, name)
        good = getattr(driver, key)
        await put("Laser:Shutter", 1)
        setattr(driver, key, value)
        assert "shutter is kept closed" in await bench.reports.get()
        assert not bench.laser.shutter_open()
        with pytest.raises(InstrumentError, match="kept closed"):
            await put("Laser:Shutter", 1)
        assert not bench.laser.shutter_open()
        setattr(driver, key, good)
        with pytest.raises(InstrumentError, match="kept closed"):  # rather than come out dark
            await put("Scanner:Acquire", 1)
        await put("Laser:Shutter", 1)
        await put("Scanner:Acquire", 1)
        assert bench.laser.shutter_open()

    served(steps)


def test_closing_overtakes_a_change_of_power_that_waits_for_the_card(served):
    async def steps(bench, put):
        card_is_free, bench.laser.thread_safe = threading.Event(), True
        bench.laser._set_power = lambda _: card_is_free.wait(60)
        await put("Laser:Shutter", 1)
        puts = asyncio.gather(put("Laser:Power", 5.0), put("Laser:Shutter", 0))
        while bench.laser.shutter_open():
            await asyncio.sleep(0.01)
        assert not puts.done()
        card_is_free.set()
        await puts

    served(steps)


def test_a_laser_that_is_not_thread_safe_gets_one_call_at_a_time(served):
    async def steps(bench, put):
        busy, overlaps = threading.Event(), []

        def set_power(_):
            busy.set()
            time.sleep(0.5)  # several looks of the watch
            busy.clear()

        bench.laser.shutter_open = lambda: (overlaps.append(busy.is_set()), bench.laser._open)[1]
        bench.laser._set_power = set_power
        await put("Laser:Shutter", 1)
        await asyncio.gather(put("Laser:Power", 5.0), put("Laser:Shutter", 0))
        assert overlaps
        assert not any(overlaps)
        assert not bench.laser._open

    served(steps)
