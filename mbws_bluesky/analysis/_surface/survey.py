"""From a survey stack to a model of the sample."""

import math
import warnings
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...errors import InputError
from ...optics import (
    Calibration,
    Interface,
    Layers,
    Model,
    Optics,
    Shells,
    axes_of,
    centred,
    focal_shift_ratio,
)
from .._stack import Stack
from .apparent import apparent
from .interface import Dye, check_dye, reconstruct_interface, reconstruct_layer
from .shapes import Plane, Round, fit_plane, fit_round
from .smoothing import slope_of

Shape = Literal["surface", "plane", "window", "layer", "tube", "sphere"]

WINDOW, GLASS = 170.0, 1.52
#: The residuals, in µm rms, past which a shape gets a warning, and is refused.
POOR_FIT, NO_FIT = 0.6, 3.0
_MOST_POINTS = 3000
# A plane goes on beyond the survey, as a deep target's light cone does.
_PLANE_PIXELS, _PLANE_PITCH = 257, 8.0


@dataclass(frozen=True, eq=False)
class SurveyFit:
    """What `fit_survey` found.

    Attributes
    ----------
    model
        The sample, with every face in its true place.
    faces
        The faces as the stack shows them, top first.
    summary
        The model's figures, as a sentence.
    misfit
        ``[point, (x, y, µm)]``: how far the face lies under the fitted shape. Empty for a map.
    """

    model: Model
    faces: tuple[Interface, ...] = field(repr=False)
    summary: str
    misfit: NDArray = field(default_factory=lambda: np.empty((0, 3)), repr=False)

    @property
    def residual(self) -> float:
        """The rms distance of the face from the fitted shape, µm; 0 for a map."""
        return math.sqrt(np.sum(self.misfit[:, 2] ** 2) / max(len(self.misfit), 1))


@dataclass(frozen=True)
class Preparation:
    """What is known of a sample before its survey: `fit_survey`'s options, checked."""

    dye: Dye = "above"
    shape: Shape = "surface"
    wall: float | None = None
    n_wall: float | None = None

    def __post_init__(self) -> None:
        check_dye(self.dye)
        if self.shape not in get_args(Shape):
            raise InputError(f"shape must be one of {get_args(Shape)}, not {self.shape!r}.")
        for name, least, most in (("wall", 0, 5000), ("n_wall", 0.99, 3)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and least < float(value) < most):
                raise InputError(f"{name} must lie between {least} and {most}, not {value!r}.")
        if self.wall and self.shape not in ("window", "tube", "sphere"):
            raise InputError(
                f"wall is the thickness of a window, or of a tube's or a sphere's wall, but shape "
                f"is {self.shape!r}."
            )
        if self.shape == "layer" and not self.n_wall:
            raise InputError("Give the layer's refractive index as n_wall: bone has about 1.55.")
        if self.n_wall and not self.wall and self.shape not in ("window", "layer"):
            raise InputError(
                "n_wall is the index of a window, a layer or a wall. Give the shape, and for a "
                "tube or a sphere the wall's thickness."
            )

    def fit(
        self, stack: Stack, optics: Optics | None = None, calibration: Calibration | None = None
    ) -> SurveyFit:
        def straightened(face: Interface) -> Interface:
            return calibration.true_interface(face) if calibration else face

        index, optics = self.n_wall or GLASS, optics or Optics()
        if self.shape == "layer":
            top, lower = map(straightened, reconstruct_layer(stack, self.dye))
            return _layer(top, lower, index, optics)
        seen = straightened(reconstruct_interface(stack, dye=self.dye))
        if self.shape == "surface":
            rough = seen.z[seen.valid].std()
            return SurveyFit(seen, (seen,), f"mean z {seen.mean_z:.2f} µm, {rough:.2f} µm rms.")
        # Dye in the immersion medium shows a wall's outer face; any other stain, its inner one.
        wall = self.wall or (WINDOW if self.shape == "window" else 0.0)
        through = wall if self.dye != "above" else 0.0
        points = _points(seen, 0.7 if through else math.inf)
        if self.shape in ("plane", "window"):
            model, words, miss = _flat(points, wall, through, index, optics)
        else:
            model, words, miss = _curved(points, self.shape, wall, through, index, optics)
        fit = SurveyFit(model, (seen,), "", np.column_stack([points[:, :2], miss]))
        if fit.residual > POOR_FIT:
            poor = (
                f"The face lies {fit.residual:.1f} µm rms from the {self.shape} that fits it best. "
                "Check the shape, or use shape='surface' for the map itself."
            )
            if fit.residual > NO_FIT:
                raise InputError(poor)
            warnings.warn(poor, stacklevel=3)
        return replace(fit, summary=f"{words}; residual {fit.residual:.2f} µm rms.")


def _grid(face: Interface, stride: int) -> NDArray:
    """(x, y, z) of every ``stride``-th row and column, as ``[row, column, 3]``."""
    x, y = (axis[::stride] for axis in axes_of(face))
    return np.dstack([*np.meshgrid(x, y), face.z[::stride, ::stride]])


def _points(face: Interface, steepest: float) -> NDArray:
    usable = face.valid & (slope_of(face.z, face.pitch) < steepest)
    stride = math.ceil(math.sqrt(max(usable.sum(), 1) / _MOST_POINTS))
    points = _grid(face, stride)[usable[::stride, ::stride]]
    if len(points) < 20:
        raise InputError("Too little of the face was measured to fit a shape. Survey more of it.")
    return points


