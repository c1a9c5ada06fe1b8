"""How the interface was found: the counterpart of the paper's figure on the reconstruction."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import ndimage, special

from ..analysis import Stack, SurveyFit, frame_indices
from ..optics import Interface, Layers, Model, Optics, Shells, axes_of, index_section
from ..runs import frame_matrix, frame_table, survey_of, survey_rows
from ..store import StoredRun
from ._drawing import COLOURS, extent, limits, new_figure, scale_bar
from ._frames import each

_FIT = "#d55e00"


def _cross_section(survey: StoredRun, x: NDArray, y: float) -> tuple[NDArray, NDArray]:
    """z, ascending, and the survey's counts [z, x] along one line of the sample."""
    table, rows = frame_table(survey), survey_rows(survey)
    z, matrix = table["piezo"][rows], frame_matrix(survey, table["description"][rows])
    order, lines = np.argsort(z), []
    for frame in each(survey, "primary", "image", rows[order]):
        stack = Stack(frame[None], z[:1], 1.0, matrix)
        at = frame_indices(stack, x, np.full(len(x), y))
        lines.append(ndimage.map_coordinates(frame, at, float, order=0, cval=np.nan))
    return z[order], np.array(lines)


def _sigmoid(z: NDArray, counts: NDArray, edge: float, at: NDArray) -> NDArray:
    """The best sigmoid that has its inflection at ``edge``. A run stores only the inflections."""
    fits = []
    for width in np.geomspace(0.1, 10, 40) * np.median(np.diff(z)):
        basis = np.column_stack([np.ones(len(z)), special.expit((z - edge) / width)])
        levels = np.linalg.lstsq(basis, counts)[0]
        fits.append((np.sum((basis @ levels - counts) ** 2), width, *levels))
    _, width, base, rise = min(fits)
    return base + rise * special.expit((at - edge) / width)


def _draw_column(axes: Axes, z: NDArray, counts: NDArray, edge: float, sigmoid: bool) -> None:
    fine = np.linspace(z[0], z[-1], 400)
    axes.plot(z, counts, "o", color=COLOURS["none"], markersize=3)
    if sigmoid:
        axes.plot(fine, _sigmoid(z, np.nan_to_num(counts), edge, fine), color=_FIT)
    axes.axvline(edge, color=_FIT, linestyle=":")
    axes.set(xlabel="z (µm)", ylabel="Counts")
    axes.spines[["top", "right"]].set_visible(False)


def _draw_height(figure: Figure, axes: Axes, interface: Interface, x: NDArray, y: NDArray) -> None:
    place = extent(x, y)
    image = axes.imshow(
        interface.z, "viridis", extent=place, **limits(interface.z[interface.valid])
    )
    if not interface.valid.all():
        filled = np.ma.masked_where(interface.valid, interface.valid)
        axes.imshow(filled, ListedColormap(["#f781bf"]), extent=place, interpolation="nearest")
    axes.set(xlabel="x (µm)", ylabel="y (µm)")
    scale_bar(axes, place[1], place[2], place[1] - place[0])
    figure.colorbar(image, label="z of the interface (µm)")


def _middle_of(interface: Interface) -> tuple[NDArray, NDArray, int, int]:
    """Its x and y, and the measured row and column that are nearest to the optical axis."""
    x, y = axes_of(interface)
    rows, columns = np.nonzero(interface.valid)
    nearest = np.argmin(np.hypot(x[columns], y[rows]))
    return x, y, rows[nearest], columns[nearest]


def _draw_survey(
    figure: Figure, axes: Axes, survey: StoredRun, faces: Sequence[Interface]
) -> tuple[NDArray, NDArray]:
    x, y, row, _ = _middle_of(faces[0])
    z, counts = _cross_section(survey, x, y[row])
    image = axes.pcolormesh(x, z, counts, cmap="gray", **limits(counts, 99.8))
    for face in faces:
        axes.plot(x, np.where(face.valid[row], face.z[row], np.nan), color=_FIT, lw=1.2)
    axes.set(xlabel="x (µm)", ylabel="z (µm)", ylim=(z[-1], z[0]))
    figure.colorbar(image, label="Counts")
    return z, counts


def _letter(panels: Iterable[Axes], titles: Sequence[str]) -> None:
    for axes, letter, title in zip(panels, "abcd", titles, strict=False):
        axes.set_title(f"{letter}   {title}", loc="left", fontsize=11)


