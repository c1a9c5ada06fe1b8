"""What the card holds now, other programs and threads on it, its limits, and several channels."""

import itertools
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, nullcontext

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky import FailedStatus, RunEngine
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("nidaqmx")

from mbws_bluesky.devices import Microscope
from mbws_bluesky.drivers import InstrumentError, Interlock, OverloadError, Scan, read_rig
from mbws_bluesky.drivers._ni.drivers import NiLaser, NiMirror, NiPmt, NiScanner
from mbws_bluesky.plans import imaging_plan, take_frame
from mbws_bluesky.startup import Session
from tests.devices.rigs import rig_file
from tests.drivers.fakes import ni
from tests.drivers.ni.helpers import SMALL, TABLES, TWO, guarded, make, peak_acceleration


def held(card):
    """The power and the gain, from the volts themselves."""
    return 50 * card.volts[ni.POWER], (card.volts[ni.GAIN] / 0.6) ** 6


@pytest.mark.parametrize("before_connecting", [True, False])
@pytest.mark.parametrize(
    ("output", "volts", "message"),
    [
        (ni.POWER, 2.0, "power is 100, outside"),
        (ni.POWER, 4.0, "power is unknown"),
        (ni.POWER, -1.0, "power is unknown"),
        (ni.GAIN, 1.2, "gain is 64, outside"),
        (ni.GAIN, -0.6, "gain is unknown"),
    ],
)
def test_what_another_program_left_keeps_the_shutter_closed(
    card, before_connecting, output, volts, message
):
    card.volts[output] = volts * before_connecting
    rig = guarded()
    if not before_connecting:
        rig.laser.set_power(2)
        rig.pmt.set_gain(1)
        card.volts[output] = volts
    with pytest.raises(InstrumentError, match=message):
        rig.gate.open()
    assert not card.history(ni.SHUTTER).any()


def test_a_card_that_cannot_read_back_is_unknown_until_set_and_then_written_again(card):
    card.reads_back = False
    card.volts[ni.POWER] = 2.0
    rig = guarded()
    assert math.isnan(rig.laser.power())
    assert "cannot read this output" in rig.laser.identify()
    for name, step in (("power", rig.laser.set_power), ("gain", rig.pmt.set_gain)):
        with pytest.raises(InstrumentError, match=f"{name} is unknown"):
            rig.gate.open()
        step(2)
    card.volts.update({ni.POWER: 2.0, ni.GAIN: 1.2})
    rig.laser.power()
    assert card.volts[ni.POWER] == 2.0  # looking changes nothing
    assert rig.gate.open() == (2, 2) == pytest.approx(held(card))
    rig.laser.close()


STEPS = st.one_of(
    st.tuples(st.just("power"), st.floats(0, 30)),
    st.tuples(st.just("gain"), st.floats(0, 5)),
    st.tuples(st.sampled_from([ni.POWER, ni.GAIN]), st.floats(-1, 3)),
    st.tuples(st.sampled_from(["open", "open", "connect"]), st.none()),
)


@given(st.booleans(), st.lists(STEPS, min_size=10, max_size=30))
def test_light_comes_only_within_the_limits_and_at_the_values_reported(reads_back, steps):
    with ni.FakeCard(reads_back=reads_back).installed() as card, ExitStack() as lasers:
        rig = guarded()
        for step, value in steps:
            if step == "connect":
                rig = guarded()
            elif step in card.volts:
                card.volts[step] = value
            elif step != "open":
                (rig.laser.set_power if step == "power" else rig.pmt.set_gain)(value)
            else:
                lasers.callback(rig.laser.close)
                try:
                    power, gain = rig.gate.open()
                except InstrumentError:
                    assert not card.lines[ni.SHUTTER]
                    continue
                assert power <= 30
                assert gain <= (0.8 / 0.6) ** 6
                assert power / 50 == pytest.approx(card.volts[ni.POWER], abs=0.0061)
                assert 0.6 * gain ** (1 / 6) == pytest.approx(card.volts[ni.GAIN], abs=0.0061)


