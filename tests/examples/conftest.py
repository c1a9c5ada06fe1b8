"""Most examples begin by calibrating the same simulated microscope, which is done here once."""

import shutil
from copy import deepcopy
from functools import wraps
from types import SimpleNamespace

import pytest
from bluesky.plan_stubs import null

from mbws_bluesky import plans
from mbws_bluesky.plans import calibrate
from mbws_bluesky.startup import Session
from mbws_bluesky.store import read_stream


def next_frames(session):
    (uid,) = session.RE(plans.z_stack(session.microscope, 30, 90, 3))
    return read_stream(session.db[uid], "primary")["image"]


@pytest.fixture(scope="package")
def calibration(tmp_path_factory):
    """The store after `calibrate`, the state of the simulator, and the frames that come next."""
    folder = tmp_path_factory.mktemp("calibrated")
    with Session(folder / "own", progress=False) as session:
        session.RE(calibrate(session.microscope))
        world = session.microscope._rig._world
        return SimpleNamespace(
            store=shutil.copytree(folder / "own", folder / "store"),
            state=deepcopy((world.clock, world.selected, world._rng, world._laser_rng)),
            next_frames=next_frames(session),
        )


@pytest.fixture
def calibrated_in(calibration, monkeypatch):
    """Fills a store; a plain `calibrate` then only brings the simulator to where it would end."""

    def catching_up(microscope, **options):
        world = microscope._rig._world
        if options or world.clock:
            return (yield from calibrate(microscope, **options))
        world.clock, selected, noise, flicker = calibration.state
        world.selected.update(selected)
        world._rng.bit_generator.state = noise.bit_generator.state
        world._laser_rng.bit_generator.state = flicker.bit_generator.state
        yield from null()
        return microscope.calibration

    def fill(store):
        shutil.copytree(calibration.store, store)
        monkeypatch.setattr(plans, "calibrate", wraps(calibrate)(catching_up))

    return fill
