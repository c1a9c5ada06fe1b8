"""The page's sections on feedback: its progress, its cost, and what it taught the model."""

from collections.abc import Iterator

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import InputError
from ..runs import describe, holds, read_event
from ..store import StoredRun, read_stream
from ._drawing import from_zero, new_figure, tidy
from ._frames import spread
from ._parts import Part, Picture, Table

MOST_CURVES, MOST_SEARCHES = 16, 50
_CAPTIONS = {
    "zernike": "Dots are the best trial of each Zernike mode in turn. A level line means that "
    "there was nothing to correct; the system correction then stays about as it was.",
    "hadamard": "Dots are one mode each, as read: the mean over its phase steps. Lines are running "
    "medians. Half the pupil is corrected at a time, so a gain shows as a step in the middle of a "
    "pass.",
}
_ANY_OTHER = (
    "Each dot is the mean of one batch of trial patterns, which are dimmer than the best so far. "
    "Lines are running medians."
)


def _depths(run: StoredRun, events: dict[str, NDArray]) -> dict[int, float]:
    """Each target's. In format 1, only its wavefronts tell."""
    known = events if "depth" in events else read_stream(run, "wavefront", ["target", "depth"])
    depths = dict(zip(known["target"].tolist(), known["depth"].tolist(), strict=True))
    return {target: depth for target, depth in depths.items() if target in events["target"]}


def feedback_figure(run: StoredRun) -> Figure:
    """The signal during each search."""
    events = read_stream(run, "feedback")
    depths, counted = _depths(run, events), "readings" in events
    if not (targets := sorted(depths, key=depths.__getitem__)):
        raise InputError("The run holds no wavefront of the targets that feedback worked on.")
    targets = [targets[index] for index in spread(len(targets), MOST_CURVES)]
    figure = new_figure(3.4)
    axes = figure.add_subplot(xlabel="Readings" if counted else "Modes", ylabel="Signal (counts)")
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(targets)))
    for target, colour in zip(targets, colours, strict=True):
        signal = events["signal"][rows := events["target"] == target]
        along = events["readings"][rows] if counted else np.arange(1, len(signal) + 1)
        trend = ndimage.median_filter(signal, len(signal) // 32 * 2 + 1, mode="reflect")
        axes.plot(along, signal, ".", color=colour, markersize=3, alpha=0.35)
        axes.plot(along, trend, color=colour, label=f"{depths[target]:.0f} µm")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    tidy(axes, log=True)
    if axes.get_yscale() == "linear":  # from zero, or noise would look like progress
        from_zero(axes)
    if np.isfinite(depths[targets[0]]):
        columns = 1 + len(targets) // 9
        figure.legend(loc="outside right upper", frameon=False, title="Depth", ncols=columns)
    return figure


def _cost(run: StoredRun) -> Table:
    events = read_stream(run, "search", rows=slice(MOST_SEARCHES))
    names = "depth", "readings", "light", "power", "seconds", "kept_start"
    rows = [
        [
            f"{depth:.0f}" if np.isfinite(depth) else "–",
            *(f"{readings:,}", f"{light:,.1f}", f"{power:.3g}", f"{seconds:.1f}"),
            "its start" if kept else "a new pattern",
        ]
        for depth, readings, light, power, seconds, kept in zip(
            *(events[name].tolist() for name in names), strict=True
        )
    ]
    head = ["Depth (µm)", "Readings", "Scanning (ms)", "Power (%)", "Time (s)", "Ended with"]
    return Table(rows, head, f"What each search ({describe(run).algorithm}) cost.")


def feedback(run: StoredRun) -> Iterator[Part]:
    if holds(run, "feedback"):
        caption = _CAPTIONS.get(describe(run).algorithm or "", _ANY_OTHER)
        yield Picture(feedback_figure(run), caption)
    if holds(run, "search"):
        yield _cost(run)


def mending(run: StoredRun) -> Iterator[Part]:
    if not holds(run, "mending"):
        return
    event = read_event(run, "mending", -1)
    if not event["change"]:
        yield "The readings showed no error of the surface, and it is unchanged."
        return
    figure, most = new_figure(5.0, images=True), np.abs(event["heights"]).max()
    axes = figure.add_subplot(xlabel="x (µm)", ylabel="y (µm)")
    (left, top), (right, bottom) = event["box"]
    place = left, right, bottom, top
    image = axes.imshow(event["heights"], "RdBu_r", vmin=-most, vmax=most, extent=place)
    figure.colorbar(image, label="µm deeper than the model had it")
    beads = read_stream(run, "bead")
    axes.plot(beads["bead_x"], beads["bead_y"], "k+")
    yield Picture(
        figure,
        f"What was added to the surface: {event['change']:.2f} µm rms under the light cones of "
        "the beads, which crosses mark.",
    )
