"""A frame crosses the IOC with its values and type, and a client may narrow the IOC's limits."""

import contextlib

import numpy as np
import pytest

from mbws_bluesky.drivers import InstrumentError, Scan, epics_pvs
from mbws_bluesky.plans import z_stack
from mbws_bluesky.startup import Session
from tests.devices.rigs import rig_file, rig_with
from tests.drivers.rigs.limit_keys import WANTED, assert_kept
from tests.ioc.digitisers import FRAMES
from tests.ioc.running import running_ioc


@pytest.fixture(scope="module")
def ioc(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    own = {
        name.lower(): {"driver": f"tests.ioc.digitisers:{name}"} for name in ("Scanner", "Camera")
    }
    with running_ioc(folder, rig_file(folder, **own)) as ioc:
        ioc.table = {"driver": "epics", "address": ioc.address}
        yield ioc


@pytest.fixture
def closing():
    with contextlib.ExitStack() as stack:
        yield lambda driver: stack.enter_context(contextlib.closing(driver))


@pytest.fixture
def scanner(ioc, tmp_path, closing):
    return closing(rig_with(tmp_path, scanner=ioc.table).connect("scanner"))


def test_frames_and_pictures_arrive_as_the_driver_gave_them(ioc, scanner, tmp_path, closing):
    for index, frame in enumerate(FRAMES[:-2]):
        np.testing.assert_array_equal(
            scanner.acquire(Scan(pixels=2, lag=index)), frame, strict=True
        )
        # Screens and older clients read this PV alone.
        np.testing.assert_array_equal(scanner._link.array(epics_pvs.FRAME), np.rint(frame).ravel())
    camera = closing(rig_with(tmp_path, camera=ioc.table).connect("camera"))
    np.testing.assert_array_equal(camera.grab(), FRAMES[0], strict=True)


@pytest.mark.parametrize("index", [len(FRAMES) - 2, len(FRAMES) - 1])
def test_a_frame_that_the_pv_cannot_hold_fails(scanner, index):
    with pytest.raises(InstrumentError, match="finite numbers of 32 bits"):
        scanner.acquire(Scan(pixels=2, lag=index))


def test_an_ioc_that_does_not_tell_the_type_wraps_nothing(scanner, monkeypatch):
    monkeypatch.setattr(epics_pvs, "FRAME_TYPE", epics_pvs.FRAME_TYPE._replace(name="Absent_RBV"))
    frames = [scanner.acquire(Scan(pixels=2, lag=index)) for index in range(3)]
    np.testing.assert_array_equal(frames, FRAMES[:3])
    assert frames[1].dtype == np.uint16


def test_a_signed_frame_is_stored_signed(ioc, tmp_path):
    with Session(tmp_path / "store", ioc.rig_file, progress=False) as session:
        session.RE(z_stack(session.microscope, 10, 11, 2))
        stored = np.stack(list(session.db[-1].data("image")))
    np.testing.assert_array_equal(stored, np.stack([FRAMES[0]] * 2), strict=True)


def test_a_client_keeps_narrower_limits_than_the_iocs(ioc, scanner, tmp_path, closing):
    rig = rig_with(tmp_path, **{name: ioc.table | keys for name, keys in WANTED.items()})
    assert_kept(rig, closing)
    laser = closing(rig.connect("laser"))
    laser._learn()  # as when the IOC comes back
    assert laser.power_limits == (0, 30)
    assert not scanner.guards(laser)
