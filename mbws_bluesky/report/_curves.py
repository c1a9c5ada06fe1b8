"""Line plots: signal against depth and time, and any run's readings."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..runs import fields, has_frames, repeated_fields
from ..store import StoredRun, read_stream
from ._drawing import COLOURS, NAMES, from_zero, new_figure, tidy
from ._frames import spread

if TYPE_CHECKING:
    import pandas

MOST_READINGS = 6
_MARKERS = {"none": "D", "system": "^", "feedback": "s"}


def _draw_authors_fit(axes: Axes, depths: NDArray) -> None:
    """The curves that Thendiyammal et al. fitted to their measurements, with their background."""
    z = np.linspace(depths.min(), depths.max(), 50).clip(42, 325)
    path = z + 96.95
    for name, signal in (("none", 4.483e12 / path**4), ("model", 1.241e4)):
        label = f"The paper: {NAMES[name].lower()}"
        axes.plot(z, 66 + signal * np.exp(-0.006783 * path), ":", color=COLOURS[name], label=label)


def signal_figure(profile: "pandas.DataFrame", with_paper: bool) -> Figure:
    figure = new_figure(4.0)
    axes = figure.add_subplot(xlabel="Depth (µm)")
    for name, signal in profile.items():
        marker = _MARKERS.get(name, "o")
        axes.plot(
            profile.index,
            signal,
            marker=marker,
            color=COLOURS.get(name),
            label=NAMES.get(name, name),
        )
    if with_paper:
        _draw_authors_fit(axes, profile.index.to_numpy())
    axes.set_ylabel("Signal (counts at equal power and gain)")
    tidy(axes, log=True)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def time_figure(signals: "pandas.DataFrame") -> Figure:
    """Each target's signal at each visit."""
    figure = new_figure(3.6)
    axes = figure.add_subplot(xlabel="Time (s)", ylabel="Signal (counts at equal power and gain)")
    targets = list(signals.groupby(["target", "correction"]))
    for index in spread(len(targets), 10):
        (target, correction), visits = targets[index]
        label = f"{target}: {visits['depth_um'].iloc[0]:.0f} µm"
        if signals["correction"].nunique() > 1:
            label += f", {NAMES.get(correction, correction).lower()}"
        axes.plot(visits["time_s"], visits["signal"], "o-", markersize=4, label=label)
    tidy(axes)
    from_zero(axes)
    figure.legend(loc="outside right upper", frameon=False, title="Target")
    return figure


def readings_figure(run: StoredRun) -> Figure | None:
    """The numbers of ``primary`` that vary, against the one motor that was scanned or in order."""
    table = read_stream(run, "primary", fields(run, "primary", 0))
    dimensions = run.start.get("hints", {}).get("dimensions", [])
    along = dimensions[0][0][0] if len(dimensions) == 1 and dimensions[0][0] else "seq_num"
    varying = [
        name
        for name, values in table.items()
        if values.dtype.kind in "iuf" and len(np.unique(values)) > 1
    ]
    # Our frames hold each instrument's reading under two names, and labels that are no readings.
    hidden = repeated_fields(run) if has_frames(run) else ()
    along = along if along in varying and along != "time" else "seq_num"
    names = [name for name in varying if name not in (along, "time", "seq_num", *hidden)][
        :MOST_READINGS
    ]
    if not names:
        return None
    keys = next(d["data_keys"] for d in run.descriptors if d.get("name") == "primary")

    def label(name: str) -> str:
        units = keys.get(name, {}).get("units")
        return "Event" if name == "seq_num" else f"{name} ({units})" if units else name

    figure = new_figure(1.0 + 1.7 * len(names))
    column = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(column, names, strict=True):
        axes.plot(table[along], table[name], "o-", color=COLOURS["model"], markersize=4)
        axes.set_ylabel(label(name))
        tidy(axes)
    column[-1].set_xlabel(label(along))
    return figure
