"""How the interface was found: the counterpart of the paper's figure on the reconstruction."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import ndimage, special

from ..analysis import Stack, frame_indices
from ..optics import Interface, Model, Optics, centred
from ..runs import frame_matrix, frame_table, survey_rows
from ._drawing import COLOURS, extent, limits, new_figure, scale_bar
from ._frames import each

if TYPE_CHECKING:
    from databroker.v1 import Header

_FIT = "#d55e00"


def _cross_section(survey: "Header", x: NDArray, y: float) -> tuple[NDArray, NDArray]:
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


def _draw_column(axes: Axes, z: NDArray, counts: NDArray, edge: float) -> None:
    fine = np.linspace(z[0], z[-1], 400)
    axes.plot(z, counts, "o", color=COLOURS["none"], markersize=3)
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


def interface_figure(interface: Interface, optics: Optics, survey: "Header | None") -> Figure:
    """The height map and index model; given the survey, also its counts and a column's fit."""
    y, x = (centred(size, interface.pitch) for size in interface.z.shape)
    x, y = x + interface.origin[0], y + interface.origin[1]
    rows, columns = np.nonzero(interface.valid)
    nearest = np.argmin(np.hypot(x[columns], y[rows]))
    row, column = rows[nearest], columns[nearest]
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
        z, counts = _cross_section(survey, x, y[row])
        image = grid[0, 0].pcolormesh(x, z, counts, cmap="gray", **limits(counts, 99.8))
        grid[0, 0].plot(x, np.where(interface.valid[row], line, np.nan), color=_FIT, lw=1.2)
        grid[0, 0].axvline(x[column], color="#56b4e9", linestyle="--", lw=1)
        z_range = z[0], z[-1]
        grid[0, 0].set(xlabel="x (µm)", ylabel="z (µm)", ylim=z_range[::-1])
        figure.colorbar(image, label="Counts")
        _draw_column(grid[0, 1], z, counts[:, column], line[column])

    fine, step = np.linspace(*z_range, 240, retstep=True)
    share = np.clip((fine[:, None] - line) / step + 0.5, 0, 1)
    index = optics.n_immersion + (optics.n_sample - optics.n_immersion) * share
    image = grid[-1, 0].imshow(index, "cividis", extent=extent(x, fine), aspect="auto")
    grid[-1, 0].set(xlabel="x (µm)", ylabel="z (µm)")
    figure.colorbar(image, label="n")
    _draw_height(figure, grid[-1, 1], interface, x, y)
    grid[-1, 1].axhline(y[row], color="white", linestyle="--", lw=0.8)
    for axes, letter, title in zip(grid.flat, "abcd", titles, strict=False):
        axes.set_title(f"{letter}   {title}", loc="left", fontsize=11)
    return figure


def model_figure(model: Model, optics: Optics, survey: "Header | None") -> Figure:
    if isinstance(model, Interface):
        return interface_figure(model, optics, survey)
    raise ValueError(f"There is no picture of {model!r}.")
