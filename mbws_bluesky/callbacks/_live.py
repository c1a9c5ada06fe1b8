"""A window that follows the running plan."""

import importlib
import threading
import time
import warnings
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np
from event_model import DocumentRouter, Event, EventDescriptor, RunStart
from numpy.typing import ArrayLike

from ..runs import describe_start

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INTERVAL_MS, MOST_MODES = 200, 4096
# Drawing holds the interpreter's lock, which the plan needs too.
DRAWING_SHARE = 0.1
_SIZE = (11.0, 3.8)
# An SLM has far more pixels than its panel, and drawing them all would hold up the plan.
_MOST_PIXELS = 512


def _lacks_qt() -> bool:
    """Whether Qt was asked for in vain. `%matplotlib qt` keeps that backend, though it fails."""
    import matplotlib

    if "qt" not in matplotlib.get_backend().lower():
        return False
    try:
        importlib.import_module("matplotlib.backends.qt_compat")
    except ImportError:
        return True
    return False


def _window() -> "Figure":
    """A figure in a window; or without one, where there is no screen."""
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    if _lacks_qt():
        warnings.warn(
            'The live view has no window: Qt is missing. Run `pip install ".[live]"` in the '
            "mbws_bluesky checkout, and start Python again.",
            stacklevel=3,
        )
        return Figure(_SIZE)
    try:
        figure = plt.figure(figsize=_SIZE)
    except Exception:  # each GUI toolkit has its own error for a missing screen
        return Figure(_SIZE)
    if figure.canvas.required_interactive_framework and figure.canvas.manager:
        figure.canvas.manager.set_window_title("mbws live view")
        figure.stale_callback = None  # in IPython each change would ask for a drawing of its own
        figure.show()
    else:
        plt.close(figure)
    return figure


class LiveView(DocumentRouter):
    """A window with the latest frame, the SLM's pattern and feedback's progress.

    Use it as ``RE.subscribe(LiveView())``. Documents only replace what is to be shown, and a timer
    on the main thread draws it, with about a tenth of one core. The window updates during a plan
    with matplotlib's Qt backend, whose event loop the RunEngine keeps going; other windows catch up
    afterwards. Without a screen, or once the window is closed, nothing is drawn. Qt comes with the
    extra ``live``; if it was asked for and is missing, there is a warning and no window.

    Attributes
    ----------
    figure : matplotlib.figure.Figure
    """

    def __init__(self) -> None:
        super().__init__()
        if threading.current_thread() is not threading.main_thread():
            raise RuntimeError("Make a LiveView on the main thread: windows belong there.")
        self._lock = threading.Lock()
        self._streams: dict[str, str] = {}
        self._news: dict[str, Any] = {}
        self._signals: deque[float] = deque(maxlen=MOST_MODES)
        self._target: int | None = None
        self._due = 0.0
        self._build(_window())
        self._timer = self.figure.canvas.new_timer(INTERVAL_MS)
        self._timer.add_callback(self._tick)
        self.figure.canvas.mpl_connect("close_event", lambda _: self._timer.stop())
        if self.figure.canvas.required_interactive_framework:
            self._timer.start()

    def _build(self, figure: "Figure") -> None:
        self.figure = figure
        figure.set_layout_engine("none")
        frame = figure.add_axes((0.01, 0.06, 0.27, 0.75))
        pattern = figure.add_axes((0.37, 0.06, 0.3, 0.75))
        feedback = figure.add_axes((0.745, 0.15, 0.24, 0.66), title="Feedback")
        self._images = {
            "Frame": frame.imshow([[np.nan]], "magma", vmin=0, vmax=1),
            "SLM": pattern.imshow(
                [[np.nan]], "twilight", vmin=0, vmax=256, interpolation="nearest"
            ),
        }
        for name, axes in zip(self._images, (frame, pattern), strict=True):
            axes.set(title=name, xticks=[], yticks=[])
        figure.colorbar(self._images["Frame"], figure.add_axes((0.285, 0.06, 0.01, 0.75)))
        (self._curve,) = feedback.plot([], [], ".", markersize=3)
        feedback.set(xlabel="Modes measured", ylabel="Signal (counts)")
        self._feedback = feedback
        self._title = figure.suptitle("Waiting for a run", parse_math=False)

    def start(self, doc: RunStart) -> None:
        """Clear the view."""
        title = f"{doc.get('plan_name', 'run')} {doc['uid'][:8]}"
        with self._lock:
            self._streams, self._target = {}, None
            self._signals.clear()
            self._news = dict.fromkeys(self._images, ([[np.nan]], ""))
            self._news["title"] = title + " (simulated)" * describe_start(doc).simulated

    def descriptor(self, doc: EventDescriptor) -> None:
        """Note a stream's name."""
        self._streams[doc["uid"]] = doc.get("name", "")

    def event(self, doc: Event) -> Event:
        """Keep whatever is to be drawn next."""
        data, stream = doc["data"], self._streams.get(doc["descriptor"])
        with self._lock:
            for key, value in data.items():
                # Other detectors' images may be references to files, or have colours.
                if key.endswith("image") and getattr(value, "ndim", 0) == 2 and value.size:
                    saturated = data.get(key.removesuffix("image") + "saturated")
                    self._news["Frame"] = (
                        value,
                        f" {doc['seq_num']}" + ", SATURATED" * bool(saturated),
                    )
            if stream == "wavefront" and "slm_pattern" in data:
                self._news["SLM"] = data["slm_pattern"], f", correction: {data.get('correction')}"
            if stream == "feedback" and {"target", "signal"} <= data.keys():
                if data["target"] != self._target:
                    self._target = data["target"]
                    self._signals.clear()
                self._signals.append(data["signal"])
                self._news["feedback"] = True
        return doc

    def _tick(self) -> None:
        began, spent = time.monotonic(), time.thread_time()
        if self._news and began >= self._due:
            self.refresh()
            self.figure.canvas.draw()
            self._due = began + (time.thread_time() - spent) / DRAWING_SHARE

    def refresh(self) -> None:
        """Bring `figure` up to date, to save or display it. A window does this by itself."""
        with self._lock:
            news, self._news = self._news, {}
            signals = list(self._signals)
        if not news:
            return
        if "title" in news:
            self._title.set_text(news["title"])
        for name in self._images.keys() & news.keys():
            self._show(name, *news[name])
        self._curve.set_data(np.arange(1, len(signals) + 1), signals)
        self._feedback.relim()
        self._feedback.autoscale_view()

    def _show(self, name: str, shown: ArrayLike, label: str) -> None:
        image, values = self._images[name], np.asarray(shown)
        rows, columns = values.shape
        if name == "SLM":
            stride = -(-max(rows, columns) // _MOST_PIXELS)
            values = values[::stride, ::stride]
        elif (finite := values[np.isfinite(values)]).size:
            low, high = float(finite.min()), float(finite.max())
            image.set_clim(low, high if high > low else low + 1)
        image.set_data(values)
        image.set_extent((0, columns, rows, 0))
        image.axes.set_title(name + label, parse_math=False)
