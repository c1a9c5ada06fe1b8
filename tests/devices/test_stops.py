"""Pauses, suspensions, failures and idleness all close the shutter, whoever opened it."""

import asyncio
import threading
import time

import numpy as np
import pytest
from bluesky.plan_stubs import checkpoint, mv, pause, trigger_and_read
from bluesky.plans import count, scan
from bluesky.preprocessors import pchain, rewindable_wrapper
from bluesky.utils import RunEngineInterrupted
from ophyd.sim import SynSignal

from mbws_bluesky import plans
from mbws_bluesky._endings import interrupt_all
from mbws_bluesky.drivers import InstrumentError, OverloadError, read_rig
from mbws_bluesky.errors import InputError
from mbws_bluesky.startup import Session
from tests.devices.own import STYLES, async_signal, rig_in_style
from tests.ioc.running import wait_until

ALL_STYLES = ["drivers", *STYLES]


def lit_frames(world):
    """From now on, whether each frame had light."""
    lit, frame = [], world.frame
    world.frame = lambda *scan: (lit.append(world.shutter_open), frame(*scan))[1]
    return lit


@pytest.mark.parametrize("style", ALL_STYLES)
def test_a_suspension_closes_a_shutter_that_was_opened_by_hand(opened, RE, style):
    rig, world = rig_in_style(style)
    microscope, lit, while_suspended = opened(rig), lit_frames(world), []

    async def wait():
        while_suspended.append(world.shutter_open)
        await asyncio.sleep(0)

    def suspend(_, event):
        if event["seq_num"] == 1 and not while_suspended:
            RE.request_suspend(wait)

    RE(mv(microscope.laser.shutter, True))
    RE(count([microscope.scanner], 3, delay=0.05), {"event": suspend})
    assert while_suspended == [False]
    assert len(lit) >= 3
    assert lit[-1]


@pytest.mark.parametrize("ending", ["resume", "abort", "stop", "halt", "error"])
def test_a_session_closes_it_whichever_devices_the_plan_uses(bench, ending):
    def failing():
        yield from checkpoint()
        raise KeyError

    bench.RE(mv(bench.microscope.laser.shutter, True))
    with pytest.raises(KeyError if ending == "error" else RunEngineInterrupted):
        bench.RE(failing() if ending == "error" else pchain(checkpoint(), pause()))
    assert not bench.world.shutter_open
    if ending != "error":
        getattr(bench.RE, ending)()
    assert bench.world.shutter_open == (ending == "resume")


def test_a_later_pause_does_not_open_what_an_aborted_plan_left_closed(opened, RE):
    rig = read_rig()
    microscope = opened(rig)
    for first, ending in ((mv(microscope.laser.shutter, True), RE.abort), ((), RE.resume)):
        with pytest.raises(RunEngineInterrupted):
            RE(pchain(first, checkpoint(), count([microscope.scanner]), checkpoint(), pause()))
        ending()
        assert not rig._world.shutter_open


@pytest.mark.parametrize("style", ALL_STYLES)
def test_an_idle_shutter_closes_until_the_next_frame(opened, RE, style, caplog):
    rig, world = rig_in_style(style)
    microscope, lit = opened(rig), lit_frames(world)
    microscope.idle_limit = 0.2
    RE(mv(microscope.laser.shutter, True))
    for _ in range(2):
        wait_until(lambda: not world.shutter_open)
        RE(count([microscope.scanner]))
    wait_until(lambda: "microscope.idle_limit" in caplog.text and not world.shutter_open)
    RE(mv(microscope.laser.shutter, False))
    RE(count([microscope.scanner]))
    assert lit == [True, True, False]


def test_a_frame_may_last_longer_than_the_idle_limit(opened, RE):
    rig = read_rig()
    microscope, world, frame = opened(rig), rig._world, rig._world.frame
    microscope.idle_limit, lit = 0.05, []
    world.frame = lambda *scan: (time.sleep(0.6), lit.append(world.shutter_open), frame(*scan))[2]
    RE(count([microscope]))
    RE(mv(microscope.probe, [microscope.slm.pattern.get()]))
    RE(pchain(mv(microscope.laser.shutter, True), count([microscope.scanner])))
    assert lit == [True] * 3


def test_a_shutter_that_something_else_has_closed_stays_closed(opened, RE):
    rig = read_rig()
    microscope, lit = opened(rig), lit_frames(rig._world)
    RE(mv(microscope.laser.shutter, True))
    rig._world.shutter_open, microscope.idle_limit = False, 0.05
    wait_until(lambda: not microscope._light.opened_here)
    RE(count([microscope.scanner]))
    assert lit == [False]


@pytest.mark.parametrize("limit", [0, -1, np.nan, "5", True])
def test_the_idle_limit_is_a_time(bench, limit):
    with pytest.raises(InputError, match="positive number of seconds"):
        bench.microscope.idle_limit = limit


