import inspect
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("nidaqmx")

from nidaqmx._base_interpreter import BaseInterpreter

from mbws_bluesky.drivers._base import InstrumentError, Scan
from mbws_bluesky.drivers._ni.drivers import NiLaser, NiMirror, NiPmt, NiScanner
from tests.drivers.fakes import ni
from tests.drivers.ni.helpers import KEYS, SMALL, make, peak_acceleration


def test_the_fake_has_the_signatures_of_the_real_interpreter():
    own = {"installed", "trip", "history", "lines", "expired"}
    for name in [name for name in vars(ni.FakeCard) if name[0] != "_" and name not in own]:
        fake, real = (inspect.signature(getattr(c, name)) for c in (ni.FakeCard, BaseInterpreter))
        assert list(fake.parameters) == list(real.parameters), name


def test_connecting_reads_the_outputs_and_changes_none(card):
    card.volts.update({ni.GAIN: 0.3, ni.POWER: 0.5})
    card.lines.update({ni.SHUTTER: True, ni.MIRROR: True})
    scanner, pmt, laser, mirror = drivers = [make(kind) for kind in KEYS]
    assert pmt.gain() == pytest.approx(0.5**6)
    assert (laser.power(), laser.shutter_open(), mirror.state()) == (25, True, "in")
    assert not scanner.parked()
    for driver in drivers:
        assert "PCIe-6363, serial 1A2B3C" in driver.identify()
        driver.close()
    assert card.written == []
    assert card.lines[ni.SHUTTER]


@pytest.mark.parametrize("bidirectional", [False, True])
@pytest.mark.parametrize("sample_rate", [1e6, 1.3e6])  # the card rounds the second
def test_a_frame_shows_the_scene_once_the_lag_is_removed(bidirectional, sample_rate):
    keys = {"sample_rate": sample_rate, "field_volts": (4.0, -3.0)}
    with ni.bead_scanner(137.4, **keys) as (scanner, card):
        scan = replace(SMALL, dwell=2.7, lag=137.4, bidirectional=bidirectional)
        along = (np.arange(64) - 31.5) / (64 * 4)
        truth = card.scene(*np.meshgrid(4 * (0.1 + along), -3 * (along - 0.2))) * 65535 / 5
        right, wrong = (scanner.acquire(replace(scan, lag=lag)) for lag in (137.4, 134.4))
    assert np.std(right - truth) < 0.05 * np.std(truth)
    assert np.std(wrong - truth) > 0.5 * np.std(truth)


@pytest.mark.parametrize("assumed", [100.0, 120.3, 131.0])
def test_lag_left_over_moves_forward_rows_to_larger_columns(card, assumed):
    card.lag, card.scene = 120.3, lambda x, y: np.exp(-(((x - 0.4) / 0.05) ** 2))
    frame = make(NiScanner).acquire(replace(SMALL, bidirectional=True, lag=assumed))
    shift = frame @ np.arange(64) / frame.sum(axis=1) - 31.5
    expected = (120.3 - assumed) / SMALL.dwell
    np.testing.assert_allclose(shift, np.tile([expected, -expected], 32), atol=0.01)


@pytest.mark.parametrize(("volts", "counts"), [(0.0, 649), (-0.5, 33092), (-3.0, 65535), (0.2, 0)])
def test_a_negative_going_signal_becomes_counts(card, volts, counts):
    card.scene = lambda x, y: np.full_like(x, volts)
    assert (make(NiScanner, signal_volts=(0.01, -1.0)).acquire(SMALL) == counts).all()


def test_a_signal_below_zero_counts_is_not_cut_off_in_silence(card, caplog):
    scanner = make(NiScanner)
    scanner.acquire(SMALL)
    assert not caplog.messages
    card.scene = lambda x, y: np.where(x < 0.4, -0.2, 0.2)
    scanner.acquire(SMALL)
    scanner.acquire(SMALL)
    (message,) = caplog.messages
    assert "Dev1/ai0: 50% of this frame's pixels lie below 0" in message


def test_a_pipelined_converter_gets_the_clock_ticks_that_it_needs(card):
    card.scene = ni.beads()
    expected = make(NiScanner).acquire(SMALL)
    card.model = "6110"
    np.testing.assert_array_equal(make(NiScanner).acquire(SMALL), expected)


@pytest.mark.parametrize("level", ["high", "low"])
def test_a_simulated_card_of_ni_max_is_recognised_and_its_readings_are_not_believed(card, level):
    card.made_up = True
    scanner, laser, mirror = make(NiScanner), make(NiLaser, open_level=level), make(NiMirror)
    pmt = make(NiPmt, overload_level=level)
    for driver in (scanner, pmt, laser, mirror):
        assert driver.simulated
        assert "simulated by NI MAX" in driver.identify()
    laser.set_power(20)
    pmt.set_gain(2)
    mirror.select("in")
    laser.set_shutter(True)
    for _ in range(20):
        assert (laser.power(), pmt.gain(), mirror.state()) == (20, 2, "in")
        assert laser.shutter_open()
        assert not pmt.overloaded()
    assert scanner.acquire(SMALL).shape == (64, 64)