def interface_figure(interface: Interface, optics: Optics, survey: StoredRun | None) -> Figure:
    """The height map and index model; given the survey, also its counts and a column's fit."""
    x, y, row, column = _middle_of(interface)
    line = interface.z[row]
    z_range = line.min() - 10, line.max() + 10

    figure = new_figure(3.7 if survey is None else 6.6)
    grid = figure.subplots(1 if survey is None else 2, 2, width_ratios=(1.35, 1), squeeze=False)
    titles = ["Refractive index", "Height map"]
    if survey is not None:
        titles = [
            f"Survey at y = {round(y[row])} µm",
            f"Column at x = {round(x[column])} µm",
            *titles,
        ]
        z, counts = _draw_survey(figure, grid[0, 0], survey, [interface])
        grid[0, 0].axvline(x[column], color="#56b4e9", linestyle="--", lw=1)
        z_range = z[0], z[-1]
        about = survey_of(survey)
        sheet = about is not None and about.dye == "sheet"
        _draw_column(grid[0, 1], z, counts[:, column], line[column], sigmoid=not sheet)

    fine, step = np.linspace(*z_range, 240, retstep=True)
    share = np.clip((fine[:, None] - line) / step + 0.5, 0, 1)
    index = optics.n_immersion + (optics.n_sample - optics.n_immersion) * share
    image = grid[-1, 0].imshow(index, "cividis", extent=extent(x, fine), aspect="auto")
    grid[-1, 0].set(xlabel="x (µm)", ylabel="z (µm)")
    figure.colorbar(image, label="n")
    _draw_height(figure, grid[-1, 1], interface, x, y)
    grid[-1, 1].axhline(y[row], color="white", linestyle="--", lw=0.8)
    _letter(grid.flat, titles)
    return figure


def _draw_section(figure: Figure, axes: Axes, section: Mapping[str, NDArray], along: str) -> str:
    """An `index_section`, to scale unless it is thin. Returns the panel's title."""
    line, z = section["line"], section["z"]
    aspect: Literal["equal", "auto"] = "equal" if np.ptp(z) > 0.5 * np.ptp(line) else "auto"
    image = axes.imshow(section["n"], "cividis", extent=extent(line, z), aspect=aspect)
    figure.colorbar(image, label="n", shrink=0.8)
    axes.set(xlabel=f"{along} (µm)", ylabel="z (µm)")
    return f"Refractive index at {'y' if along == 'x' else 'x'} = {round(section['at'][0])} µm"


def fit_figure(fit: SurveyFit, optics: Optics, survey: StoredRun) -> Figure:
    """A survey with its faces, what the fit leaves, the model, and the top face as it was seen."""
    figure, (top, *lower) = new_figure(6.6), fit.faces
    (seen, left), (section, heights) = figure.subplots(2, 2, width_ratios=(1.35, 1))
    x, y, row, _ = _middle_of(top)
    _draw_survey(figure, seen, survey, fit.faces)
    if lower and isinstance(fit.model, Layers):
        thickness = np.where(lower[0].valid, fit.model.interfaces[1].z - top.z, np.nan)
        figure.colorbar(left.imshow(thickness, "viridis", extent=extent(x, y)), label="µm")
    else:
        *place, miss = fit.misfit.T
        reach = max(3 * fit.residual, 0.3)
        dots = left.scatter(*place, 12, miss, marker="s", cmap="RdBu_r", vmin=-reach, vmax=reach)
        left.set(xlim=extent(x, y)[:2], ylim=extent(x, y)[2:], aspect="equal", facecolor="#d9dde1")
        figure.colorbar(dots, label="Face under the fitted shape (µm)")
    left.set(xlabel="x (µm)", ylabel="y (µm)")
    axis = fit.model.axis if isinstance(fit.model, Shells) else None
    across: Literal["x", "y"] = "y" if axis and abs(axis[0]) > abs(axis[1]) else "x"
    _draw_height(figure, heights, top, x, y)
    heights.axhline(y[row], color="white", linestyle="--", lw=0.8)
    titles = [f"Survey at y = {round(y[row])} µm", "Thickness" if lower else "Residual"]
    cut = index_section(fit.model, optics, across)
    titles += [_draw_section(figure, section, cut, across), "Height map, as seen"]
    _letter((seen, left, section, heights), titles)
    return figure


def sections_figure(
    sections: Sequence[Mapping[str, NDArray]], faces: Mapping[str, Interface] | None = None
) -> Figure:
    """A model's sections along x and y, over the height maps of two of its faces."""
    figure = new_figure(6.6 if faces else 3.7)
    panels = list(figure.subplots(2 if faces else 1, 2, squeeze=False).flat)
    titles = [_draw_section(figure, *part) for part in zip(panels, sections, "xy", strict=False)]
    for axes, (name, face) in zip(panels[2:], (faces or {}).items(), strict=True):
        _draw_height(figure, axes, face, *axes_of(face))
        titles.append(name)
    _letter(panels, titles)
    return figure


def model_figure(model: Model, optics: Optics, survey: StoredRun | None) -> Figure:
    if isinstance(model, Interface):
        return interface_figure(model, optics, survey)
    sections = [index_section(model, optics, "x"), index_section(model, optics, "y")]
    if isinstance(model, Layers) and len(faces := model.interfaces) > 1:
        return sections_figure(sections, {"First face": faces[0], "Last face": faces[-1]})
    return sections_figure(sections)
