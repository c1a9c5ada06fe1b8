"""Figures of volumes, raw frames, wavefronts and the calibration's pictures."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ..runs import Stitcher, describe, length, numbers
from ..store import StoredRun, read_stream
from ._drawing import COUNTS, extent, limits, new_figure, phase_bar, scale_bar, show_phase
from ._frames import each, spread

MOST_FRAMES, MOST_WAVEFRONTS = 8, 18


def _gallery(count: int, columns: int, aspect: float = 1.0) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(rows * (min(8.6 / columns * aspect, 3.0) + 0.4), images=True)
    cells = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in cells:
        axes.set_axis_off()
    return figure, cells


def _outline_tiles(axes: Axes, run: StoredRun) -> None:
    about = describe(run)
    centres = np.unique(np.array(about.targets)[:, :2], axis=0)
    size = read_stream(run, "primary", ["image"], [])["image"].shape[:0:-1]
    corners = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]) * size
    tiles = centres[:, None] + corners @ np.linalg.inv(np.array(about.frame_matrix)).T
    lines = PolyCollection(list(tiles), facecolor="none", edgecolor="white", alpha=0.12, lw=0.5)
    axes.add_collection(lines, autolim=False)


def volume_figure(run: StoredRun, channel: str | None = None) -> Figure:
    """Maximum projections of the stitched volume, along z and along y."""
    volume = Stitcher(run, None, channel, None)
    x, y, z = volume.x, volume.y, volume.z
    top, side = (np.full((len(axis), len(x)), np.nan, np.float32) for axis in (y, z))
    for index, plane in enumerate(volume.planes(len(volume.seconds) - 1)):
        # fmax passes over the NaN of voxels that no frame covers.
        top, side[index] = np.fmax(top, plane), np.fmax.reduce(plane)
    norm = PowerNorm(0.5, **limits(top))
    place = extent(x, y)
    width, height = place[1] - place[0], place[2] - place[3]
    thickness = float(np.clip(np.ptp(z), 0.12 * width, 0.6 * width))
    figure = new_figure(7.5, images=True)
    heights = [height, thickness][: 1 + (len(z) > 1)]
    column = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    image = column[0].imshow(top, COUNTS, norm, extent=place)
    column[0].set_ylabel("y (µm)")
    if describe(run).tiles:
        _outline_tiles(column[0], run)
    scale_bar(column[0], place[1], place[2], width)
    if len(z) > 1:
        place = extent(x, z)
        aspect = thickness / (place[2] - place[3])
        column[1].imshow(side, COUNTS, norm, extent=place, aspect=aspect)
        column[1].set_ylabel("z (µm)")
    column[0].set_title(f"Channel {channel}" if channel else "")
    column[-1].set_xlabel("x (µm)")
    figure.colorbar(image, ax=column, label="Counts", shrink=0.7)
    return figure


def frames_figure(run: StoredRun, stream: str, field: str) -> Figure:
    """A few of a stream's images as they were read, on one colour scale."""
    rows = spread(length(run, stream), MOST_FRAMES)
    frames = np.array(list(each(run, stream, field, rows)), np.float32)
    norm, aspect = PowerNorm(0.5, **limits(frames)), frames.shape[1] / frames.shape[2]
    figure, cells = _gallery(len(rows), 3 if len(rows) in (5, 6) else 4, max(aspect, 0.3))
    for axes, number, frame in zip(cells, numbers(run, stream)[rows], frames, strict=True):
        image = axes.imshow(frame, COUNTS, norm)
        axes.set_title(f"Event {number}", fontsize=10)
    figure.colorbar(image, ax=cells, label="Counts", shrink=0.9)
    return figure


def wavefronts_figure(run: StoredRun) -> Figure:
    rows = spread(length(run, "wavefront"), MOST_WAVEFRONTS)
    events = read_stream(run, "wavefront", ["target_x", "target_y", "target_z", "phase"], rows)
    figure, cells = _gallery(len(rows), 6)
    for axes, *target, phase in zip(cells, *events.values(), strict=True):
        image = show_phase(axes, phase)
        axes.set_title(", ".join(f"{round(value, 1) + 0:g}" for value in target), fontsize=9)
    phase_bar(figure, image, ax=cells, shrink=0.8)
    return figure


def pattern_figure(run: StoredRun) -> Figure:
    """The first SLM pattern."""
    (pattern,) = each(run, "wavefront", "slm_pattern", [0])
    figure = new_figure(4.2, images=True)
    axes = figure.add_subplot(xlabel="SLM column", ylabel="SLM row")
    figure.colorbar(axes.imshow(pattern, "gray", vmin=0), label="Grey level")
    return figure