@pytest.mark.parametrize("style", ["drivers", "ophyd", "plain"])
def test_a_callback_that_blocks_cannot_keep_the_light_on(opened, RE, style):
    rig, world = rig_in_style(style)
    microscope, lit = opened(rig), lit_frames(world)
    microscope.idle_limit = 0.2
    RE(
        plans.z_stack(microscope, 10, 11, 2),
        {"event": lambda *_: wait_until(lambda: not world.shutter_open)},
    )
    assert lit == [True, True]


def test_nor_can_a_slow_measure_in_a_search(opened, RE):
    rig = read_rig()
    microscope, world, lit = opened(rig), rig._world, lit_frames(rig._world)
    microscope.idle_limit = 0.2

    class Probes(list):
        def measure(self, frame):
            wait_until(lambda: not world.shutter_open)
            return frame.mean()

    RE(mv(microscope.probe, Probes([microscope.slm.pattern.get()] * 2)))
    assert lit == [True, True]


def ctrl_c_in_frame(world, number):
    """Whether each frame had light at its end."""
    lit, frame = [], world.frame

    def interrupted(*scan):
        if len(lit) + 1 == number:
            interrupt_all()
        lit.append(world.shutter_open)
        return frame(*scan)

    world.frame = interrupted
    return lit


def test_a_labs_plan_gets_its_light_back_even_after_a_refused_resume(bench):
    m, lit = bench.microscope, ctrl_c_in_frame(bench.world, 2)

    @plans.imaging_plan
    def by_hand(microscope):
        yield from mv(m.scanner.pixels, 8, m.laser.shutter, True)
        for _ in range(3):
            yield from pchain(checkpoint(), trigger_and_read([m.scanner], name="own"))

    with pytest.raises(RunEngineInterrupted):
        bench.run(by_hand)
    bench.world.detectors[0].overloaded = True
    with pytest.raises(OverloadError):
        bench.RE.resume()
    m.pmt.reset()
    bench.RE.resume()
    assert lit == [True, False, True, True]
    assert len(bench.events("own")) == 3


def test_a_frame_that_is_cut_short_and_not_taken_again_is_never_recorded(bench):
    ctrl_c_in_frame(bench.world, 2)
    bench.RE(mv(bench.microscope.scanner.pixels, 8))
    with pytest.raises(RunEngineInterrupted):
        bench.RE(rewindable_wrapper(count([bench.microscope], 3), False))
    with pytest.raises(InstrumentError, match="cannot be rewound"):
        bench.RE.resume()
    assert len(bench.events()) == 1


def test_ctrl_c_between_frames_repeats_no_event(bench):
    def press_in_the_first_delay(msg):
        if msg.command == "sleep" and len(bench.events()) == 1:
            bench.RE.msg_hook = None
            threading.Thread(target=interrupt_all).start()

    bench.RE(mv(bench.microscope.scanner.pixels, 8))
    bench.RE.msg_hook = press_in_the_first_delay
    with pytest.raises(RunEngineInterrupted):
        bench.RE(count([bench.microscope], 3, delay=[1.5, 0]))
    bench.RE.resume()
    assert [event["seq_num"] for event in bench.events()] == [1, 2, 3]


def test_an_abort_does_not_wait_for_the_frame(bench):
    world, frame, closed = bench.world, bench.world.frame, []

    def aborted(*scan):
        threading.Thread(target=bench.RE.abort).start()
        wait_until(lambda: not world.shutter_open, 4)  # sooner than the idle limit
        closed.append(True)
        return frame(*scan)

    world.frame = aborted
    bench.RE(mv(bench.microscope.scanner.pixels, 8, bench.microscope.laser.shutter, True))
    with pytest.raises(RunEngineInterrupted):
        bench.RE(count([bench.microscope.scanner]))
    assert closed


def test_a_power_meter_gets_light_only_in_a_plan_that_began_with_it(bench):
    m, world = bench.microscope, bench.world
    meter = SynSignal(lambda: float(world.shutter_open), name="meter")
    m.idle_limit = 0.3
    rest = {"event": lambda *_: wait_until(lambda: not world.shutter_open)}
    bench.RE(pchain(mv(m.laser.shutter, True), count([meter], 2)), rest)
    bench.RE(count([meter]))
    assert bench.column("meter").tolist() == [1, 1, 0]


def test_a_stock_plan_keeps_to_limits_that_a_device_only_states(tmp_path):
    places = [30.0]
    piezo = async_signal("z", lambda: places[-1], places.append, (25, 45))
    session = Session(tmp_path, read_rig(instruments={"piezo": piezo}), progress=False)
    with session, pytest.raises(InputError, match="z 60 is outside its limits, 25 to 45"):
        session.RE(scan([], piezo, 30, 60, 3))
    assert max(places) == 45
