"""The IOC's shutter under random puts, outside changes, and a blade that fails now and then."""

import contextlib
import math
import time

from hypothesis import example, given, settings
from hypothesis import strategies as st

from mbws_bluesky.drivers import InstrumentError
from mbws_bluesky.ioc._light import Light
from tests.ioc import bench as toys


class Laser(toys.Laser):
    _open = False
    #: How many of the next calls fail. An opening fails after the blade has moved.
    failures = 0

    def set_shutter(self, is_open):
        fails, self.failures = self.failures > 0, max(self.failures - 1, 0)
        self._open = is_open or (fails and self._open)
        if fails:
            raise InstrumentError("no answer.")


STEPS = st.one_of(
    st.tuples(st.just("_power"), st.sampled_from([10.0, 80.0, 100.0, math.nan])),
    st.tuples(st.just("_gain"), st.sampled_from([1.0, 8.0, 9.0])),
    st.tuples(st.sampled_from(["tripped", "put", "put", "frame"]), st.booleans()),
    st.tuples(st.just("failures"), st.integers(1, 2)),
)


@settings(max_examples=200)
@given(st.lists(STEPS, max_size=20))
@example([("put", True), ("failures", 1), ("put", False), ("_power", 100.0)])
@example([("failures", 2), ("put", True), ("_power", 100.0)])
def test_no_sequence_leaves_light_on_outside_the_limits(steps):
    laser, pmt = Laser(), toys.Pmt()
    light = Light(laser, {"main": pmt})

    def forbidden():
        return laser._open and not (laser._power <= 80 and pmt._gain <= 8 and not pmt.tripped)

    for step, value in steps:
        was_open = laser._open
        with contextlib.suppress(InstrumentError):
            if step == "put":
                light.set_shutter(value)
            elif step == "frame":
                with light.frame():
                    assert not forbidden()
            else:
                setattr(pmt if step in ("_gain", "tripped") else laser, step, value)
        assert was_open or not forbidden()
        for _ in range(laser.failures + 1 if forbidden() else 0):
            light.watch()
        assert not forbidden()


def test_an_idle_shutter_closes_until_the_next_frame_unless_it_was_closed_meanwhile():
    laser = Laser()
    light = Light(laser, {"main": toys.Pmt()}, idle_limit=0.01)
    light.set_shutter(True)
    for _ in range(2):
        with light.frame():
            time.sleep(0.02)
            assert light.watch() is None
            assert laser._open
        time.sleep(0.02)
        assert "--idle-limit" in str(light.watch())
        assert not laser._open
    light.set_shutter(False)
    with light.frame():
        assert not laser._open
