"""The client drivers against an IOC process."""

import contextlib
import dataclasses
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mbws_bluesky.drivers import INSTRUMENTS, InstrumentError, OverloadError, Scan, read_rig
from mbws_bluesky.drivers._epics.drivers import EpicsPiezo
from tests.ioc import bench as toys
from tests.ioc.loopback import free_port, without_epics_variables
from tests.ioc.running import ROOT, running_ioc, wait_until


def test_drivers_learn_about_their_instruments_from_the_ioc(bench):
    expected = {
        bench.scanner: (
            toys.Scanner,
            "zoom_limits pixel_limits dwell_limits lag_limits full_scale initial_scan",
        ),
        bench.pmt: (toys.Pmt, "gain_limits"),
        bench.laser: (toys.Laser, "power_limits"),
        bench.piezo: (toys.Axis, "limits tolerance"),
        bench.stage.y: (toys.Axis, "limits tolerance"),
        bench.camera: (toys.Camera, "shape exposure_limits full_scale"),
    }
    for driver, (toy, names) in expected.items():
        for name in [*names.split(), "timeout", "simulated"]:
            assert getattr(driver, name) == getattr(toy, name), name
    assert bench.slm.shape == (1152, 1920)
    assert (bench.mirror.choices, bench.mirror.manual) == (("out", "in"), False)
    assert (bench.holder.choices, bench.holder.manual) == (("sample", "slide"), True)
    assert bench.holder.seed is None
    assert bench.stage.x.source == "PV:MBWS:Stage:X:"
    assert bench.piezo.identify() == "toy Axis (±1 µm), through PV:MBWS:Piezo:"


def test_connecting_moves_nothing(bench_ioc, bench):
    for driver in vars(bench).values():
        type(driver)(address=bench_ioc.address).close()
    assert bench_ioc.events() == []


def test_every_scan_setting_arrives_and_every_count_comes_back(bench_ioc, bench):
    scan = Scan(3.0, 0.125, -0.25, 300, 2.5, True, 17.5)
    frame = bench.scanner.acquire(scan)
    assert bench_ioc.events() == [str(scan)]
    assert frame.dtype == np.uint16
    np.testing.assert_array_equal(frame, toys.picture(300, 300))
    np.testing.assert_array_equal(bench.camera.grab(), toys.picture(30, 40))


def test_a_thousand_quick_moves_and_none_is_lost(bench_ioc, bench):
    targets = np.random.default_rng(0).uniform(-50, 70, 1000).round(0).tolist()  # some repeat
    for target in targets:
        bench.piezo.move(target)
        assert bench.piezo.position() == target
    assert bench_ioc.events() == [f"move {target}" for target in targets]


def test_stop_and_readings_overtake_a_move(bench_ioc, bench):
    with ThreadPoolExecutor() as pool:
        move = pool.submit(bench.stage.x.move, 300)
        wait_until(lambda: bench.stage.x.position() == 100)
        bench.stage.y.move(5)
        bench.stage.x.stop()
        with pytest.raises(InstrumentError, match="ended at 100 µm, not at 300"):
            move.result(10)


def test_a_frame_may_take_longer_than_the_reply_timeout(bench_ioc, bench):
    scanner = type(bench.scanner)(address=bench_ioc.address, reply_timeout=1.0)
    with contextlib.closing(scanner):
        assert scanner.acquire(Scan(pixels=40, dwell=900)).shape == (40, 40)  # 1.4 s


def test_driver_errors_keep_their_kind_and_message(bench):
    with pytest.raises(InstrumentError, match=r"^ended at 76 µm, not at 77 ± 0\.05 µm\.$"):
        bench.piezo.move(toys.STICKY)
    with pytest.raises(InstrumentError, match=r"^KeyError: 'ao3'$"):
        bench.pmt.set_gain(toys.BROKEN_GAIN)
    bench.laser.power_limits = (0, 100)  # so that only the IOC can refuse
    with pytest.raises(ValueError, match=r"^power 90 is outside its limits, 0 to 80 %\.$"):
        bench.laser.set_power(90)
    bench.slm.shape = (1000, 1000)
    with pytest.raises(ValueError, match=r"^This is not a packed SLM pattern of 1152 rows"):
        bench.slm.show(np.random.default_rng(0).integers(256, size=(1000, 1000), dtype=np.uint8))
    bench.camera.set_exposure(toys.BLIND_EXPOSURE)
    with pytest.raises(InstrumentError, match=r"^the camera is unplugged\.$"):
        bench.camera.exposure()
    bench.camera.set_exposure(5)
    assert bench.camera.exposure() == 5


