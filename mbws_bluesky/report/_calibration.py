"""A page's section on the calibration: its values, and for the run that measured it, how."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..optics import LEVELS, QUANTITIES, Calibration, Pupil, distorted, zernike_sum
from ..runs import calibration_in, describe, length, read_event
from ..store import StoredRun, read_stream
from ._drawing import COLOURS, new_figure
from ._images import frames_figure
from ._parts import Part, Picture, Table

_BLUE = COLOURS["model"]
#: What the table says of these fields if they hold nothing.
_NOTHING = {
    "wavelength": "not recorded",
    "residual_m": "nothing checked M",
    "residual_g": "nothing checked G",
    "system_correction": "none",
}


def _numbers(value: ArrayLike) -> str:
    rows = np.atleast_2d(value)
    form = ".4g" if rows.size == 1 else "11.4f" if rows.shape[-1] == 2 else "7.2f"
    return "\n".join("".join(format(x, form) for x in row) for row in rows)


def _text(found: Calibration, name: str) -> str:
    """A field with its error and unit. It is given as numbers, unless words read better."""
    value, error = getattr(found, name), found.uncertainty.get(name)
    if name in _NOTHING and not np.any(value):
        return _NOTHING[name]
    match name:
        case "sign":  # whose uncertainty is no standard error
            return f"{'rises' if value > 0 else 'falls'} with the level"
        case "setup":
            text = "\n".join(f"{key} = {stated}" for key, stated in value.items())
        case "center" | "beam_center":
            text = "column {:.1f}, row {:.1f}".format(*value)
        case "slm_shape":
            text = "{} rows of {}".format(*value)
        case "response":
            text = f"from level 0 to 255: {np.ptp(found.phases([0, 255])):.2f}"
        case "system_correction":
            text = ", ".join(f"Z{n} {term:+.2f}" for n, term in enumerate(value, 1) if term)
        case _:
            text = _numbers(value)
    return f"{text}{'' if error is None else f'  ± {error:.2g}'}  {QUANTITIES[name].unit}"


def _values(found: Calibration) -> Table:
    shown = {*found.to_dict(), *found.uncertainty, *(["setup"] if found.setup else [])}
    shown -= {"uid", "uncertainty"}  # the caption has the one, and each row its part of the other
    rows = [[q.title, _text(found, name)] for name, q in QUANTITIES.items() if name in shown]
    rows.insert(2, ["C, k to SLM", _numbers(found.C) + "  SLM pixels per (rad/µm)"])
    source = f"Measured by run {found.uid[:8]}." if found.uid else "Given, not measured here."
    return Table(rows, caption=source + " M and G are for a frame of 512 pixels at zoom 1.")


def _response(axes: Axes, found: Calibration) -> None:
    levels = np.arange(LEVELS)
    phases, used = (found.phases(levels) - found.phases(0)) / np.pi, np.ptp(found.phases([0, 255]))
    axes.plot(levels, phases, color=_BLUE)
    axes.plot([0, LEVELS], [0, 2], ":", color=COLOURS["none"], label="An ideal panel")
    if used > 2 * np.pi:
        axes.axvspan(*np.sort(found.levels([-3.12, 3.12])), color=_BLUE, alpha=0.1, label="Used")
    axes.legend(frameon=False, fontsize=9)
    axes.set(title="Response", xlabel="Grey level", ylabel="Phase (π)")


def _slm_figure(run: StoredRun, found: Calibration) -> Figure:
    figure, optics = new_figure(3.2), describe(run).optics
    assert optics is not None
    fitted = bool(length(run, "response"))
    curve, *fit, pupil_axes = figure.subplots(1, 2 + fitted)
    _response(curve, found)
    for axes in fit:
        readings = read_event(run, "response", 0)
        axes.plot([0, 1], [0, 1], color=COLOURS["none"], lw=1)
        axes.plot(readings["fitted"], readings["seen"], ".", color=_BLUE)
        axes.set(title="Signal under stripes", xlabel="Fitted", ylabel="Measured")
    pupil = Pupil(optics, 128)
    phase = zernike_sum(found.system_correction, pupil.kx / optics.k_max, pupil.ky / optics.k_max)
    phase[~pupil.inside] = np.nan
    most = max(np.nanmax(np.abs(phase)), 0.5)
    image = pupil_axes.imshow(phase, "RdBu_r", vmin=-most, vmax=most, extent=(-1, 1, 1, -1))
    pupil_axes.set(title="System correction", xlabel="kx / k max", ylabel="ky / k max")
    figure.colorbar(image, label="rad")
    return figure


def _field_figure(run: StoredRun, found: Calibration) -> Figure:
    figure, places = new_figure(4.0), read_event(run, "field", 0)["places"]
    arrows, surface = figure.subplots(1, 2, sharex=True, sharey=True)
    reach = max(np.abs(places).max(), 100)
    grid = np.array(np.meshgrid(*[np.linspace(-reach, reach, 11)] * 2))
    points = grid[:, np.hypot(*grid) <= 1.05 * reach]
    moved = distorted(found.distortion, points) - points
    longest = max(np.hypot(*moved).max(), 1.0)
    arrows.quiver(
        *points, *moved, color=_BLUE, angles="xy", scale_units="xy", scale=5 * longest / reach
    )
    arrows.set(title=f"Distortion: up to {np.hypot(*moved).max():.1f} µm", ylabel="y (µm)")
    sag = found.focal_surface(np.meshgrid(*[np.linspace(-1.2 * reach, 1.2 * reach, 99)] * 2))
    most, box = max(np.abs(sag).max(), 1.0), 1.2 * reach * np.array([-1, 1, 1, -1])
    image = surface.imshow(sag, "RdBu_r", vmin=-most, vmax=most, extent=tuple(box))
    surface.plot(*places.T, "k+")
    surface.set_title("Field curvature")
    figure.colorbar(image, label="µm deeper than on the axis")
    for axes in (arrows, surface):
        axes.set(xlabel="x (µm)", aspect=1)
    return figure


def _check(run: StoredRun) -> Table:
    columns = read_stream(run, "check", ["meaning", "figure", "low", "high"])
    rows = [
        [
            str(meaning),
            f"{figure:.2f}" if np.isfinite(figure) else "not found",
            f"at most {high:.2f}" if np.isfinite(high) else f"at least {low:.2f}",
            "passed" if low <= figure <= high else "FAILED",
        ]
        for meaning, figure, low, high in zip(
            *(columns[name] for name in ("meaning", "figure", "low", "high")), strict=True
        )
    ]
    caption = "The focus under patterns that no fit had seen."
    return Table(rows, ["Check", "Found", "Allowed", "Verdict"], caption)


def calibration(run: StoredRun) -> Iterator[Part]:
    measured = describe(run).kind == "calibration"
    if measured and length(run, "camera"):
        yield Picture(
            frames_figure(run, "camera", "image"),
            "The camera's view of the SLM: the plain beam, then the markers that locate it.",
        )
    if (found := calibration_in(run)) is not None:
        yield _values(found)
    if not (measured and length(run, "cost")):
        return
    if found is not None:
        yield Picture(
            _slm_figure(run, found),
            "The SLM's phase against its grey level, and the phase that is added to every "
            "wavefront to undo the microscope's own aberration.",
        )
    if found is not None and length(run, "field"):
        yield Picture(
            _field_figure(run, found),
            "Where the beam lands against where a linear scan would put it (arrows enlarged), and "
            "the surface of best focus. Crosses mark the beads that were measured.",
        )
    if length(run, "check"):
        yield _check(run)
    yield (
        "It took {frames:.0f} frames, {patterns:.0f} patterns, {piezo_moves:.0f} piezo moves "
        "and {stage_moves:.0f} stage moves: about {seconds:.0f} s on a real rig. At the end the "
        "slide was in focus at {piezo:.1f} µm, with {power:.3g}% power and a gain of {gain:.3g}."
    ).format_map(read_event(run, "cost", 0))
