"""A rig file states limits by the same keys, whatever the driver."""

import tomllib

import pytest

from mbws_bluesky.drivers import ROLES, read_rig
from mbws_bluesky.drivers._rigs.registry import _BUILT_IN
from mbws_bluesky.errors import InputError
from tests.bench import ROOT
from tests.devices.rigs import SIMULATED, rig_file, rig_with
from tests.drivers.rigs.limit_keys import WANTED, assert_kept
from tests.ioc import bench as toys
from tests.ioc.running import wait_until

LIMIT_KEYS = {name: role.limit_keys for name, role in ROLES.items() if role.limit_keys}


def test_every_built_in_driver_has_every_key(tmp_path):
    for driver, (_, instruments) in _BUILT_IN.items():
        for instrument in LIMIT_KEYS.keys() & instruments.keys():
            with pytest.raises(InputError, match="unknown key") as error:
                rig_with(tmp_path, **{instrument: {"driver": driver, "nonsense": 1}})
            expected = str(error.value).partition("Expected: ")[2].rstrip(".").split(", ")
            assert set(LIMIT_KEYS[instrument]) <= set(expected), (driver, instrument)


class Quiet:
    def close(self):
        pass


class Pmt(Quiet, toys.Pmt): ...


class Laser(Quiet, toys.Laser): ...


class Piezo(Quiet, toys.Axis): ...


class Stage(Quiet, toys.Stage): ...


class Fixed(Piezo):
    limits = property(lambda self: (0, 100))


@pytest.mark.parametrize("own", [True, False])
def test_simulated_drivers_and_a_labs_own_keep_them(tmp_path, closing, own):
    tables = {
        name: keys | ({"driver": f"{__name__}:{name.title()}"} if own else SIMULATED)
        for name, keys in WANTED.items()
    }
    assert_kept(rig_with(tmp_path, **tables), closing)


def test_the_makers_drivers_keep_them(tmp_path, closing):
    for library in ("nidaqmx", "pipython", "zaber_motion"):
        pytest.importorskip(library)
    from tests.drivers.fakes.bench import vendor_bench

    with vendor_bench(tmp_path) as bench:
        tables = tomllib.loads(bench.rig_file.read_text())
        assert_kept(rig_with(tmp_path, **{k: tables[k] | v for k, v in WANTED.items()}), closing)


def test_an_ni_pmt_needs_gain_limits_or_max_volts(card, tmp_path):
    from tests.drivers.fakes import ni

    table = {"driver": "ni"} | {k: v for k, v in ni.PMT_KEYS.items() if k != "max_volts"}
    with pytest.raises(InputError, match="gain_limits or max_volts"):
        rig_with(tmp_path, pmt=table).connect("pmt")
    assert rig_with(tmp_path, pmt=table | WANTED["pmt"]).connect("pmt").gain_limits == (0.5, 3)


def test_the_lab_rig_has_a_line_for_each_limit():
    tables = tomllib.loads((ROOT / "devices/lab.toml").read_text(encoding="utf-8"))
    for instrument, keys in LIMIT_KEYS.items():
        assert set(keys) & set(tables[instrument]), instrument


@pytest.mark.parametrize(
    ("kind", "limits", "message"),
    [
        ("Piezo", [0, 500], "within -50 to 400"),
        ("Piezo", [45, 25], r"\[low, high\]"),
        ("Piezo", 45, r"\[piezo\] limits = 45"),
        ("Piezo", [0, float("nan")], "finite"),
        ("Fixed", [25, 45], r"Fixed\.limits cannot be set"),
    ],
)
def test_limits_that_cannot_hold_are_refused(tmp_path, kind, limits, message):
    table = {"driver": f"{__name__}:{kind}", "limits": limits}
    with pytest.raises(InputError, match=message):
        rig_with(tmp_path, piezo=table).connect("piezo")


def test_limits_beside_a_device_that_was_handed_in_are_not_dropped_in_silence(tmp_path, caplog):
    path = rig_file(tmp_path, piezo=SIMULATED | WANTED["piezo"])
    read_rig(path, instruments={"piezo": Piezo()})
    wait_until(lambda: "[piezo] limits has no effect" in caplog.text)
