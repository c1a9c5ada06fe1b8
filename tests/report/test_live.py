import gc
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import bluesky.plans as bp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backend_bases import CloseEvent, TimerBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mbws_bluesky import plans
from mbws_bluesky.callbacks import LiveView, _live
from mbws_bluesky.startup import Session
from mbws_bluesky.store import find_calibration, read_stream


class Timer(TimerBase):
    running = False

    def _timer_start(self):
        self.running = True

    def _timer_stop(self):
        self.running = False


class Window(FigureCanvasAgg):
    """A canvas whose timer the test turns, and whose drawing takes a second of the test's clock."""

    required_interactive_framework = "test"
    clock, drawn = 1.0, 0

    def new_timer(self, *args):
        self.timer = Timer(*args)
        return self.timer

    def draw(self):
        self.clock += 1
        self.drawn += 1

    def monotonic(self):
        return self.clock

    thread_time = monotonic

    def wait(self, seconds):
        self.clock += seconds
        if self.timer.running:
            self.timer._on_timer()


def begin(view):
    view("start", {"uid": "abcdefghij"})
    for name in ("primary", "feedback"):
        view("descriptor", {"uid": name, "name": name})


def send(view, stream="primary", **data):
    view("event", {"descriptor": stream, "seq_num": 1, "data": data})


def shown(view):
    view.refresh()
    view.figure.draw_without_rendering()
    frame, slm, feedback, _ = view.figure.axes
    return frame.images[0].get_array(), slm.images[0].get_array(), feedback.lines[0].get_ydata()


def test_it_follows_our_plans_and_stock_ones(runs, tmp_path):
    windows = plt.get_fignums()
    view, calibration = LiveView(), find_calibration(runs["scan"].db)
    with Session(tmp_path, progress=False) as session:
        session.RE.subscribe(view)
        small = {"modes": 4, "frames": 2, "pixels": 32, "calibration": calibration}
        session.RE(plans.hadamard_feedback(session.microscope, 90, **small))
        frame, slm, signals = shown(view)
        run = session.db[-1]
        np.testing.assert_array_equal(frame, read_stream(run, "primary")["image"][-1])
        patterns = read_stream(run, "wavefront")
        assert patterns["correction"][-1] == "feedback"
        np.testing.assert_array_equal(slm, patterns["slm_pattern"][-1, ::4, ::4])
        np.testing.assert_array_equal(signals, read_stream(run, "feedback")["signal"])
        assert "simulated" in view.figure.get_suptitle()

        for detector in (session.microscope, session.microscope.scanner):
            session.RE(bp.count([detector], 2))
            frame, slm, signals = shown(view)
            images = read_stream(session.db[-1], "primary")["scanner_image"]
            np.testing.assert_array_equal(frame, images[-1])
            assert (slm.size, len(signals)) == (1, 0)
    assert plt.get_fignums() == windows


def test_a_window_is_drawn_seldom_by_its_timer_and_never_once_closed(monkeypatch):
    window = Window(Figure())
    monkeypatch.setattr(_live, "_window", lambda: window.figure)
    monkeypatch.setattr(_live, "time", window)
    view = LiveView()
    begin(view)
    send(view, image=np.eye(3))
    assert window.drawn == 0
    for _ in range(90):
        send(view, image=np.eye(3))
        window.wait(1)
    assert window.drawn == 10
    window.wait(100)
    window.wait(100)
    assert window.drawn == 11
    window.callbacks.process("close_event", CloseEvent("close_event", window))
    send(view, image=np.eye(3))
    window.wait(100)
    assert window.drawn == 11


def test_nothing_piles_up_while_nothing_is_drawn():
    view, references = LiveView(), []
    begin(view)
    for number in range(_live.MOST_MODES + 10):
        image = np.full((2, 2), number)
        references.append(weakref.ref(image))
        send(view, image=image)
        send(view, "feedback", target=0, signal=number)
    gc.collect()
    assert sum(reference() is not None for reference in references) == 1
    assert len(shown(view)[2]) == _live.MOST_MODES
    send(view, "feedback", target=1, signal=7)
    assert list(shown(view)[2]) == [7]


def test_other_detectors_data_are_passed_over():
    view = LiveView()
    begin(view)
    send(view, scanner_image=np.eye(2), scanner_saturated=True)
    send(view, image="a datum's id", colour_image=np.zeros((2, 2, 3)), no_image=np.zeros((0, 0)))
    send(view, "feedback", error=0.1)
    np.testing.assert_array_equal(shown(view)[0], np.eye(2))
    assert "SATURATED" in view.figure.axes[0].get_title()


def test_a_toolkit_without_a_screen_does_no_harm(monkeypatch):
    def no_screen(**options):
        raise ImportError("Cannot load backend 'qtagg', as 'headless' is currently running")

    monkeypatch.setattr(plt, "figure", no_screen)
    view = LiveView()
    begin(view)
    send(view, image=np.eye(2))
    np.testing.assert_array_equal(shown(view)[0], np.eye(2))


def test_without_qt_it_names_the_extra_and_keeps_the_figure(monkeypatch):
    # What a failed `%matplotlib qt` leaves behind, whether or not Qt is installed here.
    monkeypatch.setitem(sys.modules, "matplotlib.backends.qt_compat", None)
    monkeypatch.setitem(plt.rcParams, "backend", "qtagg")
    with pytest.warns(UserWarning, match=r'Qt is missing.*pip install "\.\[live\]"'):
        view = LiveView()
    begin(view)
    send(view, image=np.eye(2))
    np.testing.assert_array_equal(shown(view)[0], np.eye(2))


def test_it_must_be_made_on_the_main_thread():
    with ThreadPoolExecutor() as pool, pytest.raises(RuntimeError, match="main thread"):
        pool.submit(LiveView).result()
