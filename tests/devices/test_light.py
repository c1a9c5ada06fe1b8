"""The light is never on outside the limits, and what is recorded is what was held."""

import contextlib
import math
import threading
import time

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plan_stubs import mv
from bluesky.plans import count
from bluesky.preprocessors import pchain, run_wrapper, stage_wrapper, stub_wrapper
from bluesky.run_engine import call_in_bluesky_event_loop
from bluesky.utils import FailedStatus, IllegalMessageSequence, RunEngineInterrupted
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from mbws_bluesky import plans
from mbws_bluesky.devices import Microscope, _light
from mbws_bluesky.drivers import InstrumentError, read_rig
from mbws_bluesky.drivers._simulated import SimulatedLaser
from tests.devices.own import STYLES, rig_in_style
from tests.devices.rigs import SIMULATED, rig_file

ALL_STYLES = ["drivers", *STYLES]
LIMITED = {
    "laser": SIMULATED | {"power_limits": [0, 30]},
    "channels": {"red": SIMULATED | {"gain_limits": [0, 4]}},
}
REFUSALS = (InstrumentError, FailedStatus, ValueError)


@pytest.fixture
def limited(tmp_path):
    return rig_file(tmp_path, **LIMITED)


def reason(failure):
    error = failure.value
    return str(error.__cause__ if isinstance(error, FailedStatus) else error)


@pytest.mark.parametrize("style", ALL_STYLES)
def test_no_way_opens_the_shutter_outside_the_limits(opened, RE, limited, style):
    rig, world = rig_in_style(style, limited)
    microscope = opened(rig)
    shutter = microscope.laser.shutter
    ways = [lambda: RE(mv(shutter, True)), lambda: RE(count([microscope]))]
    ways += [lambda: shutter.put(True)] * hasattr(shutter, "put")
    for power, gain, message in [
        (100, 1, "laser power is 100, outside its limits of 0 to 30"),
        (math.nan, 1, "laser power is unknown"),
        (20, 5, "gain of channel 'red' is 5, outside"),
    ]:
        world.power, world.detectors[1].gain = power, gain
        for way in ways:
            with pytest.raises(REFUSALS) as failure:
                way()
            # An ophyd signal's own `check_value` speaks first.
            assert ("outside its limits" if style == "ophyd" else message) in reason(failure)
            assert not world.shutter_open
    RE(mv(microscope.channels["red"].pmt.gain, 4))
    RE(mv(shutter, True))
    assert world.shutter_open
    microscope.close()
    assert not world.shutter_open


@pytest.mark.parametrize("style", ALL_STYLES)
def test_an_open_shutter_is_watched_between_frames(opened, RE, limited, style):
    rig, world = rig_in_style(style, limited)
    RE(mv(opened(rig).laser.shutter, True))
    world.power = 100
    deadline = time.monotonic() + 60
    while world.shutter_open and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not world.shutter_open


def test_a_request_to_close_is_not_overtaken_by_an_earlier_one_to_open(opened, RE):
    rig, world = rig_in_style("async")
    shutter = opened(rig).laser.shutter

    async def open_and_close():
        opening, closing = shutter.set(True), shutter.set(False)
        await closing
        await opening

    call_in_bluesky_event_loop(open_and_close(), 60)
    assert not world.shutter_open


@pytest.mark.parametrize("thread_safe", [True, False])
def test_only_a_thread_safe_laser_is_called_during_a_change_of_power(opened, thread_safe):
    rig = read_rig()
    laser = opened(rig).laser
    busy, free = threading.Event(), threading.Event()
    laser.driver.thread_safe = thread_safe
    laser.driver._set_power = lambda power: (busy.set(), free.wait(60))
    laser.shutter.put(True)
    laser.power.set(5)
    assert busy.wait(60)
    closing = laser.shutter.set(False)
    assert rig._world.shutter_open != thread_safe
    laser.driver.timeout = 0.01
    with (
        contextlib.nullcontext() if thread_safe else pytest.raises(InstrumentError, match="no ans")
    ):
        laser.power.get()
    free.set()
    closing.wait()
    assert not rig._world.shutter_open


