"""How sample, frame and SLM relate: the paper's supplement E, and a real microscope's faults."""

# ruff: noqa: RUF009 (Quantity.field makes a dataclass field, and no default that is shared)
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import map_coordinates

from ..errors import InputError
from ._field import (
    CURVATURE_TERMS,
    DISTORTION_TERMS,
    FIELD_UNIT,
    distorted,
    field_terms,
    stretch,
    undistorted,
)
from ._models.interface import Interface
from ._quantity import Quantity, finite_numbers
from ._values import Optics, centred

REFERENCE_PIXELS = 512
LEVELS = 256
_SQUARE_UNIT = f"µm per x², xy, y², in units of {FIELD_UNIT:g} µm"
_CUBIC_UNIT = f"µm per x², xy, y², x³, x²y, xy², y³, in units of {FIELD_UNIT:g} µm"
# The numbers that are kept as they are given.
_AS_GIVEN = ("wavelength", "residual_m", "residual_g")
#: The fields of `Optics`, beside the wavelength, that tell one objective from another.
_OBJECTIVE = ("numerical_aperture", "n_immersion")
# Writing 1.333 in place of 1.33 does not make it another objective.
_SAME_OBJECTIVE = 0.005


def _matrix(name: str, value: ArrayLike) -> NDArray[np.float64]:
    matrix = np.array(value, dtype=float)
    if matrix.shape != (2, 2) or not np.isfinite(matrix).all() or np.linalg.cond(matrix) > 100:
        raise InputError(f"{name} must be an invertible 2 × 2 matrix, not {value!r}.")
    return matrix


def grey_levels(phase: ArrayLike) -> NDArray[np.uint8]:
    """The levels for an ideal panel, on which level g is a phase of 2π g / 256."""
    steps = np.rint(np.multiply(phase, LEVELS / (2 * np.pi)))
    return (steps.astype(np.int64) % LEVELS).astype(np.uint8)


