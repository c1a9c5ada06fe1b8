import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from bluesky.plan_stubs import mv
from bluesky.plans import count
from bluesky.utils import FailedStatus, RunEngineInterrupted

from mbws_bluesky import plans
from mbws_bluesky.callbacks import WavefrontComputer
from mbws_bluesky.drivers import InstrumentError, OverloadError
from mbws_bluesky.offline import verify
from mbws_bluesky.simulation import rough_surface
from mbws_bluesky.store import read_stream, run_status
from tests.bench import SMALL
from tests.plans.helpers import pause_at

SURFACE = rough_surface(2.5, 30, width=700)
BUSY = {"model": SURFACE, "x": 5, "power": 25, "gain": 2, "modes": 4, "steps": 3, **SMALL}


@pytest.mark.parametrize(
    ("plan", "arguments", "message"),
    [
        (plans.z_stack, {"start": 300, "stop": 401, "num": 5}, "piezo 401 is outside its limits"),
        (plans.z_stack, {"start": 1, "stop": 2, "num": 2.5}, "num must be a whole number"),
        (plans.z_stack, {"start": 1, "stop": 2, "num": 2, "md": {"seed": 1}}, "md may not set"),
        (plans.survey, {"center": 10}, "outside its limits"),
        (plans.survey, {"width": 900}, "zoom"),
        (plans.calibrate, {"displacement": 250}, "stage_x -250 is outside"),
        (plans.model_stack, {"depths": [50]}, "no survey yet"),
        (plans.model_stack, {"depths": [50], "model": "abcdef"}, "no single run 'abcdef'"),
        (plans.model_stack, {"depths": [50, 390], "model": SURFACE}, "piezo .* outside its limits"),
        (plans.model_stack, {"depths": [50, -9], "model": SURFACE}, "above the interface"),
        (plans.model_stack, {"depths": [50, 60], "power": [9, 120], "model": SURFACE}, "power 120"),
        (plans.model_stack, {"depths": [50, 60], "gain": [1] * 3, "model": SURFACE}, "for each"),
        (plans.model_stack, {"depths": [9], "x": 330, "width": 125, "model": SURFACE}, "galvos'"),
        (plans.model_stack, {"depths": [5000], "model": SURFACE}, "At depth 5000 µm.*misses the"),
        (plans.compare, {"depths": [50], "modes": 100, "model": SURFACE}, "power of two"),
        (plans.hadamard_feedback, {"piezo": 395}, "outside its limits"),
        (plans.refine, {"depth": 50, "zernikes": [2], "model": SURFACE}, "from 5 to 45"),
        (plans.wide_field, {"depth": 50, "pitch": 0, "model": SURFACE}, "pitch must be a positive"),
        (plans.paper_experiment, {"depths": [50, 500]}, "outside its limits"),
    ],
)
def test_the_whole_range_is_checked_before_anything_moves(bench, plan, arguments, message):
    commands = set()
    bench.RE.msg_hook = lambda msg: commands.add(msg.command)
    with pytest.raises(ValueError, match=message):
        bench.run(plan, **arguments)
    assert commands <= {"checkpoint", "read"}


def test_the_model_moves_with_the_stage(bench):
    bench.run(plans.survey, width=300, pixels=200)
    bench.RE(mv(bench.microscope.xy_stage.x, -7, bench.microscope.xy_stage.y, 22))
    bench.run(plans.model_stack, [120], x=5, **SMALL)
    shown = bench.events("wavefront")[0]["data"]
    assert bench.share(shown["slm_pattern"], (12, -22, shown["target_z"]), shown["nominal_z"]) > 0.9
    assert all(check.matches for check in verify(bench.db[-1]))


@pytest.mark.parametrize("ending", ["success", "error", "abort", "stop", "halt"])
def test_every_ending_is_safe_and_restores_the_settings(bench, ending):
    bench.microscope.slm.pattern.put(np.full((1152, 1920), 7, np.uint8))
    before = bench.state()

    def interfere(name, doc):
        if name == "event" and len(bench.events()) == 5 and "image" in doc["data"]:
            assert bench.world.shutter_open
            if ending == "error":
                raise KeyError("a lab's own callback")
            if ending != "success":
                bench.RE.loop.create_task(bench.RE._request_pause_coro())

    bench.RE.subscribe(interfere)
    if ending == "success":
        bench.run(plans.compare, [60], **BUSY)
    else:
        with pytest.raises(KeyError if ending == "error" else RunEngineInterrupted):
            bench.run(plans.compare, [60], **BUSY)
        assert bench.is_safe()
        if ending != "error":
            getattr(bench.RE, ending)()
    assert bench.is_safe()
    # Halting means that nothing more may move.
    assert (bench.state() == before) == (ending != "halt")


