import re
import sys

import pytest
from hypothesis import settings

import tests.ioc.loopback  # noqa: F401 - before ophyd, to keep Channel Access on loopback
from tests.bench import Bench

pytest_plugins = ["tests.scheduling", "tests.shared_samples"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Tests of what differs between systems: paths, locks, encodings, processes and sockets. Each entry
# is the beginning of a test's id. A test can also carry `pytest.mark.windows` itself.
WINDOWS = (
    "tests/files/test_stack.py::test_a_cut_file_is_refused",
    "tests/files/test_table.py::test_encodings",
    "tests/ioc/test_faults.py::test_the_shutter_closes_when_the_client_dies",
    "tests/report/test_export.py::test_odd_names",
    "tests/store/run_files/test_damage.py::test_strays",
    "tests/store/run_files/test_faults.py",
    "tests/store/test_scan_ids.py::test_processes_that_race",
    "tests/test_released_files.py::test_every_stored_value",
)
# What the extras bring. A microscope's computer seldom has them all, so on Windows a test that
# lacks one is skipped. Elsewhere it fails, lest a broken environment pass with half its tests.
EXTRAS = "awkward|epics|epicscorelibs|fastapi|liffile|nd2|ndstorage|nidaqmx|obstore|oiffile"
EXTRAS += "|openpyxl|ophyd_async|psutil|pylibCZIrw|sparse|sqlalchemy|starlette|uvicorn|zarr"


def pytest_configure(config):
    config.addinivalue_line("markers", "windows: the short set to run on a Windows computer")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(WINDOWS):
            item.add_marker(pytest.mark.windows)


def skip_if_an_extra_is_missing(report):
    if sys.platform == "win32" and report.failed:
        if missing := re.search(f"No module named '({EXTRAS})'", report.longreprtext):
            report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"needs {missing[1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    report = skip_if_an_extra_is_missing((yield))
    if report.skipped:  # pytest keeps the half-imported module, from which others may import
        sys.modules.pop(report.nodeid.removesuffix(".py").replace("/", "."), None)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return skip_if_an_extra_is_missing((yield))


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
