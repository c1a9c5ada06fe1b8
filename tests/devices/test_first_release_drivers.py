"""Drivers that were written for release 0.1.0 work, and are guarded like ours."""

import time

import numpy as np
import pytest
from bluesky.plan_stubs import mv
from bluesky.plans import count

from mbws_bluesky.drivers import INSTRUMENTS
from mbws_bluesky.ioc._instruments import Instruments
from mbws_bluesky.plans import z_stack
from tests.devices import first_release_drivers as lab
from tests.devices.rigs import rig_with


@pytest.fixture(params=[True, False], ids=["calling super", "not calling super"])
def rig(request, tmp_path):
    lab.held.clear()
    lab.held.update(power=10.0, gain=2.0, open=False, parked=True, z=0.0)
    tables = {name: {"driver": f"{lab.__name__}:{name.title()}"} for name in INSTRUMENTS}
    for name in ("piezo", "stage", "slm"):
        tables[name]["calls_super"] = request.param
    return rig_with(tmp_path, **tables)


def test_they_serve_in_plans(opened, RE, rig):
    m, events = opened(rig), []
    note = {"event": lambda _, event: events.append(event["data"])}
    RE(z_stack(m, 10, 12, 3), note)
    assert [data["image"].mean() for data in events if "image" in data] == [30, 31, 32]
    pattern = np.full((6, 8), 7, np.uint8)
    RE(mv(m.xy_stage.x, 5, m.slm, pattern, m.camera.exposure, 9, m.mirror, "in"))
    RE(count([m.camera, m.xy_stage, m.mirror]), note)
    assert [events[-1][key] for key in ("camera_mean", "stage_x", "mirror_state")] == [9, 5, "in"]
    np.testing.assert_array_equal(lab.held["pattern"], pattern)
    assert (lab.held["open"], lab.held["parked"]) == (False, True)


def test_they_serve_behind_the_ioc(rig):
    records = Instruments({name: rig.connect(name) for name in INSTRUMENTS}).records()
    assert records["Laser:Power_RBV"].channel.value == 10
    assert records["Slm:Pattern_RBV"].channel.max_length == 48


def test_a_scanner_that_guards_against_overload_does_not_end_the_watch_on_the_power(opened, rig):
    opened(rig).laser.shutter.put(True)
    lab.held["power"] = 100
    deadline = time.monotonic() + 20
    while lab.held["open"] and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not lab.held["open"]
