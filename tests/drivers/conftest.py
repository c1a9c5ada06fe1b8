from contextlib import ExitStack

import pytest


@pytest.fixture
def card():
    pytest.importorskip("nidaqmx")
    from tests.drivers.fakes.ni import FakeCard

    with FakeCard().installed() as card:
        yield card
    assert not card.tasks, "a task was left open"


@pytest.fixture
def closing():
    """Returns the driver that it is given, and closes it after the test."""
    with ExitStack() as stack:

        def keep(driver):
            stack.callback(driver.close)
            return driver

        yield keep
