import pytest
from hypothesis import settings

import tests.ioc.loopback  # noqa: F401 - before ophyd, to keep Channel Access on loopback
from tests.bench import Bench

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Tests of what differs between systems: paths, locks, encodings, processes and sockets. Each entry
# is the beginning of a test's id. A test can also carry `pytest.mark.windows` itself.
WINDOWS = (
    "tests/store/test_faults.py",
    "tests/store/test_scan_ids.py",
)


def pytest_configure(config):
    config.addinivalue_line("markers", "windows: the short set to run on a Windows computer")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(WINDOWS):
            item.add_marker(pytest.mark.windows)


@pytest.fixture
def make_bench(tmp_path):
    """Makes simulated microscopes, each with a RunEngine, on one store."""
    benches = []

    def make(rig=None, **options):
        benches.append(Bench(tmp_path / "store", rig, **options))
        return benches[-1]

    yield make
    for bench in benches:
        bench.close()


@pytest.fixture
def bench(make_bench):
    return make_bench()