@pytest.mark.parametrize("first", range(1, 8))
def test_pausing_anywhere_gives_the_same_complete_result(make_bench, first):
    """Seven interleaved series of pauses fall on every kind of step, in every part of the plan."""
    bench = make_bench(noise=False)
    before = bench.state()
    messages = pause_at(bench, ())
    bench.run(plans.compare, [60, 80], average=2, **BUSY)
    streams = ("primary", "image"), ("feedback", "signals"), ("wavefront", "phase")
    expected = [bench.column(key, stream) for stream, key in streams]

    # A resumed plan repeats a few messages, so the pauses must lie further apart than that.
    pause_at(bench, range(first * 5, 3 * len(messages), 37))
    pauses = 0
    with pytest.raises(RunEngineInterrupted):
        bench.run(plans.compare, [60, 80], average=2, **BUSY)
    while bench.RE.state == "paused":
        assert bench.is_safe()
        pauses += 1
        try:
            bench.RE.resume()
        except RunEngineInterrupted:
            continue
    assert pauses > 10
    for (stream, key), values in zip(streams, expected, strict=True):
        np.testing.assert_array_equal(bench.column(key, stream), values)
        assert [event["seq_num"] for event in bench.events(stream)] == [*range(1, len(values) + 1)]
    assert bench.is_safe()
    assert bench.state() == before


def test_a_pause_in_mid_move_repeats_the_move(make_bench):
    bench = make_bench(realtime=True)
    bench.microscope.piezo.driver._speed = 80
    bench.microscope.scanner.pixels.put(8)

    def pause_while_moving(msg):
        if msg.command == "set" and msg.args == (200.0,):
            bench.RE.msg_hook = None
            bench.RE.loop.call_later(
                0.1, lambda: bench.RE.loop.create_task(bench.RE._request_pause_coro())
            )

    bench.RE.msg_hook = pause_while_moving
    with pytest.raises(RunEngineInterrupted):
        bench.run(plans.z_stack, 200, 202, 2)
    assert 35 < bench.microscope.piezo.position < 200
    bench.RE.resume()
    assert bench.column("piezo").tolist() == [200, 202]


def test_computing_overlaps_acquiring_and_survives_a_pause(bench, monkeypatch):
    compute, release, begun = WavefrontComputer._compute, threading.Event(), []

    def slow(self, model, start, index):
        begun.append((index, threading.current_thread().name))
        assert index == 0 or release.wait(60)
        return compute(self, model, start, index)

    def pause_while_waiting(msg):
        if msg.command == "wait_for" and len(bench.events()) == 3:
            assert not bench.world.shutter_open
            bench.RE.msg_hook = None
            bench.RE.loop.create_task(bench.RE._request_pause_coro())

    asked_at = []
    future = WavefrontComputer.future
    monkeypatch.setattr(WavefrontComputer, "_compute", slow)
    monkeypatch.setattr(
        WavefrontComputer,
        "future",
        lambda s, i: (asked_at.append((i, len(bench.events()))), future(s, i))[1],
    )
    bench.RE.msg_hook = pause_while_waiting
    with pytest.raises(RunEngineInterrupted):
        bench.run(plans.model_stack, [60, 80], model=SURFACE, **SMALL)
    release.set()
    bench.RE.resume()
    assert (1, 0) in asked_at  # the second wavefront, before the first sub-stack's first frame
    assert [index for index, _ in begun] == [0, 1]
    assert all(thread.startswith("mbws-wavefronts") for _, thread in begun)
    assert len(bench.events()) == 6


def test_an_error_in_a_worker_arrives_as_itself(bench):
    with pytest.raises(ValueError, match="No interface was found"):
        bench.run(plans.survey, center=150, pixels=128)
    assert bench.is_safe()
    assert len(read_stream(bench.db[-1], "primary", ["piezo"])["piezo"]) == 60
    assert run_status(bench.db[-1]) == "fail"


def test_a_move_that_ends_off_target_fails(bench, monkeypatch):
    driver = bench.microscope.piezo.driver
    start = driver._start
    monkeypatch.setattr(driver, "_start", lambda target: start(min(target, 50)))
    with pytest.raises(InstrumentError, match="piezo: ended at 50 µm, not at 60"):
        bench.run(plans.z_stack, 40, 60, 3)
    assert bench.is_safe()
    assert len(bench.events()) == 2


