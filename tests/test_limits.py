"""The reader of limits, on each way of stating them."""

import asyncio
import math

import pytest
from bluesky.utils import maybe_await
from hypothesis import given
from hypothesis import strategies as st
from ophyd import Component, Device, Signal, SoftPositioner

from mbws_bluesky._limits import NO_LIMITS, allowed_range, check_within_limits, stated_limits
from mbws_bluesky.errors import InputError
from tests.devices.limited import KINDS, Attribute, Checking, Described, Limited

places = st.integers(-8000, 8000).map(lambda eighths: eighths / 8)


def device(kind, limits):
    return kind("piezo", lambda: 0.0, lambda _: None, limits)


@pytest.mark.parametrize("kind", KINDS)
@given(places, st.integers(20, 500), st.sets(st.sampled_from([0, 1])), st.floats(-20, 20))
def test_every_kind_gives_the_same_range_and_the_same_refusals(kind, low, span, open_ends, step):
    limits = [None if side in open_ends else end for side, end in enumerate((low, low + span))]
    expected = [NO_LIMITS[side] if end is None else end for side, end in enumerate(limits)]

    async def ask():
        piezo = device(KINDS[kind], limits)
        if hasattr(piezo, "connect"):
            await piezo.connect()
        # It starts inside its limits, or outside.
        assert list(await maybe_await(allowed_range(piezo, low + step))) == expected
        for value in (low, low + span, low + step, low + span + step):
            if expected[0] <= value <= expected[1]:
                await maybe_await(check_within_limits(piezo, value))
            else:
                with pytest.raises(InputError, match="piezo"):
                    await maybe_await(check_within_limits(piezo, value))

    asyncio.run(ask())


@pytest.mark.parametrize("kind", [Attribute, Described])
@pytest.mark.parametrize("limits", [(0, 0), (5, 5), (math.nan, math.nan)])
def test_equal_or_unknown_limits_are_none(kind, limits):
    assert stated_limits(device(kind, limits)) == NO_LIMITS


def test_the_tightest_of_several_statements_holds():
    class Piezo(Described, Checking):
        limits = (30, 100)

        def check_value(self, value):
            if value > 40:
                raise ValueError("too far")

    piezo = device(Piezo, (25, 45))
    assert stated_limits(piezo) == (30, 45)
    assert allowed_range(piezo, 35) == (30, 40)


def test_ophyds_own_positioner_is_read():
    assert allowed_range(SoftPositioner(name="z", limits=(25, 45), init_pos=30), 30) == (25, 45)


def test_the_setpoints_limits_count_and_a_thermometers_do_not():
    def limited(low, high):
        class Part(Signal):
            def describe(self):
                return {self.name: {"lower_ctrl_limit": low, "upper_ctrl_limit": high}}

        return Component(Part, value=30.0)

    class Piezo(Device):
        temperature, readback, setpoint = limited(31, 33), limited(0, 0), limited(25, 45)

    assert stated_limits(Piezo(name="z")) == (25, 45)


def test_a_lost_connection_is_not_taken_for_a_limit():
    class Gone(Limited):
        def check_value(self, value):
            raise TimeoutError("no answer")

    with pytest.raises(TimeoutError):
        allowed_range(device(Gone, None), 0)