def test_the_error_of_a_reading_is_no_change_and_passes_no_limit(card):
    errors = itertools.cycle([0.003, 0.0034, 0.0027])
    card.reading_error = lambda: next(errors)
    rig = guarded()
    limits = (30, rig.pmt.gain_limits[1])
    for values in ((12.345, 0.789), limits):
        rig.laser.set_power(values[0])
        rig.pmt.set_gain(values[1])
        assert {rig.gate.check() for _ in range(4)} == {values}
    assert guarded().gate.check() == limits
    card.volts[ni.POWER] = 0.5
    assert rig.laser.power() == pytest.approx(25, abs=0.21)


def test_an_output_that_does_not_follow_is_an_error(card):
    laser = make(NiLaser)
    card.reading_error = lambda: -card.volts[ni.POWER] / 2
    with pytest.raises(InstrumentError, match=r"set to 1\.000 V but holds 0\.500 V"):
        laser.set_power(50)
    assert laser.power() == 25


def test_mirrors_that_another_program_moved_glide_back(card):
    scanner = make(NiScanner)
    scanner.park()
    card.volts[ni.X] = 5.0
    assert not scanner.parked()
    card.written.clear()
    scanner.acquire(SMALL)
    assert peak_acceleration(card, (5.0, -2.0)) <= 100.001


@pytest.mark.parametrize(("level", "idle"), [("low", True), ("high", False)])
def test_the_reset_line_is_idle_from_connecting_on_and_before_light(card, level, idle):
    card.lines[ni.RESET] = not idle
    pmt = make(NiPmt, reset_level=level)
    assert card.lines[ni.RESET] == idle
    pmt.reset()
    assert card.history(ni.RESET).tolist() == [idle, not idle, idle]
    card.lines[ni.RESET] = not idle
    with closing(make(NiLaser)) as laser:
        Interlock(laser, {"main": pmt}).open()
    assert card.lines[ni.RESET] == idle


def test_outputs_wait_for_a_frame_but_the_shutter_and_other_cards_do_not(card):
    scanner, laser, mirror = make(NiScanner), make(NiLaser), make(NiMirror)
    red = NiPmt(**ni.RED_KEYS)
    scanning, go_on = threading.Event(), threading.Event()
    card.mid_frame = lambda: (scanning.set(), go_on.wait(60))
    laser.set_shutter(True)
    with ThreadPoolExecutor(4) as pool:
        try:
            frame = pool.submit(scanner.acquire, SMALL)
            assert scanning.wait(60)
            waiting = pool.submit(laser.set_power, 20), pool.submit(laser.power)
            for step in (lambda: laser.set_shutter(False), lambda: red.set_gain(1), mirror.state):
                pool.submit(step).result(30)
            assert not card.lines[ni.SHUTTER]
            assert card.volts[ni.POWER] == 0
        finally:
            go_on.set()
        for job in (frame, *waiting):
            job.result(60)
    assert laser.power() == 20


@pytest.mark.parametrize(
    ("model", "inputs", "rate"),
    [
        ("6323", 1, 250_000),
        ("6343", 1, 500_000),
        ("6363", 1, 1_000_000),
        ("6323", 2, 125_000),
        ("6363", 2, 500_000),
        ("6356", 2, 1_000_000),
    ],
)
def test_the_default_rate_is_one_that_the_card_has(card, model, inputs, rate):
    card.model = model
    signals = [ni.SIGNAL, ni.RED_SIGNAL][:inputs]
    scanner = make(NiScanner, signal_channel=signals, pixels=128)
    assert f"{rate:,} samples/s" in scanner.identify()
    assert scanner.acquire(scanner.initial_scan).size == inputs * 128**2


def test_a_rate_past_the_cards_is_refused_with_the_limit(card):
    card.model = "6323"
    with pytest.raises(ValueError, match=r"sample_rate is 1,000,000 Hz.*at most 250,000"):
        make(NiScanner, sample_rate=1e6)


