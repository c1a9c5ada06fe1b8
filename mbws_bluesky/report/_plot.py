"""One call that draws any of our results, in a window or inline in a notebook."""

from collections.abc import Iterable
from datetime import datetime
from functools import singledispatch

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..errors import InputError
from ..optics import Calibration, Model, Optics, Prediction, Wavefront, centred
from ..runs import pupil_phase
from ..store import StoredRun, is_run, run_status
from ._drawing import COLOURS, COUNTS, extent, new_figure, phase_bar, show_phase
from ._interface import model_figure
from ._parts import Picture
from ._sections import SECTIONS

MOST_RUNS = 40
_STATUS_COLOURS = {"success": COLOURS["model"], "running": COLOURS["refined"]}


@singledispatch
def figure_of(result: object, optics: Optics) -> Figure:
    if isinstance(result, Model):
        return model_figure(result, optics, None)
    if is_run(result):
        return _run_figure(result)
    things = [*result] if isinstance(result, Iterable) and not isinstance(result, str) else [None]
    if len(runs := [thing for thing in things if is_run(thing)]) < len(things):
        raise TypeError(
            "plot draws a model, a Wavefront, a Calibration, a Prediction, a run or the runs that "
            f"a search found, not {type(result).__name__}."
        )
    return _timeline(runs[:MOST_RUNS])


@figure_of.register
def _wavefront(result: Wavefront, optics: Optics) -> Figure:
    figure, edge = new_figure(4.6, 6.4), result.optics.k_max
    axes = figure.add_subplot(xlabel="kx (rad/µm)", ylabel="ky (rad/µm)")
    phase = pupil_phase(result.optics, result.phase_at)
    phase_bar(figure, show_phase(axes, phase, extent=(-edge, edge, edge, -edge)))
    axes.set_title("Wavefront for ({:.1f}, {:.1f}, {:.1f}) µm".format(*result.target))
    return figure


@figure_of.register
def _prediction(result: Prediction, optics: Optics) -> Figure:
    figure, axis = new_figure(4, 9), centred(len(result.corrected), result.pitch)
    images = {"No correction": result.uncorrected, "Model-based": result.corrected}
    for axes, (name, image) in zip(figure.subplots(1, 2), images.items(), strict=True):
        shown = axes.imshow(image, COUNTS, extent=extent(axis, axis))
        axes.set(title=name, xlabel="x (µm)", ylabel="y (µm)")
        figure.colorbar(shown, label="Of a perfect focus's signal")
    figure.suptitle(
        f"Predicted images of a bead, with a perfect objective: a gain of {result.gain:.3g}"
    )
    return figure


@figure_of.register
def _calibration(result: Calibration, optics: Optics) -> Figure:
    figure = new_figure(4)
    panel, field = figure.subplots(1, 2, width_ratios=(1.5, 1))
    rows, columns = result.slm_shape
    turn = np.linspace(0, 2 * np.pi, 200)
    rim = result.C @ (optics.k_max * np.array([np.cos(turn), np.sin(turn)]))
    panel.add_patch(Rectangle((0, 0), columns, rows, color="#e6e8eb"))
    panel.plot(*(rim.T + result.center).T, color=COLOURS["model"])
    _arrows(panel, result.center, 0.6 * optics.k_max * result.C, ("kx", "ky"))
    title = f"The pupil of NA {optics.numerical_aperture:g} on the SLM"
    panel.set(title=title, xlabel="Column", ylabel="Row", aspect=1)

    sides = np.concatenate([np.linspace(a, b, 20) for a, b in _EDGES])
    outline = np.array([result.position_of(*offset) for offset in sides])
    field.fill(*outline.T, color="#e6e8eb")
    steps = np.array([result.position_of(0.3, 0), result.position_of(0, 0.3)]).T
    _arrows(field, (0, 0), steps, ("columns", "rows"))
    field.set(title="The frame at zoom 1 on the sample", xlabel="x (µm)", ylabel="y (µm)", aspect=1)
    for axes in (panel, field):
        axes.invert_yaxis()
    return figure


_CORNERS = [(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]
_EDGES = list(zip(_CORNERS, [*_CORNERS[1:], _CORNERS[0]], strict=True))


def _arrows(
    axes: Axes, start: tuple[float, float], steps: np.ndarray, names: Iterable[str]
) -> None:
    for step, name in zip(steps.T, names, strict=True):
        style = {"arrowstyle": "<-", "shrinkB": 0}
        axes.annotate(name, start, tuple(start + step), arrowprops=style, ha="center", va="center")


def _run_figure(run: StoredRun) -> Figure:
    for section in SECTIONS.values():
        for part in section(run):
            if isinstance(part, Picture):
                return part.figure
    raise InputError(f"Run {run.start['uid'][:8]} holds nothing to draw.")


def _timeline(runs: list[StoredRun]) -> Figure:
    if not runs:
        raise InputError("The search found no run, so there is nothing to draw.")
    figure = new_figure(1.4 + 0.28 * len(runs), 9)
    axes, names = figure.add_subplot(), []
    for row, run in enumerate(runs):
        times = [datetime.fromtimestamp(doc["time"]) for doc in (run.start, run.stop or run.start)]
        colour = _STATUS_COLOURS.get(status := run_status(run), "#d55e00")
        axes.plot(np.array(times), [row, row], "|-", color=colour, lw=6, solid_capstyle="butt")
        name = f"{run.start.get('plan_name', 'run')!s:.30} {run.start['uid'][:8]}"
        names.append(name if status == "success" else f"{name} ({status})")
    axes.set_yticks(range(len(runs)), names, parse_math=False)
    axes.set(ylim=(len(runs) - 0.5, -0.5), title="When each run was taken")
    figure.autofmt_xdate()
    return figure