def test_a_power_that_cannot_be_read_back_is_written_again_before_light(opened):
    rig = read_rig()
    microscope, world = opened(rig), rig._world
    microscope.laser.driver.power = lambda: 20.0
    microscope.laser.driver.reassert = lambda: setattr(world, "power", 20.0)
    for light in (microscope.trigger, lambda: microscope.laser.shutter.set(True)):
        world.power = 100
        light().wait()
        assert world.power == 20


def test_changes_between_frames_are_recorded_or_refused(opened, RE, limited, monkeypatch):
    monkeypatch.setattr(_light, "WATCH_PERIOD", 3600)
    rig = read_rig(limited)
    microscope, world, frame = opened(rig), rig._world, rig._world.frame
    changes = iter([{"power": 10}, {"shutter_open": False}, {"power": 100}])
    taken, recorded = [], []
    world.frame = lambda *scan: (taken.append((world.power, world.shutter_open)), frame(*scan))[1]

    def change(_, event):
        recorded.append(event["data"]["power"])
        vars(world).update(next(changes))

    with pytest.raises(InstrumentError, match="laser power is 100"):
        RE(plans.z_stack(microscope, 10, 14, 5), {"event": change})
    assert taken == [(20, True), (10, True), (10, True)]
    assert recorded == [20, 10, 10]


def test_frames_of_different_powers_are_not_averaged(opened, RE):
    rig = read_rig()
    powers = iter([10, 20])
    RE.msg_hook = lambda m: m.command == "trigger" and setattr(rig._world, "power", next(powers))
    with pytest.raises(RuntimeError, match="were to be averaged"):
        RE(plans.z_stack(opened(rig), 10, 10, 1, average=2))


def kept_open(microscope, plan):
    return pchain(mv(microscope.keep_open, True), plan)


def z_stack(m):
    return plans.z_stack(m, 10, 12, 3)


PLANS = {
    "count": lambda m: count([m], 3),
    "count, kept open": lambda m: kept_open(m, count([m], 3)),
    "z_stack": z_stack,
    "z_stack in one's own run": lambda m: run_wrapper(stub_wrapper(z_stack(m))),
    "z_stack, staged twice": lambda m: stage_wrapper(z_stack(m), [m]),
    "probe": lambda m: mv(m.probe, [np.zeros((1152, 1920), np.uint8)] * 3),
}
OUTSIDE = st.one_of(
    st.tuples(st.just("power"), st.sampled_from([2.0, 10.0, 30.0, 100.0, math.nan])),
    st.tuples(st.just("gain"), st.sampled_from([0.5, 4.0, 9.0])),
    st.tuples(st.sampled_from(["shutter", "trip", "silent"]), st.booleans()),
)
# What happens, and after how many more frames or events.
SURPRISES = st.lists(
    st.tuples(
        st.sampled_from(["frame", "event"]), st.integers(1, 3), OUTSIDE | st.just(("pause", 0))
    ),
    max_size=2,
)


