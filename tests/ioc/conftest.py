import contextlib
from types import SimpleNamespace

import pytest

from mbws_bluesky.drivers._epics import drivers as _epics
from tests.ioc.running import INSTRUMENTS, IocProcess


class BenchIoc(IocProcess):
    """An IOC on the toy instruments of bench.py."""

    def __init__(self, folder):
        self._journal = folder / "journal.txt"
        super().__init__(folder, "-m", "tests.ioc.bench", self._journal)

    def events(self):
        """What has happened to the instruments since `forget`."""
        return self._journal.read_text().splitlines()

    def forget(self):
        self._journal.write_text("")


@contextlib.contextmanager
def connected(ioc):
    with contextlib.ExitStack() as stack:
        drivers = {}
        for name in INSTRUMENTS:
            driver = getattr(_epics, f"Epics{name.title()}")(address=ioc.address)
            drivers[name] = stack.enter_context(contextlib.closing(driver))
        yield SimpleNamespace(**drivers)


@pytest.fixture(scope="module")
def bench_ioc(tmp_path_factory):
    with BenchIoc(tmp_path_factory.mktemp("bench")) as ioc:
        yield ioc


@pytest.fixture
def bench(bench_ioc):
    """Client drivers for `bench_ioc`, which is started again if a test has ended it."""
    if bench_ioc.process.poll() is not None:
        bench_ioc.restart()
    with connected(bench_ioc) as drivers:
        drivers.laser.set_shutter(False)
        bench_ioc.forget()
        yield drivers