def _flat(
    points: NDArray, wall: float, through: float, index: float, optics: Optics
) -> tuple[Model, str, NDArray]:
    plane = fit_plane(points)
    miss, top = plane.depths(points), plane
    if through:
        # Parallel faces move every point alike: see where one appears, and move the glass back.
        under = np.array([[0, 0, plane.z + wall * math.hypot(1, *plane[1:])]])
        x, y, z = apparent(under, plane.heights, index, optics)[0]
        top = plane._replace(z=plane.z - float(z - plane.heights(x, y)))
    side = centred(_PLANE_PIXELS, _PLANE_PITCH)
    face = Interface(top.heights(side, side[:, None]), _PLANE_PITCH)
    place = f"at z = {top.z:.2f} µm, {_tilt(top)}"
    if not wall:
        return face, f"a plane {place}", miss
    window = Layers.window(face, wall, index, side="top")
    return window, f"a window of {wall:g} µm with its top {place}", miss


def _tilt(plane: Plane) -> str:
    x, y = (math.degrees(math.atan(slope)) for slope in plane[1:])
    return f"tilted by {plane.tilt:.2f}° ({x:+.2f}° along x, {y:+.2f}° along y)"


def _curved(
    seen: NDArray, shape: Shape, wall: float, through: float, index: float, optics: Optics
) -> tuple[Model, str, NDArray]:
    points, face = seen, fit_round(seen, tube=shape == "tube")
    # The wall that displaces the points lies round the face that they are fitted with.
    for _ in range(30 if through else 0):
        outside = face._replace(radius=face.radius + wall).heights
        change = seen - apparent(points, outside, index, optics)
        points = points + change
        face = fit_round(points, tube=shape == "tube")
        if np.abs(change).mean() < 1e-3:
            break
    outer = face.radius + through
    if wall >= outer:
        raise InputError(f"The wall, {wall:g} µm, is thicker than the radius, {outer:.1f} µm.")
    radii, indices = ([outer, outer - wall], [index]) if wall else ([outer], [])
    axis = face.axis.tolist() if shape == "tube" else None
    model = Shells(face.center.tolist(), radii, indices, axis)
    return model, _round_words(face, radii), face.depths(points)


def _round_words(face: Round, radii: list[float]) -> str:
    size = " and ".join(f"{radius:.2f}" for radius in radii)
    size = f"of {'radii' if radii[1:] else 'radius'} {size} µm"
    place = "({:.2f}, {:.2f}, {:.2f})".format(*face.center)
    if not face.axis.any():
        return f"a sphere {size} about {place}"
    x, y, z = face.axis
    turn, dip = math.degrees(math.atan2(y, x)), math.degrees(math.asin(z))
    return f"a tube {size} through {place}, {turn:.2f}° from x and dipping by {dip:.2f}°"


def _layer(top: Interface, seen: Interface, index: float, optics: Optics) -> SurveyFit:
    """The top face is also a weak lens over each point of the lower, so the shift varies."""
    ratio = float(focal_shift_ratio(optics, index))
    stride = max(1, round(3 / top.pitch), max(top.z.shape) // 100)
    nodes = _grid(seen, stride)
    points = nodes.reshape(-1, 3).copy()
    above = top.z_at(*points.T[:2])
    points[:, 2] = above + (points[:, 2] - above) / ratio
    for _ in range(3):
        x, y, z = apparent(points, top.z_at, index, optics).T
        points[:, 2] += (seen.z_at(x, y) - z) / ratio
    shift = points[:, 2].reshape(nodes.shape[:2]) - nodes[..., 2] / ratio
    shift = ndimage.map_coordinates(shift, np.indices(seen.z.shape) / stride, mode="nearest")
    lower = replace(seen, z=np.maximum(seen.z / ratio + shift, top.z))
    rough = " and ".join(f"{face.z[face.valid].std():.2f}" for face in (top, lower))
    thickness = (lower.z - top.z)[lower.valid].mean()
    words = f"a layer of {thickness:.2f} µm from z = {top.mean_z:.2f} µm, its faces {rough} µm rms."
    return SurveyFit(Layers([top, lower], [index]), (top, seen), words)


def fit_survey(
    stack: Stack,
    optics: Optics | None = None,
    *,
    dye: Dye = "above",
    shape: Shape = "surface",
    wall: float | None = None,
    n_wall: float | None = None,
    calibration: Calibration | None = None,
) -> SurveyFit:
    """Fit a model of the sample to a survey stack, taken with no correction for the sample.

    Parameters
    ----------
    stack, dye
        As for `reconstruct_interface`. Dye ``"above"`` shows the outer face of a window or a wall,
        and any other stain the inner one.
    optics
        Needed to put a face that is seen through another medium in its true place.
    shape
        ``"surface"`` (any map) or ``"plane"``, which give an `Interface`; ``"window"`` or
        ``"layer"`` (both faces of, say, a skull), which give `Layers`; or ``"tube"`` or
        ``"sphere"``, which give `Shells`.
    wall
        The thickness of a window (default 170), or of a tube's or sphere's wall (default none), µm.
    n_wall
        The refractive index of that glass (default 1.52), or of the layer.
    calibration
        Removes the field's distortion and curvature, from frames that were centred on the axis.

    Raises
    ------
    InputError
        If the stack holds no face, or one that is far from this shape.
    """
    return Preparation(dye, shape, wall, n_wall).fit(stack, optics, calibration)
