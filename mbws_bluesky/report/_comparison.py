"""Sub-stacks side by side with their wavefronts: the counterpart of the paper's figure 2."""

from dataclasses import dataclass

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import ndimage

from ..analysis import pitch_of
from ..optics import centred
from ..runs import FrameTable, describe, frame_matrix, numbers, substacks, wavefront_rows
from ..store import StoredRun, read_stream, run_damage
from ._drawing import COUNTS, NAMES, WIDTH, phase_bar, plain_log_ticks, scale_bar, show_phase
from ._frames import each, spread

MOST_ROWS, MOST_VISITS = 16, 4
_FRAMES_OF_BACKGROUND = 64
# Inches: the tallest that the panels may be together, and the margins round them.
_TALLEST, _LEFT, _RIGHT, _TOP, _BOTTOM = 13.0, 0.75, 0.15, 0.8, 0.85


@dataclass(frozen=True)
class _Panel:
    """A sub-stack's maximum projection, its (width, height) in µm, and its pupil phase."""

    image: NDArray
    size: tuple[float, float]
    phase: NDArray


def _project(
    run: StoredRun, part: dict[str, NDArray], along: str, field: str
) -> tuple[NDArray, tuple[float, float]]:
    """A maximum projection on the sample's axes, above the background, and its size in µm."""
    matrix = frame_matrix(run, part["description"])
    pitch = pitch_of(matrix)
    rows, columns = read_stream(run, "primary", [field], [])[field].shape[1:]
    spans = np.abs(np.linalg.inv(matrix)) @ (columns, rows)
    x, y = (centred(max(1, round(span / pitch)), pitch) for span in spans)
    column, row = np.tensordot(matrix, np.meshgrid(x, y), 1)
    column, row = np.rint(column + (columns - 1) / 2), np.rint(row + (rows - 1) / 2)
    inside = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
    lookup = np.where(inside, row * columns + column, 0).astype(np.intp)
    top, lines, samples = np.full(lookup.shape, -np.inf, np.float32), [], []
    sampled = set(spread(len(part["row"]), _FRAMES_OF_BACKGROUND).tolist())
    for index, counts in enumerate(each(run, "primary", field, part["row"])):
        # Without the average, a maximum over hundreds of pixels would show only the noise's peaks.
        frame = ndimage.uniform_filter(counts, 3, np.float32)
        if index in sampled:
            samples.append(frame[::4, ::4].copy())
        plane = np.where(inside, frame.take(lookup), -np.inf)
        np.maximum(top, plane, out=top)
        lines.append(plane.max(axis=0))
    image = np.array(top if along == "z" else lines) - np.median(samples)
    image = np.where(np.isfinite(image), image * part["scale"][0], 0)
    if along == "z":
        return image, (len(x) * pitch, len(y) * pitch)
    # A frame that a damaged run has lost leaves a dark line, and the others in their places.
    places = numbers(run, "primary")[part["row"]] if run_damage(run) else np.arange(len(lines))
    section = np.zeros((np.ptp(places) + 1, len(x)))
    section[places - places[0]] = image
    step = np.ptp(part["z"]) / (len(section) - 1) if len(section) > 1 else 0.0
    return section, (len(x) * pitch, len(section) * (step or describe(run).plane_step or 1.0))


def _columns(parts: dict[int, FrameTable]) -> dict[int, str]:
    """The heading of each sub-stack that is shown: its correction, or its round."""
    visits = np.unique([part["timepoint"][0] for part in parts.values()])
    shown, headings = visits[spread(len(visits), MOST_VISITS)], {}
    several = len({part["correction"][0] for part in parts.values()}) > 1
    for index, part in parts.items():
        name, visit = str(part["correction"][0]), part["timepoint"][0]
        name = NAMES.get(name, name)
        if len(visits) == 1:
            headings[index] = name
        elif visit in shown:
            headings[index] = f"{name}, " * several + f"Round {visit + 1}"
    return headings


