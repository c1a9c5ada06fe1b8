"""What the figures share: names, colours, scale bars."""

import math
from typing import Any, TypedDict

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import NDArray

WIDTH = 10.0  # inches
COUNTS = matplotlib.colormaps["magma"].with_extremes(bad="#d9dde1")
PHASE = matplotlib.colormaps["twilight"]
NAMES = {
    "none": "No correction",
    "system": "System correction",
    "feedback": "Feedback",
    "model": "Model-based",
    "refined": "Refined",
}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = {
    "none": "#555555",
    "system": "#cc79a7",
    "feedback": "#e69f00",
    "model": "#0072b2",
    "refined": "#009e73",
}


def new_figure(height: float, width: float = WIDTH, *, images: bool = False) -> Figure:
    """Sizes are inches. With ``images``, the gaps that their fixed shapes leave are closed."""
    return Figure((width, height), layout="compressed" if images else "constrained")


def extent(x: NDArray, y: NDArray) -> tuple[float, float, float, float]:
    """The outer edges of an image with these pixel centres, its first row on top."""
    dx, dy = (np.ptp(v) / (len(v) - 1) / 2 if len(v) > 1 else 0.5 for v in (x, y))
    return x[0] - dx, x[-1] + dx, y[-1] + dy, y[0] - dy


def scale_bar(axes: Axes, right: float, bottom: float, width: float) -> None:
    """A bar in the corner of an image that is ``width`` µm wide. The axes are in µm."""
    decade = 10 ** math.floor(math.log10(width / 4))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= width / 3.99)
    right, bottom = right - 0.04 * width, bottom - 0.04 * width
    outline = [withStroke(linewidth=4, foreground="black")]
    ends = [right - length, right], [bottom, bottom]
    axes.plot(*ends, "w", lw=2.5, solid_capstyle="butt", path_effects=outline, scalex=False,
              scaley=False)  # fmt: skip
    axes.annotate(
        f"{length:g} µm",
        (right, bottom),
        (0, 5),
        textcoords="offset points",
        ha="right",
        color="white",
        fontsize=9,
        bbox={"facecolor": "black", "edgecolor": "none", "alpha": 0.6, "pad": 1},
    )


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Label a logarithmic axis 100, 1,000, ..., and in between where it is short."""
    decades = math.log10(high / low)
    steps = (1,) if decades > 2.5 else (1, 2, 5) if decades > 0.8 else range(1, 10)
    axis.set_major_locator(LogLocator(subs=tuple(steps)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def tidy(axes: Axes, log: bool = False) -> None:
    """A line plot's frame. With ``log``, values that span a wide range get such an axis."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e8eb")
    low, high = axes.dataLim.intervaly
    if log and low > 0 and high > 3 * low:
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis, low, high)


def from_zero(axes: Axes) -> None:
    """Make the y axis hold zero and all the data, which a detector's pedestal can make negative."""
    low, high = axes.dataLim.intervaly
    low, high = 1.1 * min(low, 0), 1.1 * max(high, 0)
    axes.set_ylim(low, high if high > low else 1)


def show_phase(axes: Axes, phase: NDArray, **place: Any) -> AxesImage:
    # Smoothing the colours, not the numbers, leaves no false fringe where the phase wraps.
    wrapped = (phase + np.pi) % (2 * np.pi) - np.pi
    return axes.imshow(wrapped, PHASE, vmin=-np.pi, vmax=np.pi, interpolation_stage="rgba", **place)


def phase_bar(figure: Figure, image: AxesImage, **place: Any) -> None:
    bar = figure.colorbar(image, label="Pupil phase (rad)", **place)
    bar.set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])


class ColourLimits(TypedDict):
    vmin: float
    vmax: float


def limits(values: NDArray, top: float = 100.0) -> ColourLimits:
    """A colour scale from the least value up to a percentile."""
    finite = np.asarray(values, float)[np.isfinite(values)]
    low, high = np.percentile(finite, [0, top]) if finite.size else (0.0, 1.0)
    return {"vmin": low, "vmax": high if high > low else low + 1}