def test_a_driver_that_hangs_times_out(bench, monkeypatch):
    driver, never = bench.microscope.pmt.driver, threading.Event()
    monkeypatch.setattr(driver, "timeout", 0.01)
    monkeypatch.setattr(driver, "_set_gain", lambda gain: never.wait(30))
    with pytest.raises(InstrumentError, match="pmt: no answer"):
        bench.run(plans.model_stack, [60], gain=2, model=SURFACE, **SMALL)
    never.set()
    assert bench.is_safe()


def test_an_overload_closes_the_shutter_and_stops_the_plan(bench):
    microscope = bench.microscope
    bench.RE(mv(microscope.laser.power, 100, microscope.pmt.gain, 2))
    with pytest.raises(OverloadError, match="Lower the laser power"):
        bench.run(plans.z_stack, 10, 12, 3)
    assert bench.is_safe()
    assert not bench.events()
    with pytest.raises(ValueError, match="has tripped"):
        bench.run(plans.z_stack, 10, 12, 3)

    microscope.pmt.reset()
    bench.RE(mv(microscope.piezo, 10, microscope.laser.shutter, True))
    with pytest.raises(FailedStatus):
        bench.RE(count([microscope.scanner]))
    assert bench.is_safe()


def test_saturated_frames_are_flagged(bench):
    bench.RE(mv(bench.microscope.pmt.gain, 10))
    with pytest.warns(UserWarning, match="saturated pixels"):
        bench.run(plans.z_stack, 60, 360, 31)
    expected = bench.column("image").max(axis=(1, 2)) == 65535
    assert 0 < expected.sum() < 31
    assert np.array_equal(bench.column("saturated"), expected)


@pytest.mark.parametrize("value", ["closed", "False", np.nan, 2])
def test_only_true_opens_the_shutter(bench, value):
    with pytest.raises(ValueError, match="True or False"):
        bench.RE(mv(bench.microscope.laser.shutter, value))
    assert not bench.world.shutter_open


def test_a_stock_plan_is_dark_between_frames(bench):
    bench.microscope.laser.shutter.put(True)
    bench.RE(mv(bench.microscope.piezo, 10, bench.microscope.scanner.pixels, 8))
    lit = []
    bench.RE.subscribe(lambda name, doc: lit.append(bench.world.shutter_open))
    bench.RE(count([bench.microscope], 2))
    assert not any(lit)
    assert bench.column("scanner_mean").min() > 500


def test_with_a_stuck_shutter_the_light_is_turned_down_and_not_restored(bench, monkeypatch):
    def stuck(is_open):
        raise InstrumentError("the blade is stuck.")

    driver = bench.microscope.laser.driver
    bench.RE(mv(bench.microscope.laser.power, 80))
    bench.RE.subscribe(
        lambda *_: bench.events() and monkeypatch.setattr(driver, "set_shutter", stuck)
    )
    with pytest.raises(InstrumentError, match="SHUTTER MAY BE OPEN"):
        bench.run(plans.model_stack, [200], power=10, model=SURFACE, **SMALL)
    monkeypatch.undo()
    assert (bench.world.power, bench.world.gain) == (0, 0)
    assert bench.microscope.piezo.position > 200


TERMINATED = """
import os, signal, sys
from mbws_bluesky import plans
from mbws_bluesky.startup import Session
session = Session(sys.argv[1], progress=False)
session.microscope.laser.shutter.subscribe(lambda value, **_: print(value, flush=True), run=False)
end = lambda name, doc: doc["seq_num"] == 3 and os.kill(os.getpid(), signal.SIGTERM)
session.RE.subscribe(end, "event")
session.RE(plans.z_stack(session.microscope, 10, 20, 10000))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there os.kill ends a process outright")
def test_a_terminated_process_closes_the_shutter_first(tmp_path):
    command = [sys.executable, "-c", TERMINATED, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == -signal.SIGTERM
    assert "True" in done.stdout
    assert done.stdout.split()[-1] == "False"


def test_refining_on_noise_is_refused_and_stores_no_calibration(bench):
    with pytest.raises(ValueError, match="too faint"):
        bench.run(plans.refine, 200, power=0.5, keep=True, model=bench.world.true_surface, **SMALL)
    assert not bench.events("calibration")
    assert bench.microscope.calibration.system_correction == ()
