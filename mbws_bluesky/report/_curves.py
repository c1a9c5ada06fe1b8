"""Line plots: signal against depth, feedback's progress, and any run's readings."""

from typing import TYPE_CHECKING

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from ..runs import fields, has_frames, repeated_fields
from ..store import read_stream
from ._drawing import COLOURS, NAMES, new_figure, plain_log_ticks
from ._frames import spread

if TYPE_CHECKING:
    import pandas
    from databroker.v1 import Header

MOST_CURVES, MOST_READINGS = 16, 6
_MARKERS = {"none": "D", "feedback": "s"}


def _tidy(axes: Axes, log: bool = False) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e8eb")
    low, high = axes.dataLim.intervaly
    if log and low > 0 and high > 3 * low:
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis, low, high)


def signal_figure(profile: "pandas.DataFrame") -> Figure:
    figure = new_figure(4.0)
    axes = figure.add_subplot(xlabel="Depth below the mean interface (µm)")
    for name, signal in profile.items():
        marker = _MARKERS.get(name, "o")
        axes.plot(
            profile.index,
            signal,
            marker=marker,
            color=COLOURS.get(name),
            label=NAMES.get(name, name),
        )
    axes.set_ylabel("Signal (counts at equal power and gain)")
    _tidy(axes, log=True)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def time_figure(signals: "pandas.DataFrame") -> Figure:
    """Each target's signal at each visit."""
    figure = new_figure(3.6)
    axes = figure.add_subplot(xlabel="Time (s)", ylabel="Signal (counts at equal power and gain)")
    targets = list(signals.groupby(["target", "correction"]))
    for index in spread(len(targets), 10):
        (target, _), visits = targets[index]
        label = f"{target}: {visits['depth_um'].iloc[0]:.0f} µm"
        axes.plot(visits["time_s"], visits["signal"], "o-", markersize=4, label=label)
    _tidy(axes)
    axes.set_ylim(0, 1.1 * axes.dataLim.y1)
    figure.legend(loc="outside right upper", frameon=False, title="Target")
    return figure


def feedback_figure(run: "Header") -> Figure:
    """The bead's signal during each optimisation."""
    events = read_stream(run, "feedback", ["target", "signal"])
    known = read_stream(run, "wavefront", ["target", "depth"])
    depths = dict(zip(known["target"], known["depth"], strict=True))
    targets = sorted(depths.keys() & set(events["target"]), key=depths.__getitem__)
    if not targets:
        raise ValueError("The run holds no wavefront of the targets that feedback worked on.")
    targets = [targets[index] for index in spread(len(targets), MOST_CURVES)]
    figure = new_figure(3.4)
    axes = figure.add_subplot(xlabel="Modes measured", ylabel="The bead's signal (counts)")
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(targets)))
    for target, colour in zip(targets, colours, strict=True):
        signal = events["signal"][events["target"] == target]
        trend = ndimage.median_filter(signal, len(signal) // 32 * 2 + 1, mode="reflect")
        modes = np.arange(1, len(signal) + 1)
        axes.plot(modes, signal, ".", color=colour, markersize=3, alpha=0.35)
        axes.plot(modes, trend, color=colour, label=f"{depths[target]:.0f} µm")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _tidy(axes, log=True)
    if axes.get_yscale() == "linear":  # from zero, or noise would look like progress
        axes.set_ylim(0, 1.1 * axes.dataLim.y1)
    if np.isfinite(depths[targets[0]]):
        columns = 1 + len(targets) // 9
        figure.legend(loc="outside right upper", frameon=False, title="Depth", ncols=columns)
    return figure


def readings_figure(run: "Header") -> Figure | None:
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
        _tidy(axes)
    column[-1].set_xlabel(label(along))
    return figure
