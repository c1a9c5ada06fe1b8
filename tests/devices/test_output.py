"""Nothing about the console can hold up a plan, or make it fail."""

import io
import sys
import threading

import matplotlib
import pytest
from bluesky.plan_stubs import trigger_and_read
from bluesky.preprocessors import run_wrapper

from mbws_bluesky import _console, plans
from mbws_bluesky.startup import Session
from tests.ioc.running import wait_until

pytestmark = pytest.mark.windows


class Console(io.StringIO):
    """One that has been clicked in, on Windows."""

    def __init__(self):
        super().__init__()
        self.key = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        assert self.key.wait(60)
        return super().write(text)


def test_a_blocked_console_holds_up_no_plan_and_loses_no_line(tmp_path, monkeypatch):
    console = Console()
    monkeypatch.setattr(sys, "stderr", console)
    monkeypatch.setattr(sys, "stdout", console)

    def talkative(microscope):
        _console.say("first")
        yield from plans.z_stack(microscope, 10, 12, 3)
        print("last")

    with Session(tmp_path) as session:
        session.microscope.scanner.pixels.put(8)
        session.RE(talkative(session.microscope))
    assert not console.getvalue()
    console.key.set()
    wait_until(lambda: console.getvalue().endswith("last\n"))
    assert console.getvalue().startswith("first\n")
    assert "100%" in console.getvalue()


def test_no_plan_fails_for_what_it_prints(monkeypatch):
    monkeypatch.setattr(sys, "stdout", narrow := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    _console.say("2π in 5 µm ≈")
    wait_until(narrow.buffer.getvalue)
    assert narrow.buffer.getvalue().decode("cp1252").strip() == "2pi in 5 µm ?"


def test_a_file_gets_a_few_lines_of_progress(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with Session(tmp_path) as session:
        session.microscope.scanner.pixels.put(8)
        session.RE(plans.z_stack(session.microscope, 10, 20, 40))
    wait_until(lambda: "100%" in log.getvalue())
    shares = [line.split("%")[0].split()[-1] for line in log.getvalue().splitlines() if "%" in line]
    assert shares == ["0", "25", "50", "75", "100"]


def test_plans_work_after_qt_was_asked_for_in_vain(bench, monkeypatch, capsys):
    monkeypatch.setattr(matplotlib, "get_backend", lambda *_, **__: "qtagg")
    monkeypatch.setitem(sys.modules, "matplotlib.backends.backend_qt5", None)
    monkeypatch.setitem(sys.modules, "matplotlib.backends.backend_qt", None)
    monkeypatch.setitem(sys.modules, "matplotlib.backends.qt_compat", None)
    bench.RE(run_wrapper(trigger_and_read([bench.microscope.piezo])))
    assert len(bench.events()) == 1
    assert '".[live]"' in capsys.readouterr().out