def test_the_ioc_runs_the_interlock_after_every_frame(bench):
    scan = Scan(pixels=8)
    bench.laser.set_power(50)
    bench.laser.set_shutter(True)
    bench.scanner.acquire(scan)
    bench.pmt.set_gain(8)
    with pytest.raises(OverloadError) as raised:
        bench.scanner.acquire(scan)
    assert str(raised.value) == (
        "The PMT is overloaded, so the shutter was closed. Lower the laser power or the PMT gain, "
        "then call microscope.pmt.reset()."
    )
    assert not bench.laser.shutter_open()
    assert bench.pmt.overloaded()
    bench.pmt.set_gain(1)
    bench.pmt.reset()
    assert bench.scanner.acquire(scan).shape == (8, 8)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"prefix": "LAB:"}, InstrumentError, "has no PV LAB:Piezo:.* Check the prefix"),
        ({"address": "127.0.0.1:x"}, ValueError, '"host" or "host:port"'),
        ({"reply_timeout": 0}, ValueError, "reply_timeout must be a positive"),
    ],
)
def test_a_wrong_key_is_explained(bench_ioc, options, error, message):
    with pytest.raises(error, match=message):
        EpicsPiezo(**{"address": bench_ioc.address} | options)


def test_an_absent_ioc_is_explained():
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(InstrumentError, match=f"MBWS:Piezo: at {address} .*`mbws ioc` is running"):
        EpicsPiezo(address=address)


def test_the_users_address_list_is_searched(bench_ioc, monkeypatch):
    nobody = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", f"{nobody} {bench_ioc.address}")
    with contextlib.closing(EpicsPiezo()) as piezo:
        assert piezo.limits == toys.Axis.limits
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", nobody)
    with pytest.raises(InstrumentError, match=f"no answer to a search at {nobody}"):
        EpicsPiezo(reply_timeout=0.4)


ON_LOOPBACK_ONLY = """
import sys, threading, time
def audit(event, args):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and args[1][0] != "127.0.0.1":
        print("stray", event, args[1])
        raise PermissionError  # before anything is sent
sys.addaudithook(audit)
from mbws_bluesky.drivers import INSTRUMENTS, InstrumentError, read_rig
from mbws_bluesky.ioc import serve
from tests.ioc.bench import Bench
threading.Thread(target=serve, args=[Bench()], daemon=True).start()
rig = read_rig("devices/epics.toml")
for name in INSTRUMENTS:
    while True:
        try:
            print(rig.connect(name).identify().encode())
            break
        except InstrumentError:
            time.sleep(0.05)
"""


def test_the_shipped_rig_file_needs_no_address_list_and_stays_on_loopback(tmp_path):
    ports = ("EPICS_CA_SERVER_PORT", "EPICS_CAS_BEACON_PORT")
    result = subprocess.run(
        [sys.executable, "-c", ON_LOOPBACK_ONLY, tmp_path / "journal.txt"],
        cwd=ROOT,
        env=without_epics_variables() | {name: str(free_port()) for name in ports},
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )
    assert result.stdout.count("through PV:MBWS:") == len(INSTRUMENTS)
    assert "stray" not in result.stdout
    assert result.stderr == ""


def observe(rig):
    with contextlib.ExitStack() as stack:
        d = {
            name: stack.enter_context(contextlib.closing(rig.connect(name))) for name in INSTRUMENTS
        }
        d["holder"].select("slide")
        d["stage"].x.move(3)
        d["slm"].show(np.indices(d["slm"].shape).sum(0).astype(np.uint8) // 64)
        d["laser"].set_shutter(True)
        frame = d["scanner"].acquire(dataclasses.replace(d["scanner"].initial_scan, pixels=32))
        d["mirror"].select("in")
        return frame, d["camera"].grab(), d["holder"].seed, d["scanner"].simulated


def test_the_simulated_microscope_gives_the_same_data_through_the_ioc(tmp_path):
    rig = tmp_path / "sim.toml"
    tables = "".join(f'[{name}]\ndriver = "simulated"\n' for name in INSTRUMENTS)
    rig.write_text(f"format = 1\n[simulation]\nseed = 12345678901\n{tables}")
    with running_ioc(tmp_path, rig) as ioc:
        remote = observe(read_rig(ioc.rig_file))
    np.testing.assert_equal(remote, observe(read_rig(rig)))
    assert remote[0].std() > 0
    assert remote[2:] == (12345678901, True)