def test_each_channel_has_its_signal_scale_gain_and_guard(card, tmp_path):
    rig = read_rig(rig_file(tmp_path, **TWO))
    scanner, green, red, laser = map(rig.connect, ("scanner", "pmt", "pmt_red", "laser"))
    frames = scanner.acquire(Scan(zoom=8, pixels=16))
    assert frames.shape == (2, 16, 16)
    np.testing.assert_allclose(frames.mean(axis=(1, 2)), [65535 / 5, 65535 / 2], atol=1)
    red.set_gain(1)
    assert (card.volts[ni.GAIN], card.volts[ni.RED_GAIN]) == (0, 0.6)
    card.lines[ni.RED_OVERLOAD] = True
    with pytest.raises(OverloadError, match="channel 'red' is"):
        Interlock(laser, {"green": green, "red": red}).open()


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"blue": ni.RED_SIGNAL, "green": ni.SIGNAL}, r"channels are \['green', 'red'\]"),
        (ni.SIGNAL, "an input for each"),
    ],
)
def test_inputs_must_match_the_channels(card, tmp_path, signals, message):
    tables = TWO | {"scanner": TWO["scanner"] | {"signal_channel": signals}}
    with pytest.raises(ValueError, match=message):
        read_rig(rig_file(tmp_path, **tables)).connect("scanner")


@pytest.mark.parametrize("reads_back", [True, False])
def test_a_run_records_the_power_that_the_card_held_in_the_light(card, tmp_path, reads_back):
    card.reads_back, lit, recorded = reads_back, [], []
    card.mid_frame = lambda: lit.append(held(card)[0] * card.lines[ni.SHUTTER])

    def count():
        def note(_, descriptor):
            recorded.append(descriptor["configuration"]["microscope"]["data"]["laser_power"])

        RunEngine(context_managers=[])(bp.count([microscope]), {"descriptor": note})

    with closing(Microscope(read_rig(rig_file(tmp_path, **TWO)))) as microscope:
        microscope.scanner.zoom.put(8)
        microscope.scanner.pixels.put(16)
        for signal in (microscope.laser.power, *(c.pmt.gain for c in microscope.channels.values())):
            signal.put(2)
        count()
        card.volts[ni.POWER] = 0.2
        count()
        card.volts[ni.POWER] = 2.0
        with pytest.raises(FailedStatus) if reads_back else nullcontext():
            count()
    assert lit == pytest.approx(recorded)
    assert recorded == ([2, 10] if reads_back else [2, 2, 2])
    assert not card.lines[ni.SHUTTER]


def test_a_plan_that_sets_power_and_gain_works_on_a_card_that_cannot_read_them(card, tmp_path):
    card.reads_back = False
    card.volts.update({ni.POWER: 2.0, ni.GAIN: 1.2})
    lit = []
    card.mid_frame = lambda: lit.append(held(card))

    @imaging_plan
    def frames(microscope, settings=()):
        yield from bps.mv(microscope.scanner.zoom, 8, microscope.scanner.pixels, 16)
        for setting, value in zip(
            (microscope.laser.power, microscope.pmt.gain), settings, strict=False
        ):
            yield from bps.mv(setting, value)
        yield from take_frame(microscope)

    with Session(tmp_path / "store", rig_file(tmp_path, **TABLES), progress=False) as session:
        with pytest.raises(InstrumentError, match="power is unknown"):
            session.RE(frames(session.microscope))
        session.RE(frames(session.microscope, [2, 1]))
        assert session.db[-1].stop["exit_status"] == "success"
    np.testing.assert_allclose(lit, [(2, 1)])
    assert held(card) == (0, 0)


def test_an_output_that_sags_is_reported_as_it_is(card):
    pmt = make(NiPmt)
    card.reading_error = lambda: -0.03
    pmt.set_gain(1)
    assert pmt.gain() == pytest.approx((0.57 / 0.6) ** 6)


def test_settings_that_allow_no_frame_do_not_stand_in_the_way_of_going_dark(card, tmp_path):
    with closing(Microscope(read_rig(rig_file(tmp_path, **TABLES)))) as microscope:
        microscope.scanner.pixels.put(4)
        microscope.stage()
        with pytest.raises(ValueError, match="past max_volts"):
            microscope.trigger().wait()
        microscope.laser.shutter.put(True)
        microscope.unstage()
        assert not card.lines[ni.SHUTTER]
        assert microscope.scanner.parked.get()