@dataclass(frozen=True, eq=False)
class Calibration:
    """A microscope's geometry and faults. Vectors are (x, y) or (column, row).

    Parameters
    ----------
    M
        Stage to frame on the optical axis: pixels per µm, for a 512-pixel frame at zoom 1.
    G
        Gradient to frame: pixels of that frame per (rad per SLM pixel) of the phase that `phases`
        gives. Changing ``sign`` alone would therefore change what G means.
    center
        The pupil's centre on the SLM, (column, row): where the light has k = 0.
    slm_shape
        The SLM's (rows, columns).
    wavelength
        At which G was measured, µm. Wavefronts for another are refused. None if unknown.
    residual_m, residual_g
        What the fits of M and G left unexplained, µm rms. 0 if no spare move checked the fit.
    system_correction
        Zernike coefficients added to every wavefront, rad rms, from Noll index 1 upwards.
    sign
        1 if the SLM's phase rises with the level, and -1 if it falls.
    response
        How far the phase has moved at evenly spaced levels from 0 to 255, rad. It never falls.
        Empty for 2π level / 256.
    unmodulated
        The share of the field that the SLM leaves as it was.
    unmodulated_phase
        The value of ``response`` with which that light is in step. Patterns get the piston that
        makes it add to their focus.
    beam_center
        Where a camera saw the beam's peak on the SLM. For the record only.
    distortion
        What the beam's true x (first row) and y (second row) add to those that M gives: µm per
        x², xy, y², x³, x²y, xy² and y³, with x and y in units of 250 µm. Empty for none.
    curvature
        How much deeper the focus lies than on the axis: µm per x², xy and y², likewise.
    uncertainty
        The standard error of each field that was measured, by its name and in its units. For the
        sign it is the contrast that the other sign gave, as a share of this one's.
    uid
        The run that measured it; empty if none did.
    setup
        What it was measured with, as far as that is known: "numerical_aperture", "n_immersion",
        and keys of the rig file such as "scanner_field_volts". Use with any other is refused.
    """

    M: NDArray = Quantity("M, stage to frame", (2, 2), "pixels per µm", uncertain=True).field(
        "Stage to frame: pixels per µm, for a 512-pixel frame at zoom 1."
    )
    G: NDArray = Quantity(
        "G, gradient to frame", (2, 2), "pixels per (rad per SLM pixel)", uncertain=True
    ).field("SLM gradient to frame: pixels of that frame per (rad per SLM pixel).")
    center: tuple[float, float] = Quantity("Pupil's centre", (2,), "pixels", uncertain=True).field(
        "The pupil's centre on the SLM: [column, row]."
    )
    slm_shape: tuple[int, int] = Quantity("SLM's size", (2,), "pixels").field(
        "The SLM's size: [rows, columns].", (1152, 1920)
    )
    _: KW_ONLY
    wavelength: float | None = Quantity("Wavelength", (), "µm").field(
        "At which it was measured, µm.", None
    )
    residual_m: float = Quantity("Residual of M", (), "µm rms").field(
        "What the fit of M left unexplained, µm rms; 0 if nothing checked it.", 0.0
    )
    residual_g: float = Quantity("Residual of G", (), "µm rms").field(
        "What the fit of G left unexplained, µm rms; 0 if nothing checked it.", 0.0
    )
    system_correction: tuple[float, ...] = Quantity(
        "System correction", (None,), "rad rms (Noll)", uncertain=True
    ).field("Zernike terms added to every wavefront: rad rms, from Noll 1.", ())
    sign: int = Quantity("SLM's phase", (), since=2, uncertain=True).field(
        "1 if the SLM's phase rises with the level, -1 if it falls. G is for this sign.", 1
    )
    response: tuple[float, ...] = Quantity(
        "SLM's response", (None,), "rad", since=2, uncertain=True
    ).field("How far the phase has moved, rad, at even steps from level 0 to 255.", ())
    unmodulated: float = Quantity(
        "Unmodulated light", (), "of the field", since=2, uncertain=True
    ).field("The share of the field that the SLM leaves as it was.", 0.0)
    unmodulated_phase: float = Quantity("Unmodulated light's phase", (), "rad", since=2).field(
        "The value of the response with which that light is in step, rad.", 0.0
    )
    beam_center: tuple[float, ...] = Quantity("Beam's centre", (2,), "pixels", since=2).field(
        "Where the camera saw the beam's peak on the SLM: [column, row].", ()
    )
    distortion: tuple[tuple[float, ...], ...] = Quantity(
        "Distortion", (2, DISTORTION_TERMS), _CUBIC_UNIT, since=2, uncertain=True
    ).field("µm in x and in y per x², xy, y², x³, x²y, xy², y³ (units of 250 µm).", ())
    curvature: tuple[float, ...] = Quantity(
        "Field curvature", (CURVATURE_TERMS,), _SQUARE_UNIT, since=2, uncertain=True
    ).field("µm that the focus lies deeper, per x², xy, y² (units of 250 µm).", ())
    uncertainty: Mapping[str, float] = Quantity("Standard errors", "table", since=2).field(
        "The standard error of what was measured, in its own units.", {}
    )
    uid: str = Quantity("Run", "text").field("The run that measured it; empty if none did.", "")
    setup: Mapping[str, float | str] = Quantity("Measured with", "setup", since=3).field(
        "What it was measured with. Use with any other setup is refused.", {}
    )

    def __post_init__(self) -> None:
        column, row = (float(value) for value in self.center)
        rows, columns = (int(size) for size in self.slm_shape)
        if max(rows, columns) > 16384:
            raise InputError(f"slm_shape {self.slm_shape} is past the limit of 16384 a side.")
        if not (0 <= column < columns and 0 <= row < rows):
            raise InputError(
                f"center (column {column:g}, row {row:g}) lies outside an SLM of "
                f"{columns} columns and {rows} rows."
            )
        if self.wavelength is not None:
            Optics(self.wavelength)  # refuses nanometres
        if self.sign not in (1, -1):
            raise InputError(f"sign must be 1 or -1, not {self.sign!r}.")
        if not 0 <= self.unmodulated < 1:
            raise InputError(f"unmodulated is a share from 0 to 1, not {self.unmodulated!r}.")
        uncertain = [name for name, quantity in QUANTITIES.items() if quantity.uncertain]
        for name, error in self.uncertainty.items():
            if name not in uncertain or not 0 <= error < np.inf:
                raise InputError(
                    f"uncertainty takes a number of 0 or more for any of {', '.join(uncertain)}, "
                    f"not {name} = {error!r}."
                )
        for name, stated in self.setup.items():
            if name in _OBJECTIVE and (isinstance(stated, str) or not 0 < stated < 5):
                raise InputError(f"setup needs a number from 0 to 5 for {name}, not {stated!r}.")
            if name not in _OBJECTIVE and not ("_" in name and isinstance(stated, str)):
                raise InputError(
                    f"setup takes numbers for {' and '.join(_OBJECTIVE)}, and text for keys of the "
                    f'rig file such as "scanner_field_volts", not {name} = {stated!r}.'
                )
        checked = {
            "setup": dict(self.setup),
            "M": _matrix("M", self.M),
            "G": _matrix("G", self.G),
            "center": (column, row),
            "slm_shape": (rows, columns),
            "sign": int(self.sign),
            "uncertainty": {name: float(error) for name, error in self.uncertainty.items()},
        }
        for name, quantity in QUANTITIES.items():
            if isinstance(quantity.shape, tuple) and name not in (*checked, *_AS_GIVEN):
                checked[name] = finite_numbers(name, getattr(self, name), quantity.shape)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        response = self.response
        if response and not (1 < response[-1] - response[0] < 100 and np.diff(response).min() >= 0):
            raise InputError(
                "response must rise with the level, by some radians in all. For a phase that "
                "falls, give its size and sign = -1."
            )

    def __repr__(self) -> str:
        field_width = self.zoom_for(1.0)
        span = np.ptp(self.response) / np.pi if self.response else 2
        radii = FIELD_UNIT * np.array([[1, 0, -1, 0], [0, 1, 0, -1]])
        excess = np.sum(distorted(self.distortion, radii) * radii) / np.sum(radii**2) - 1
        return (
            f"<Calibration{self.uid and ' ' + self.uid[:8]}: field {field_width:.0f} µm; pupil at "
            f"column {self.center[0]:.1f}, row {self.center[1]:.1f}; phase "
            f"{'rises' if self.sign > 0 else 'falls'} by {span:.2f}π; at {FIELD_UNIT:g} µm, "
            f"distortion {excess:.1%} and curvature {self.focal_surface(radii).mean():.1f} µm; "
            f"aberration {np.linalg.norm(self.system_correction):.2f} rad rms>"
        )

    def residuals_text(self) -> str:
        """The residuals of M and G in words. One that no spare move tested is not given as 0."""
        return "; ".join(
            f"{name} {residual:.2g} µm rms" if residual else f"nothing checked {name}"
            for name, residual in (("M", self.residual_m), ("G", self.residual_g))
        )

    def measured_with(
        self, optics: Optics, instruments: Mapping[str, str] | None = None
    ) -> "Calibration":
        """The same, with this objective and these keys of the rig file as its ``setup``."""
        objective = {name: float(getattr(optics, name)) for name in _OBJECTIVE}
        return replace(self, setup={**objective, **(instruments or {})})

    def mismatch(self, optics: Optics, instruments: Mapping[str, str] | None = None) -> str:
        """Why it does not hold for this objective and these keys of the rig file; or "" if it does.

        What only one of the two sides knows is not compared.
        """
        now = {name: getattr(optics, name) for name in _OBJECTIVE} | dict(instruments or {})
        changes = []
        for name, then in self.setup.items():
            if isinstance(then, str):
                changed = now.get(name, then) != then
            else:
                changed = abs(float(now[name]) / then - 1) > _SAME_OBJECTIVE
            if changed:
                changes.append(f"{name} was {then} and is now {now[name]}")
        listed = "; ".join(changes)
        return f"The calibration was measured with another setup: {listed}." if changes else ""

    @property
    def C(self) -> NDArray:
        """Spatial frequency to SLM: pixels from the pupil's centre per rad/µm.

        A gradient g moves the image by M Cᵀ g = G g, so C = (M⁻¹ G)ᵀ.
        """
        return np.linalg.solve(self.M, self.G).T

    def phases(self, levels: ArrayLike) -> NDArray:
        """The phase that each grey level gives the light, rad.

        Zero lies in the middle of a measured response, so that weak patterns need no wrap.
        """
        if not self.response:
            return self.sign * (2 * np.pi / LEVELS) * np.asarray(levels)
        knots = np.linspace(0, LEVELS - 1, len(self.response))
        middle = (self.response[0] + self.response[-1]) / 2
        return self.sign * (np.interp(np.asarray(levels), knots, self.response) - middle)

    @cached_property
    def _level_table(self) -> NDArray[np.uint8]:
        """This panel's level in place of each level of an ideal one."""
        wanted = np.arange(LEVELS, dtype=np.uint8).view(np.int8) * (2 * np.pi / LEVELS)
        if not self.response:
            return grey_levels(self.sign * wanted)
        # Not the nearest round the circle: a span past 2π has two levels for some phases, and
        # going to and fro between them would add wraps, each of which loses light.
        misses = np.abs(wanted[:, None] - self.phases(np.arange(LEVELS)))
        return misses.argmin(axis=1).astype(np.uint8)

    def levels(self, phase: ArrayLike) -> NDArray[np.uint8]:
        """The grey levels that come closest to giving the light these phases, rad."""
        return self._level_table.take(grey_levels(phase))

    def frame_matrix(self, zoom: float, pixels: int, at: ArrayLike = (0.0, 0.0)) -> NDArray:
        """M for a frame of this zoom and size, pixels per µm, about the (x, y) µm ``at``."""
        matrix = self.M * zoom * pixels / REFERENCE_PIXELS
        if not (self.distortion and np.any(at)):
            return matrix
        return matrix @ np.linalg.inv(stretch(self.distortion, self.linear_position(at)))

    def zoom_for(self, width: float) -> float:
        """The zoom at which a frame covers ``width`` × ``width`` µm² of the sample."""
        return float(REFERENCE_PIXELS / np.sqrt(abs(np.linalg.det(self.M))) / width)

    def linear_position(self, position: ArrayLike) -> NDArray:
        """Where a frame that is read with M alone shows the true (x, y) µm, ``[2, ...]``."""
        linear = undistorted(self.distortion, position)
        if self.distortion and np.isnan(linear).any():
            raise InputError(f"(x, y) = {position!s} µm lies outside the galvos' field.")
        return linear

    def offset_for(self, x: float, y: float) -> tuple[float, float]:
        """The scanner offset, in zoom-1 fields, that centres the frame on (x, y) µm."""
        offset = self.M @ self.linear_position((x, y)) / REFERENCE_PIXELS
        return float(offset[0]), float(offset[1])

    def position_of(self, offset_x: float, offset_y: float) -> tuple[float, float]:
        """The (x, y) µm on which a scanner offset centres the frame."""
        linear = np.linalg.solve(self.M, (offset_x, offset_y)) * REFERENCE_PIXELS
        x, y = distorted(self.distortion, linear)
        return float(x), float(y)

    def focus_offset(self, x: float, y: float) -> float:
        """How much deeper the focus lies at (x, y) than on the axis, µm.

        The piezo must be that much short of a wavefront's ``nominal_z``.
        """
        return float(self.focal_surface((x, y)))

    def focal_surface(self, points: ArrayLike) -> NDArray:
        """`focus_offset` for many points, ``[2, ...]``."""
        coefficients = self.curvature or np.zeros(CURVATURE_TERMS)
        return np.tensordot(coefficients, field_terms(points, CURVATURE_TERMS), 1)

    def true_interface(self, seen: Interface) -> Interface:
        """An interface from frames that were read with M alone, freed of the field's faults."""
        if not (self.distortion or self.curvature):
            return seen
        z, valid, pitch, origin = seen.z, seen.valid, seen.pitch, np.array(seen.origin)

        def grid(shape: tuple[int, ...], middle: NDArray) -> NDArray:
            axes = centred(shape[1], pitch) + middle[0], centred(shape[0], pitch) + middle[1]
            return np.array(np.meshgrid(*axes))

        points = grid(z.shape, origin)
        if self.distortion:
            reached = distorted(self.distortion, points).reshape(2, -1)
            low, high = reached.min(axis=1), reached.max(axis=1)
            columns, rows = np.maximum(np.rint((high - low) / pitch).astype(int) + 1, 2)
            points = grid((rows, columns), (low + high) / 2)
            linear = undistorted(self.distortion, points) - origin[:, None, None]
            index = linear[::-1] / pitch + (np.array(z.shape)[:, None, None] - 1) / 2
            index = np.nan_to_num(index, nan=-1.0)
            z = map_coordinates(z, index, order=3, mode="nearest")
            valid = map_coordinates(valid, index, order=0, mode="grid-constant")
            origin = (low + high) / 2
        return replace(seen, z=z + self.focal_surface(points), valid=valid, origin=tuple(origin))

    def to_dict(self) -> dict[str, object]:
        """What was measured, as plain lists and numbers; ``Calibration(**d)`` goes back.

        The ``setup`` is left out. A plan finds it again in the run that ``uid`` names.
        """
        return {
            name: np.asarray(getattr(self, name)).tolist()
            for name, quantity in QUANTITIES.items()
            if quantity.since == 1 or (name != "setup" and getattr(self, name) != quantity.default)
        }


#: Each field's description, in the order of the file: by format, and with the tables last.
QUANTITIES: dict[str, Quantity] = dict(
    sorted(
        ((field.name, field.metadata["quantity"]) for field in fields(Calibration)),
        key=lambda item: (item[1].is_table, item[1].since),
    )
)


def measured(calibration: Calibration, **results: tuple[ArrayLike, float]) -> Calibration:
    """The same with these fields, each given as its value and its standard error."""
    values = {name: value for name, (value, _) in results.items()}
    errors = {name: error for name, (_, error) in results.items()}
    return replace(calibration, **values, uncertainty={**calibration.uncertainty, **errors})  # type: ignore[arg-type]
