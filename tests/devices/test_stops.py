"""Pauses, suspensions, failures and idleness all close the shutter, whoever opened it."""

import asyncio
import time

import numpy as np
import pytest
from bluesky.plan_stubs import checkpoint, mv, pause
from bluesky.plans import count
from bluesky.preprocessors import pchain
from bluesky.utils import RunEngineInterrupted

from mbws_bluesky import plans
from mbws_bluesky.drivers import read_rig
from mbws_bluesky.errors import InputError
from tests.devices.own import STYLES, rig_in_style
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