@pytest.mark.parametrize(("reads_back", "start"), [(True, (3.0, -1.0)), (False, (0.0, 0.0))])
def test_the_mirrors_never_jump(card, reads_back, start):
    card.reads_back = reads_back
    card.volts[ni.X], card.volts[ni.Y] = start
    scanner = make(NiScanner, park_volts=(-4.0, 5.0))
    for scan in (SMALL, replace(SMALL, zoom=2, bidirectional=True)):
        scanner.acquire(scan)
        scanner.park()
    assert 90 < peak_acceleration(card, start) <= 100.001
    assert (card.volts[ni.X], card.volts[ni.Y]) == (-4, 5)


def test_after_a_failed_frame_the_mirrors_glide_from_where_they_stopped(card):
    scanner = make(NiScanner)
    scanner.park()
    card.stall_at = 0.4
    with pytest.raises(InstrumentError, match=r"Dev1/ai0.*not yet been acquired"):
        scanner.acquire(SMALL)
    stopped = (card.volts[ni.X], card.volts[ni.Y])
    card.written.clear()
    assert scanner.acquire(SMALL).all()
    assert peak_acceleration(card, stopped) <= 100.001


def test_a_scan_past_the_voltage_limit_moves_nothing(card):
    with pytest.raises(ValueError, match="max_volts"):
        make(NiScanner).acquire(Scan(pixels=32, dwell=1))
    assert card.written == []


def test_the_rig_sets_the_first_scan(card):
    scanner = make(NiScanner, bidirectional=True, lag=88.5)
    assert scanner.initial_scan == Scan(bidirectional=True, lag=88.5)


def test_gain_follows_the_power_law_up_to_the_voltage_limit(card):
    pmt = make(NiPmt)
    for gain in (1, 1 / 64, 0, pmt.gain_limits[1]):
        pmt.set_gain(gain)
    np.testing.assert_allclose(card.history(ni.GAIN), [0.6, 0.3, 0, 0.8])


def test_an_overload_is_remembered_until_it_is_reset(card):
    pmt = make(NiPmt)
    card.trip()
    assert pmt.overloaded()
    card.lines[ni.OVERLOAD] = False
    assert pmt.overloaded()
    pmt.reset()
    assert not pmt.overloaded()
    assert card.history(ni.RESET).tolist() == [True, False]


def test_a_reset_that_does_not_take_is_an_error(card):
    card.trip()
    with pytest.raises(InstrumentError, match="still reports an overload"):
        make(NiPmt, reset_line=None).reset()


@pytest.mark.parametrize(("curve", "volts"), [("linear", 1.25), ("sine_squared", 1.5)])
def test_power_follows_the_modulator(card, curve, volts):
    keys = {"power_curve": curve, "power_volts": (0.5, 3.5)}
    make(NiLaser, **keys).set_power(25)
    assert card.volts[ni.POWER] == pytest.approx(volts)
    assert make(NiLaser, **keys).power() == 25


@pytest.mark.parametrize("level", ["high", "low"])
def test_closing_the_driver_closes_a_shutter_that_it_opened(card, level):
    laser = make(NiLaser, open_level=level)
    laser.set_shutter(True)
    assert laser.shutter_open()
    laser.close()
    assert card.history(ni.SHUTTER).tolist() == [level == "high", level == "low"]


@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [
        (NiScanner, "x_channel", "Dev1/ao0:1"),
        (NiScanner, "y_channel", ni.X),
        (NiScanner, "signal_channel", "ai0"),
        (NiScanner, "field_volts", (0.0, 4.0)),
        (NiScanner, "max_volts", 12.0),
        (NiScanner, "max_volts", 2.1),
        (NiScanner, "max_acceleration", float("nan")),
        (NiScanner, "signal_volts", (1.0, 1.0)),
        (NiScanner, "park_volts", (9.0, 0.0)),
        (NiScanner, "lag", -1.0),
        (NiScanner, "dwell", 0.6),
        (NiPmt, "unit_gain_volts", 0.9),
        (NiPmt, "gain_exponent", 0.0),
        (NiPmt, "reset_line", ni.OVERLOAD),
        (NiLaser, "power_limits", (0.0, 120.0)),
        (NiLaser, "power_volts", (0.0, 11.0)),
        (NiLaser, "shutter_delay", 20.0),
        (NiLaser, "watchdog", 60.0),
        (NiLaser, "watchdog", -1.0),
        (NiPmt, "gain_limits", (0.0, 6.0)),
        (NiMirror, "line", "Dev1/port0"),
    ],
)
def test_a_bad_key_is_named(card, kind, key, value):
    with pytest.raises(ValueError, match=key):
        make(kind, **{key: value})


@pytest.mark.parametrize(
    ("kind", "key", "channel"),
    [
        (NiScanner, "signal_channel", "Dev1/ai99"),
        (NiPmt, "gain_channel", "Dev2/ao2"),
        (NiPmt, "overload_line", "Dev1/port9/line0"),
        (NiPmt, "reset_line", "Dev1/port9/line0"),
        (NiLaser, "shutter_line", "Dev1/port9/line0"),
        (NiMirror, "line", "Dev1/port9/line0"),
    ],
)
def test_a_channel_that_the_card_lacks_is_found_on_connecting(card, kind, key, channel):
    with pytest.raises(InstrumentError, match=f"{channel} does not exist"):
        make(kind, **{key: channel})
