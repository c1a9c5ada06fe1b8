import contextlib

import pytest
from bluesky import RunEngine

from mbws_bluesky.devices import Microscope


@pytest.fixture(scope="session")
def RE():
    return RunEngine()


@pytest.fixture
def opened():
    """Makes a microscope of a rig, with small frames, and closes it afterwards."""
    with contextlib.ExitStack() as stack:

        def open_rig(rig):
            microscope = stack.enter_context(contextlib.closing(Microscope(rig)))
            microscope.scanner.pixels.put(16)
            return microscope

        yield open_rig
