"""From a model and a target to a wavefront."""

import warnings
from collections.abc import Sequence

from ..errors import InputError
from ._cone import Cone
from ._models.model import Model
from ._values import Optics, Point, as_point, describe
from ._wavefront import Wavefront

METHODS = ("auto", "surface", "rays", "hybrid", "wpm", "bpm")
DEFAULT_OPTICS = Optics()
TOLERATED_MISSING = 0.005


def choose_method(model: Model, method: str | None) -> str:
    """The method's name, checked. None is "auto", which `solve` settles for each target."""
    if not isinstance(model, Model):
        raise TypeError(
            "The model must be an Interface, an IndexVolume, Layers, Shells or a Model of your "
            f"own, not {type(model).__name__}."
        )
    if method not in (None, "auto", *model.methods):
        raise InputError(
            f"method {method!r} cannot solve this {type(model).__name__}: "
            f"use {' or '.join(map(repr, model.methods))}, or leave it out."
        )
    return method or "auto"


def depth_per_travel(model: Model, target: Point, optics: Optics) -> float:
    """µm that the focus moves at the target, per µm of piezo."""
    return 1 / model.cone(target, optics).travel_per_depth


def check_target(
    model: Model, target: Point, optics: Optics, method: str | None, cone: Cone | None = None
) -> Cone:
    """Refuse a target that the model cannot serve, and warn of one that it serves poorly."""
    where, cone = describe(target), cone or model.cone(target, optics)
    if cone.refusal:
        raise InputError(f"Target {where} {cone.refusal}")
    if cone.missing > TOLERATED_MISSING:
        needed = 2 * (cone.radius + max(abs(target[0]), abs(target[1])))
        warnings.warn(
            f"{cone.missing:.1%} of the light cone of target {where} crosses the surface outside "
            "the surveyed area, or where the fit failed, and is not corrected. The cone needs a "
            f"valid survey {needed:.0f} µm wide.",
            stacklevel=3,
        )
    if objection := model.objection(target, optics, method or "auto", cone):
        warnings.warn(
            f"The sample over target {where} {objection} Leave the method out, or use 'wpm'.",
            stacklevel=3,
        )
    return cone


def require_coverage(model: Model, target: Point, optics: Optics) -> Cone:
    """The target's cone, unless most of it misses the model: no light is spent on that."""
    cone = model.cone(target, optics)
    if cone.missing > 0.5:
        raise InputError(
            f"{cone.missing:.0%} of the light cone of target {describe(target)} misses the survey: "
            f"the cone is {2 * cone.radius:.0f} µm wide at the surface. Check that all lengths "
            "are in µm, or survey a wider area."
        )
    return cone


def solve(
    model: Model, target: Point, optics: Optics, method: str | None, cone: Cone | None = None
) -> Wavefront:
    """``compute_wavefront`` without its checks."""
    return model.wavefront(target, optics, method or "auto", cone or model.cone(target, optics))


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
        The sample's model: an `Interface`, `Layers`, `Shells`, an `IndexVolume` or any `Model`.
    target
        (x, y, z), µm, with z on the same scale as the model's.
    optics
        Wavelength, NA and refractive indices.
    method
        By default the fastest solver that is accurate for this model and target; the result's
        ``method`` says which. Or one of ``model.methods``: ``"surface"``, ``"rays"``, ``"hybrid"``,
        ``"wpm"`` (the reference) or ``"bpm"`` (the paper's).

    Raises
    ------
    InputError
        If the target lies above the interface or beside the model.

    Warns
    -----
    UserWarning
        If part of the light cone misses the model, or a named method is out of its range.
    """
    point, method = as_point(target), choose_method(interface, method)
    return solve(interface, point, optics, method, check_target(interface, point, optics, method))
