"""How the test files are dealt out to the workers of `make test`."""

import pytest

#: Tests that stand on one costly fixture, and so go to one worker. Each is a beginning of an id.
TOGETHER = ("tests/examples/", "tests/report/", "tests/store/")
#: What takes longest goes first, so that no worker is left alone with it at the end.
LONGEST_FIRST = (
    "tests/examples/",
    "tests/store/",
    "tests/plans/",
    "tests/cli/",
    "tests/report/",
    "tests/ioc/",
    "tests/test_",
    "tests/drivers/",
    "tests/devices/",
)


def place(item):
    matches = [item.nodeid.startswith(beginning) for beginning in (*LONGEST_FIRST, "")]
    return matches.index(True)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=place)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    if config.getvalue("dist") != "loadfile":
        return None
    from xdist.scheduler import LoadFileScheduling

    class ByFileOrFolder(LoadFileScheduling):
        def _split_scope(self, nodeid):
            return next(filter(nodeid.startswith, TOGETHER), super()._split_scope(nodeid))

    config.option.loadscopereorder = False  # it would put the files with most tests first
    return ByFileOrFolder(config, log)
