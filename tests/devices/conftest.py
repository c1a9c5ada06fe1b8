import contextlib

import pytest
from bluesky import RunEngine
from bluesky.plan_stubs import mv

from mbws_bluesky.devices import Microscope


@pytest.fixture
def RE():
    return RunEngine()


@pytest.fixture
def opened(RE):
    """Makes a microscope of a rig, with small frames, and closes it afterwards."""
    with contextlib.ExitStack() as stack:

        def open_rig(rig):
            microscope = stack.enter_context(contextlib.closing(Microscope(rig, loop=RE.loop)))
            RE(mv(microscope.scanner.pixels, 16))
            return microscope

        yield open_rig