def _panels(run: StoredRun, along: str, channel: str | None) -> dict[str, dict[str, _Panel]]:
    """By the label of a target, in order of depth, and by heading."""
    parts, field = substacks(run, channel), describe(run).field_of("image", channel)
    headings = _columns(parts)
    targets: dict[int, list[int]] = {}
    for index in sorted(headings, key=lambda index: np.nan_to_num(parts[index]["depth"][0])):
        targets.setdefault(parts[index]["target"][0], []).append(index)
    groups, panels = list(targets.values()), {}
    for number in spread(len(groups), MOST_ROWS):
        first = parts[groups[number][0]]
        label = "" if np.isnan(first["depth"][0]) else f"{first['depth'][0]:.0f}"
        while label in panels:
            label += " "
        phases = each(run, "wavefront", "phase", wavefront_rows(run, groups[number]))
        panels[label] = {
            headings[index]: _Panel(*_project(run, parts[index], along, field), phase)
            for index, phase in zip(groups[number], phases, strict=True)
        }
    return panels


def _shared_scale(panels: list[_Panel]) -> LogNorm:
    """From just above the noise of the quietest panel to the brightest bead."""
    high = max(float(panel.image.max()) for panel in panels)
    high = high if high > 0 else 1.0
    noise = min(float(np.median(panel.image)) for panel in panels)
    return LogNorm(float(np.clip(1.5 * noise, high / 3000, high / 10)), high, clip=True)


def comparison_figure(run: StoredRun, along: str = "y", channel: str | None = None) -> Figure:
    """Maximum projections along "y" or "z": a row for each target, a column for each correction."""
    rows = _panels(run, along, channel)
    panels = [panel for row in rows.values() for panel in row.values()]
    headings = list(dict.fromkeys(name for row in rows.values() for name in row))
    norm = _shared_scale(panels)

    # One axes in µm holds every panel, which keeps them to one scale and is quick to draw.
    width, height = np.max([panel.size for panel in panels], axis=0)
    disc = float(np.clip(height, 0.35 * width, 0.7 * width))
    gap = 0.04 * width
    across, down = width + disc + 4 * gap, max(height, disc) + gap
    span = len(headings) * across - 3 * gap, len(rows) * down - gap
    inch = min((WIDTH - _LEFT - _RIGHT) / span[0], _TALLEST / span[1], 3.2 / width)
    size = WIDTH, span[1] * inch + _TOP + _BOTTOM
    left = _LEFT + (WIDTH - _LEFT - _RIGHT - span[0] * inch) / 2
    figure = Figure(size)
    figure.set_layout_engine("none")

    def box(*inches: float) -> tuple[float, float, float, float]:
        x, y, w, h = np.divide(inches, size * 2)
        return x, y, w, h

    axes = figure.add_axes(box(left, _BOTTOM, span[0] * inch, span[1] * inch), frame_on=False)
    middles = np.arange(len(rows)) * down + (down - gap) / 2
    for middle, row in zip(middles, rows.values(), strict=True):
        for name, panel in row.items():
            x, top = headings.index(name) * across, middle - height / 2
            place = x, x + width, top + panel.size[1], top
            counts = axes.imshow(panel.image, COUNTS, norm, extent=place)
            x += width + gap
            place = x, x + disc, middle + disc / 2, middle - disc / 2
            phase = show_phase(axes, panel.phase, extent=place)
    axes.set(xlim=(0, span[0]), ylim=(span[1], 0), ylabel="Depth (µm)" if any(rows) else "")
    axes.set_yticks(middles, [label.strip() for label in rows])
    centres = np.arange(len(headings)) * across + width / 2
    axes.set_xticks(centres, headings, fontsize=11)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    scale_bar(axes, width, middles[-1] + height / 2, width)

    below = figure.add_axes(box(1.6, 0.52, 4.2, 0.13))
    label = "Counts above background, at equal power and gain"
    bar = figure.colorbar(counts, below, orientation="horizontal", label=label)
    plain_log_ticks(bar.ax.xaxis, *bar.ax.get_xlim())
    phase_bar(figure, phase, cax=figure.add_axes(box(6.6, 0.52, 2, 0.13)), orientation="horizontal")
    title = f"Maximum projections along {along}, and their wavefronts"
    title += f": channel {channel}" if channel else ""
    title += " (simulated)" if describe(run).simulated else ""
    figure.suptitle(title, y=1 - 0.12 / size[1], fontsize=13)
    return figure
