"""The page's sections on the fitted index, on registrations and on troubleshooting."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from ..optics import centred
from ..runs import descriptions, diagnosis_in, holds, length
from ..store import StoredRun, read_stream
from ._drawing import COLOURS, COUNTS, NAMES, extent, new_figure
from ._parts import Part, Picture, Table


def _spot_figure(run: StoredRun) -> Figure:
    events, figure = read_stream(run, "spot"), new_figure(3.8)
    row = figure.subplots(1, len(events["image"]), squeeze=False)[0]
    for axes, image, name in zip(row, events["image"], events["correction"], strict=True):
        axis = centred(len(image), float(events["pitch"][0]))
        figure.colorbar(
            axes.imshow(image, COUNTS, vmin=0, extent=extent(axis, axis)), label="Counts"
        )
        axes.set(title=NAMES[name], xlabel="µm along the rows")
    return figure


def diagnosis(run: StoredRun) -> Iterator[Part]:
    if (found := diagnosis_in(run)) is None:
        return
    causes = [
        [f"{rank}. {cause.check}", f"Costs about {cause.loss:.0%}. {cause.cure}"]
        for rank, cause in enumerate(found.causes, 1)
    ]
    causes = causes or [["Likely causes", "No fault was found."]]
    if found.not_ruled_out:
        causes.append(["Not ruled out", f"{', '.join(found.not_ruled_out)}."])
    yield Table(causes, prose=True)
    rows = [
        [f"{f.check}: {f.verdict.replace('fault', 'FAULT')}", f.measured] for f in found.findings
    ]
    yield Table(rows, caption="Every check. The costs are rough, and serve to rank.", prose=True)
    if length(run, "spot"):
        caption = "The spot at depth in its brightest plane, each on its own colour scale."
        yield Picture(_spot_figure(run), caption)


def index(run: StoredRun) -> Iterator[Part]:
    assumed = descriptions(run)[0].optics
    if not (assumed and holds(run, "index")):
        return
    events, figure = read_stream(run, "index"), new_figure(3.6)
    axes = figure.add_subplot(xlabel="Assumed index of the sample", ylabel="Sharpness, of the best")
    for spot in np.unique(events["spot"]):
        rows = events["spot"] == spot
        signals = events["signals"][rows] / events["signals"][rows].max(initial=1e-9)
        label = f"Spot {spot + 1}, {events['depth'][rows][0]:.0f} µm"
        axes.plot(events["indices"][rows].ravel(), signals.ravel(), "o", markersize=4, label=label)
    axes.axvline(assumed.n_sample, color=COLOURS["none"], linestyle=":", label="Assumed before")
    result = read_stream(run, "result") if length(run, "result") else {}
    if "n_sample" in result:
        axes.axvline(result["n_sample"][-1], color=COLOURS["model"], label="Fitted")
    axes.set_ylim(0, 1.1)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    yield Picture(
        figure, "Each dot is one trial index, shown through the focus of one bright spot."
    )
    if "n_sample" in result:
        value, error = result["n_sample"][-1], result["n_sample_error"][-1]
        yield Table([["The sample's index", f"{value:.4f} ± {error:.4f}"]])


def registration(run: StoredRun) -> Iterator[Part]:
    if not holds(run, "registration"):
        return
    events = read_stream(run, "registration", rows=slice(-50, None))
    names = "shift_x", "shift_y", "shift_z", "unexplained", "directions"
    columns = events["time"] - run.start["time"], *(events[name] for name in names)
    forms = ".0f", "z.1f", "z.1f", "z.1f", ".0%", "d"
    yield Table(
        [list(map(format, row, forms)) for row in zip(*columns, strict=True)],
        ["Time (s)", "x (µm)", "y (µm)", "z (µm)", "Unlike the survey", "Lateral directions seen"],
        "How far the sample lay from where it was surveyed, with any move of the stage."
        + " These are the last 50." * (length(run, "registration") > 50),
    )