class Laboratory(RuleBasedStateMachine):
    """A frame here holds its own number, which ties what is recorded to what the world held."""

    rig_file = patch = None

    @initialize(style=st.sampled_from(ALL_STYLES))
    def connect(self, style):
        self.wrongs, self.frames, self.surprises, self.silent = [], [None], [], False
        self.patch.setattr(SimulatedLaser, "set_shutter", lambda _, value: self.blade(value))
        self.patch.setattr(SimulatedLaser, "power", lambda _: self.meter())
        rig, self.world = rig_in_style(style, self.rig_file)
        self.world.frame = self.frame
        self.microscope = Microscope(rig, loop=self.RE.loop)
        self.RE(mv(self.microscope.scanner.pixels, 2))
        self.token = self.RE.subscribe(self.recorded, "event")

    def teardown(self):
        if self.RE.state == "paused":
            self.RE.halt()
        if hasattr(self, "token"):
            self.RE.unsubscribe(self.token)
            self.microscope.close()

    def held(self):
        return self.world.power, *(detector.gain for detector in self.world.detectors)

    def allowed(self):
        power, _, red = self.held()
        return power <= 30 and red <= 4 and not (self.world.detectors[1].overloaded or self.silent)

    def meter(self):
        if self.silent:
            raise InstrumentError("no answer.")
        return self.world.power

    def blade(self, is_open):
        if is_open and not self.allowed():
            self.wrongs.append(f"opened at {self.held()}")
        self.world.shutter_open = bool(is_open)

    def frame(self, zoom, offset, pixels, *_):
        lit, held = self.world.shutter_open, self.held()
        if lit and not self.allowed():
            self.wrongs.append(f"a frame at {held}")
        self.surprise("frame")
        steady = lit and self.world.shutter_open and self.held() == held and self.allowed()
        self.frames.append(held if steady else None)
        return np.full((2, pixels, pixels), len(self.frames) - 1, np.uint16)

    def recorded(self, _, event):
        data = {
            k.replace("-", "_").removeprefix("microscope_"): v for k, v in event["data"].items()
        }
        if (image := data.get("image", data.get("scanner_image"))) is None:
            return
        held = self.frames[image[0, 0]]
        if held != (data["power"], data["gain"], data["gain_red"]):
            self.wrongs.append(f"recorded {data}, but held {held}")
        self.surprise("event")

    def surprise(self, now):
        self.surprises = [(when, left - (when == now), what) for when, left, what in self.surprises]
        due = [what for _, left, what in self.surprises if not left]
        self.surprises = [surprise for surprise in self.surprises if surprise[1]]
        for what in due:
            self.outside(what)

    @rule(change=OUTSIDE)
    def outside(self, change):
        match change:
            case "power", value:
                self.world.power = value
            case "gain", value:
                self.world.detectors[1].gain = value
            case "shutter", value:
                self.world.shutter_open = value
            case "trip", value:
                self.world.detectors[1].overloaded = value
            case "silent", value:
                self.silent = value
            case "pause", _:
                self.RE.loop.call_soon_threadsafe(self.RE.loop.create_task, self.pause())

    async def pause(self):
        if self.RE.state == "running":
            await self.RE._request_pause_coro()

    @rule()
    def mend(self):
        for change in [("power", 5.0), ("gain", 1.0), ("trip", False), ("silent", False)]:
            self.outside(change)

    def carry_out(self, action, may_fail):
        frames = len(self.frames)
        may_fail |= not self.allowed()
        try:
            action()
        except RunEngineInterrupted:
            pass
        except REFUSALS:
            if not may_fail:
                raise
        self.surprises = []
        assert not (self.world.shutter_open and len(self.frames) > frames)

    @rule(
        plan=st.sampled_from(list(PLANS)),
        mended=st.booleans(),
        surprises=SURPRISES,
        while_paused=st.lists(OUTSIDE, max_size=1),
        ending=st.sampled_from(["resume", "resume", "abort", "halt"]),
    )
    def run(self, plan, mended, surprises, while_paused, ending):
        if mended:
            self.mend()
        self.surprises = list(surprises)
        changes = any(what != ("pause", 0) for _, _, what in surprises)
        self.carry_out(lambda: self.RE(PLANS[plan](self.microscope)), changes)
        while self.RE.state == "paused":
            for change in while_paused:
                self.outside(change)
            # Bluesky cannot resume a stock plan that was paused just as its run closed.
            with contextlib.suppress(*[IllegalMessageSequence] * plan.startswith("count")):
                self.carry_out(getattr(self.RE, ending), changes)

    @rule()
    def open_directly(self):
        self.carry_out(lambda: self.RE(mv(self.microscope.laser.shutter, True)), False)
        assert self.world.shutter_open == self.allowed()

    @invariant()
    def nothing_went_wrong(self):
        assert not self.wrongs


def test_random_plans_pauses_faults_and_outside_changes(limited, monkeypatch):
    monkeypatch.setattr(_light, "WATCH_PERIOD", 3600)  # no help from the watch, nor its timing
    bound = {"rig_file": limited, "patch": monkeypatch, "RE": RunEngine()}
    machine = type("Laboratory", (Laboratory,), bound)
    run_state_machine_as_test(machine, settings=settings(max_examples=40, stateful_step_count=12))
