"""From a model and a target to a wavefront."""

import math
import warnings
from collections.abc import Sequence

from ._cone import Cone, light_cone
from ._layers import solve_layers
from ._surface import solve_surface
from ._values import IndexVolume, Interface, Model, Optics, Point
from ._wavefront import Wavefront, conjugate

METHODS = ("surface", "wpm", "bpm")
DEFAULT_OPTICS = Optics()
TOLERATED_MISSING = 0.005


def as_point(target: Sequence[float]) -> Point:
    try:
        x, y, z = (float(value) for value in target)
    except (TypeError, ValueError):
        x = y = z = math.nan
    if not math.isfinite(x + y + z):
        raise ValueError(f"A target is three finite numbers, (x, y, z) in µm, not {target!r}.")
    return x, y, z


def choose_method(model: Model, method: str | None) -> str:
    if not isinstance(model, Interface | IndexVolume):
        raise TypeError(
            f"The model must be an Interface or an IndexVolume, not {type(model).__name__}."
        )
    allowed = METHODS if isinstance(model, Interface) else ("bpm",)
    if method is not None and method not in allowed:
        raise ValueError(
            f"method {method!r} cannot solve an {type(model).__name__}: "
            f"use {' or '.join(map(repr, allowed))}."
        )
    return method or allowed[0]


def steepest_slope(optics: Optics) -> float:
    """The rms slope up to which `surface` keeps nine tenths of `wpm`'s signal.

    Rays graze steeper slopes, and a larger index step bends them off their assumed path. The
    constants come from benchmarks/surface_range.py.
    """
    step = max(abs(optics.n_sample - optics.n_immersion), 1e-6)
    tangent = math.tan(math.asin(optics.numerical_aperture / optics.n_immersion))
    return min(0.5, 0.034 / step) * 0.75 / max(tangent, 0.5)


def check_target(
    model: Model, target: Point, optics: Optics, method: str, cone: Cone | None = None
) -> Cone:
    """Refuse a target that the model cannot serve, and warn of one that it serves poorly."""
    where = "({:g}, {:g}, {:g})".format(*target)
    rows, columns = model.z.shape if isinstance(model, Interface) else model.n.shape[1:]
    half_x, half_y = columns * model.pitch / 2, rows * model.pitch / 2
    outside = max(abs(target[0]) - half_x, abs(target[1]) - half_y)
    if outside > 0:
        raise ValueError(
            f"Target {where} lies {outside:.1f} µm outside the surveyed area, which spans "
            f"±{half_x:.0f} × ±{half_y:.0f} µm about the optical axis. Move it, or survey there."
        )
    cone = cone or light_cone(model, target, optics)
    if target[2] <= cone.z_above:
        raise ValueError(
            f"Target {where} is {cone.z_above - target[2]:.1f} µm above the interface, which lies "
            f"at z = {cone.z_above:.1f} µm there. Give a larger z: z grows into the sample."
        )
    if cone.missing > TOLERATED_MISSING:
        needed = 2 * (cone.radius + max(abs(target[0]), abs(target[1])))
        warnings.warn(
            f"{cone.missing:.1%} of the light cone of target {where} crosses the surface outside "
            "the surveyed area, or where the fit failed, and is not corrected. The cone needs a "
            f"valid survey {needed:.0f} µm wide.",
            stacklevel=3,
        )
    if method == "surface" and cone.slope > steepest_slope(optics):
        warnings.warn(
            f"The surface over target {where} (rms slope {cone.slope:.2f}) is too steep for "
            "method 'surface' with these optics, which may lose over a tenth of the "
            "signal. Use method='wpm'.",
            stacklevel=3,
        )
    return cone


def require_coverage(model: Model, target: Point, optics: Optics) -> Cone:
    """The target's cone, unless most of it misses the model: no light is spent on that."""
    cone = light_cone(model, target, optics)
    if cone.missing > 0.5:
        raise ValueError(
            "{:.0%} of the light cone of target ({:g}, {:g}, {:g}) misses the survey: ".format(
                cone.missing, *target
            )
            + f"the cone is {2 * cone.radius:.0f} µm wide at the surface. Check that all lengths "
            "are in µm, or survey a wider area."
        )
    return cone


def solve(
    model: Model, target: Point, optics: Optics, method: str, cone: Cone | None = None
) -> Wavefront:
    """``compute_wavefront`` without its checks."""
    cone = cone or light_cone(model, target, optics)
    if isinstance(model, Interface) and method == "surface":
        grid = solve_surface(model, target, cone.nominal_z, optics)
    else:
        grid = solve_layers(model, target, cone.nominal_z, optics, method, cone.entry_z)
    return conjugate(*grid, target, cone.nominal_z, optics)


def compute_wavefront(
    interface: Model,
    target: Sequence[float],
    optics: Optics = DEFAULT_OPTICS,
    method: str | None = None,
) -> Wavefront:
    """Compute the pupil phase that focuses on a point inside the sample.

    Parameters
    ----------
    interface
        The sample's model: an `Interface`, or an `IndexVolume`.
    target
        (x, y, z), µm, with z on the same scale as the model's.
    optics
        Wavelength, NA and refractive indices.
    method
        ``"surface"`` (the default; fast), ``"wpm"`` (the accurate reference) or ``"bpm"`` (the
        paper's; the only one, and so the default, for an `IndexVolume`).

    Raises
    ------
    ValueError
        If the target lies above the interface or beside the model.

    Warns
    -----
    UserWarning
        If part of the light cone misses the model, or ``"surface"`` is out of its range.
    """
    point, method = as_point(target), choose_method(interface, method)
    return solve(interface, point, optics, method, check_target(interface, point, optics, method))
