"""`wide_field` hands the microscope blocks of tiles, and stores what the steps would have."""

import threading

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal

from mbws_bluesky import plans
from mbws_bluesky._endings import interrupt_all
from mbws_bluesky.drivers import OverloadError
from mbws_bluesky.offline import verify
from mbws_bluesky.simulation import rough_surface
from mbws_bluesky.store import read_stream
from tests.ioc.running import wait_until

# 16 tiles of 3 frames: the first by itself, and then two blocks.
FIELD = {"width": 40, "thickness": 2, "pitch": 1.0, "model": rough_surface(2.5, 30, width=700)}


@pytest.fixture
def bench(make_bench):
    """Its frames tell what the instruments held, and cost nothing."""
    bench = make_bench(noise=False)
    world, bench.hooks, bench.taken = bench.world, {}, 0

    buffer = np.zeros((1, 10, 10), np.uint16)

    def frame(zoom, offset, pixels, *_):
        bench.taken += 1
        bench.hooks.pop(bench.taken, lambda: None)()
        state = (
            1e4 * offset[0],
            1e4 * offset[1],
            10 * bench.microscope.piezo.position,
            world.levels[576].sum(),
        )
        row = np.resize(np.rint(state) % 60000, pixels) * world.shutter_open
        buffer[:] = row  # as a driver may, it fills one array again and again
        return buffer

    world.frame = frame
    return bench


def stored(bench):
    run = bench.db[-1]
    return {stream: read_stream(run, stream) for stream in ("primary", "wavefront")}


def assert_same(found, expected):
    for stream, columns in expected.items():
        for key in columns.keys() - {"time"}:
            np.testing.assert_array_equal(found[stream][key], columns[key], f"{stream} {key}")


def test_the_run_reads_as_one_that_was_taken_step_by_step(bench):
    before = bench.state()
    bench.run(plans.wide_field, 250, **FIELD)
    flown, run = stored(bench), bench.db[-1]
    assert run.start["tiles"]["shape"] == [1, 4, 4]
    assert [name for name, _ in bench.documents].count("event_page") >= 4
    assert bench.is_safe()
    assert bench.state() == before
    assert all(check.matches for check in verify(run))
    assert np.all(np.diff([event["timestamps"]["image"] for event in run.events()]) > 0)
    assert run.table()["time"].is_monotonic_increasing
    assert run.xarray()["image"].shape == (48, 10, 10)

    bench.run(plans.wide_field, 250, detectors=[Signal(name="other", value=1)], **FIELD)
    assert "event_page" not in [name for name, _ in bench.documents]
    assert_same(stored(bench), flown)
    assert len(np.unique(flown["primary"]["image"], axis=0)) == 48
    for ours, steps in zip(run.descriptors, bench.db[-1].descriptors, strict=True):
        for part in ("data_keys", "object_keys", "hints"):
            assert ours[part] == {k: v for k, v in steps[part].items() if k != "other"}
    assert run.config_data("scanner") == bench.db[-1].config_data("scanner")


def resume_to_the_end(bench):
    pauses = 0
    while bench.RE.state == "paused":
        assert bench.is_safe()
        pauses += 1
        try:
            bench.RE.resume()
        except RunEngineInterrupted:
            continue
    return pauses


def test_a_pause_closes_the_shutter_in_mid_frame_and_only_that_tile_is_taken_again(bench):
    bench.run(plans.wide_field, 250, **FIELD)
    expected, bench.taken = stored(bench), 0

    def pause():
        threading.Thread(target=bench.RE.request_pause).start()
        wait_until(lambda: not bench.world.shutter_open)

    bench.hooks = {11: interrupt_all, 31: pause}
    with pytest.raises(RunEngineInterrupted):
        bench.run(plans.wide_field, 250, **FIELD)
    assert resume_to_the_end(bench) == 2
    assert_same(stored(bench), expected)
    assert bench.taken == 48 + 2 + 2


@pytest.mark.parametrize("command", ["kickoff", "rewindable", "collect", "complete", "wait"])
def test_a_pause_at_any_message_changes_nothing(bench, command):
    bench.run(plans.wide_field, 250, **FIELD)
    expected, seen = stored(bench), []

    def pause_thrice(msg):
        if seen or msg.command == "kickoff":
            seen.append(msg.command)
        if seen and msg.command == command and seen.count(command) <= 3:
            bench.RE.loop.create_task(bench.RE._request_pause_coro())

    bench.RE.msg_hook = pause_thrice
    with pytest.raises(RunEngineInterrupted):
        bench.run(plans.wide_field, 250, **FIELD)
    resume_to_the_end(bench)
    assert_same(stored(bench), expected)
    assert bench.db[-1].stop["num_events"]["primary"] == 48


@pytest.mark.parametrize("ending", ["trip", "abort"])
def test_a_trip_or_an_abort_loses_no_finished_tile(bench, ending):
    def trip():
        bench.world.detectors[0].overloaded = True
        wait_until(lambda: not bench.world.shutter_open)

    bench.hooks = {20: trip if ending == "trip" else interrupt_all}  # in the seventh tile
    with pytest.raises(OverloadError if ending == "trip" else RunEngineInterrupted):
        bench.run(plans.wide_field, 250, **FIELD)
    if ending == "abort":
        bench.RE.abort()
    assert bench.is_safe()
    assert stored(bench)["primary"]["substack"].tolist() == np.repeat(range(6), 3).tolist()


def test_a_failing_callback_loses_none_either(bench):
    bench.RE.subscribe(lambda *_: 1 / 0, "event_page")
    with pytest.raises(ZeroDivisionError):
        bench.run(plans.wide_field, 250, **FIELD)
    found = stored(bench)
    assert len(found["primary"]["substack"]) == 3 * len(found["wavefront"]["target"]) > 3


def test_what_a_person_changes_in_a_pause_is_heeded(bench):
    microscope, mirrors = bench.microscope, []
    bench.hooks = {8: interrupt_all, 9: lambda: mirrors.append(microscope.mirror.state.get())}
    bench.hooks[14] = interrupt_all
    with pytest.raises(RunEngineInterrupted):
        bench.run(plans.wide_field, 250, **FIELD)
    microscope.mirror.state.put("in")
    with pytest.raises(RunEngineInterrupted):
        bench.RE.resume()
    assert mirrors == ["out"]
    microscope.piezo.driver.limits = (0, 100)
    with pytest.raises(ValueError, match="outside its limits"):
        bench.RE.resume()
    assert bench.taken == 14


@pytest.mark.parametrize("hook", ["subscriber", "trigger"])
def test_a_program_that_counts_on_each_frame_gets_each(bench, hook):
    microscope, calls = bench.microscope, []
    if hook == "trigger":
        trigger = microscope.trigger
        microscope.trigger = lambda: (calls.append(1), trigger())[1]
    else:
        bench.RE.subscribe(lambda _, event: calls.extend(event["data"].keys() & {"image"}), "event")
    bench.run(plans.wide_field, 250, **FIELD)
    assert len(calls) == 48
