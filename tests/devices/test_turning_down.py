"""A power or gain that is turned down during a pause stays down, and the run says so."""

import time

import numpy as np
import pytest
from bluesky.plan_stubs import mv
from bluesky.utils import Msg, RunEngineInterrupted

from mbws_bluesky import plans
from mbws_bluesky.errors import InputError
from mbws_bluesky.simulation import rough_surface
from tests.bench import SMALL
from tests.devices.own import STYLES, rig_in_style

SURFACE = rough_surface(2.5, 30, width=700)


def pause_at(RE, number, command=None):
    """Pause during the message with this number, among those with this command."""
    seen = []

    def hook(msg):
        if command in (None, msg.command):
            seen.append(msg)
            if len(seen) == number:
                RE.loop.create_task(RE._request_pause_coro())

    RE.msg_hook = hook
    return seen


def test_it_stays_down_through_later_depths_and_after_the_plan(bench, capsys):
    m = bench.microscope
    pause_at(bench.RE, 2, "trigger")
    with pytest.raises(RunEngineInterrupted, match="set_power"):
        bench.run(plans.model_stack, [40, 60, 80], power=[25, 30, 5], model=SURFACE, **SMALL)
    with pytest.raises(RuntimeError, match=r"microscope\.set_power"):
        bench.RE([Msg("set", m.laser.power, 10)])
    m.laser.power.set(10)
    bench.RE.resume()
    assert "laser_power is now 10, and this plan will not raise it" in capsys.readouterr().out
    assert bench.column("power").tolist() == [25, *[10] * 5, *[5] * 3]
    assert bench.column("power", "turned_down").tolist() == [10]
    assert bench.world.power == 10

    bench.run(plans.model_stack, [40], power=25, model=SURFACE, **SMALL)
    assert set(bench.column("power")) == {25}
    assert not bench.events("turned_down")


@pytest.mark.parametrize("style", ["drivers", *STYLES])
@pytest.mark.parametrize("ending", ["resume", "abort"])
def test_no_ending_puts_back_more_light(opened, RE, style, ending):
    rig, world = rig_in_style(style)
    microscope = opened(rig)

    @plans.imaging_plan
    def brighter(microscope):
        yield from mv(microscope.laser.power, 25)
        for _ in range(2):
            yield from plans.take_frame(microscope)

    pause_at(RE, 1, "trigger")
    with pytest.raises(RunEngineInterrupted):
        RE(brighter(microscope))
    microscope.set_power(10)
    getattr(RE, ending)()
    assert world.power == 10


@pytest.mark.parametrize("average", [1, 2])
def test_wherever_the_pause_falls_each_frame_records_its_own_power(opened, RE, average):
    rig, world = rig_in_style("drivers")
    microscope, recorded = opened(rig), []
    world.frame = lambda zoom, offset, pixels, *_: np.full((1, 16, 16), world.power, np.uint16)
    RE.subscribe(lambda _, event: recorded.append(event["data"]), "event")
    messages = pause_at(RE, 0)
    RE(plans.z_stack(microscope, 10, 10, 1, average=average))
    commands = [msg.command for msg in messages]
    for number in range(commands.index("trigger"), commands.index("save") + 1):
        microscope.set_power(20)
        pause_at(RE, number)
        with pytest.raises(RunEngineInterrupted):
            RE(plans.z_stack(microscope, 10, 10, 1, average=average))
        microscope.set_power(10)
        RE.resume()
    frames = [data for data in recorded if "image" in data]
    assert {data["power"] for data in frames} == {10, 20}
    assert [data["mean"] for data in frames] == [data["power"] for data in frames]


@pytest.mark.parametrize("power", [101, -1, np.nan, "low", True])
def test_the_power_is_checked(bench, power):
    with pytest.raises(InputError, match="power"):
        bench.microscope.set_power(power)
    assert bench.world.power == 20


@pytest.mark.parametrize("way", ["set_power, above the present one", "a slow driver"])
def test_a_ramp_stops_at_the_power_that_was_set(bench, way):
    m = bench.microscope

    @plans.imaging_plan
    def ramp(microscope):
        for power in (25 if way == "a slow driver" else 5, 25, 30):
            yield from mv(m.scanner.pixels, 8, m.laser.power, power)
            yield from plans.take_frame(m)

    pause_at(bench.RE, 1, "trigger")
    with pytest.raises(RunEngineInterrupted):
        bench.run(ramp)
    if way == "a slow driver":
        driver, set_power = m.laser.driver, m.laser.driver._set_power
        driver.thread_safe = True
        driver._set_power = lambda power: (time.sleep(0.2), set_power(power))
        m.laser.power.set(10)
    else:
        m.set_power(10)
    bench.RE.resume()
    assert bench.column("power").tolist() == [10] * 3
    assert bench.world.power == 10
