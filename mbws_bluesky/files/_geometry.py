"""The voxel size: what a file states, what the caller gives, and what to say where they differ.

Readers only report statements. Every choice between them is made here, and none in silence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Pixel = tuple[float, float]  # µm along x and y

_SAME = 0.01  # sizes that differ by less are one size, rounded
_JITTER = 0.2  # of a step, in positions that a stage read back
_PLAUSIBLE = (1e-3, 100.0)  # µm per pixel
_POSSIBLE = (1e-3, 1e4)  # µm; a size beyond these was given in another unit


@dataclass(frozen=True)
class Statement:
    """What one part of a file says of its voxels, in µm."""

    source: str  # as in "states ... in its OME description"
    pixel: Pixel | None = None
    z_step: float | None = None  # negative only if it says that z falls
    z: NDArray | None = None  # one for each slice
    z_has_unit: bool = True
    fills_in_ones: bool = False  # its writers put 1 where they know no size

    @property
    def is_placeholder(self) -> bool:
        step = self.z_step or (1 if self.z is None else 0)
        return self.fills_in_ones and np.allclose([*(self.pixel or [0]), step], 1, 0, 1e-9)


@dataclass(frozen=True)
class Given:
    """The caller's word on the voxels; `read_stack` explains each."""

    pitch: float | None = None
    z_step: float | None = None
    field: float | None = None
    reverse_z: bool = False

    def __post_init__(self) -> None:
        for name, size in (("pitch", self.pitch), ("field", self.field)):
            if size is not None and not 0 < size < math.inf:
                raise InputError(f"{name} must be a positive number of µm, not {size}.")
        if self.pitch and self.field:
            raise InputError("pitch and field both set the pixel size. Give one of them.")
        if self.z_step is not None and not 0 < abs(self.z_step) < math.inf:
            raise InputError(
                f"z_step must be a finite number of µm other than 0, not {self.z_step}."
            )
        for name, size in (("pitch", self.pitch), ("z_step", self.z_step)):
            if size is not None and not _POSSIBLE[0] <= abs(size) <= _POSSIBLE[1]:
                raise InputError(f"{name} is {size:g}, unlike any microscope's. Give it in µm.")


def pixel_of(x: float | None, y: float | None) -> Pixel | None:
    """A pixel's size, if both sides are known."""
    return (float(x), float(y)) if x and y else None


def _sound(statement: Statement, depth: int) -> Statement:
    """Without the sizes that say nothing: zeros, NaN, and a stage that stood still."""
    pixel, step, z = statement.pixel, statement.z_step, statement.z
    return replace(
        statement,
        pixel=pixel if pixel and all(0 < size < math.inf for size in pixel) else None,
        z_step=step if step and math.isfinite(step) else None,
        z=z if z is not None and len(z) == depth and 0 < np.ptp(z) < math.inf else None,
    )


def _same(a: Pixel | float, b: Pixel | float) -> bool:
    return np.allclose(a, b, rtol=_SAME, atol=0)


def _sides(pixel: Pixel) -> str:
    return "{:.4g} × {:.4g} µm".format(*pixel)


def _gaps(z: NDArray) -> NDArray:
    return np.diff(np.sort(z))


def describe_steps(z: NDArray) -> str:
    """How far apart slices lie, as ``2`` or ``1 to 4``."""
    low, high = _gaps(z).min(), _gaps(z).max()
    return f"{_gaps(z).mean():.4g}" if _same(low, high) else f"{low:.4g} to {high:.4g}"


def _steps_by(z: NDArray, step: float) -> bool:
    """Whether positions bear a step out, both one by one and over the whole stack."""
    errors = _gaps(z) / abs(step) - 1
    return abs(errors).max() <= _JITTER and abs(errors.sum()) <= _SAME * len(errors) + _JITTER / 2


def _has_step(z: NDArray, step: float) -> bool:
    """Whether positions have this step anywhere or on average, so that their unit must be right."""
    gaps = _gaps(z)
    return bool((abs(np.append(gaps, gaps.mean()) / abs(step) - 1) <= _JITTER).any())


def _is_noise(z: NDArray, step: float | None) -> bool:
    """Whether positions are those of a stage that stood by while another drive made the stack."""
    wanders = len(set(np.sign(np.diff(z)))) > 1
    return not _gaps(z).all() or bool(wanders and step and not _has_step(z, step))


def _ranks(z: NDArray) -> NDArray:
    return np.argsort(np.argsort(z)).astype(float)


class Voxels:
    """The ``pixel`` and each slice's ``z`` to use, and the ``remarks`` that the user must hear."""

    def __init__(
        self, name: str, statements: Sequence[Statement], shape: Sequence[int], given: Given
    ) -> None:
        """``statements`` come most trusted first; ``shape`` is (slices, rows, columns)."""
        self.remarks: list[str] = []
        self._depth, self._rows, self._columns = shape
        sound = (_sound(statement, self._depth) for statement in statements)
        self._statements = sorted(sound, key=lambda statement: statement.is_placeholder)
        self._doubted: list[str] = []
        pixel, z = self._pixel(given), self._z(given)
        if pixel is None or z is None:
            lacks = [
                *([("pixel size", "pitch (µm per pixel)")] if pixel is None else []),
                *([("z step", "z_step (µm per slice)")] if z is None else []),
            ]
            sizes, options = (" and ".join(words) for words in zip(*lacks, strict=True))
            raise InputError(
                f"{name} does not state its {sizes}. Give {options}. A file's own sizes count "
                "only in pm, Å, nm, µm, mm, cm, m or inches."
            )
        if self._doubted:
            self.remarks.append(
                "states a size of 1 µm along every axis, which programs write as a placeholder "
                f"when they know none. Give {' and '.join(self._doubted)} to confirm or replace it."
            )
        self.pixel, self.z = pixel, z.min() + z.max() - z if given.reverse_z else z

    def _pixel(self, given: Given) -> Pixel | None:
        stated = [(s, s.pixel) for s in self._statements if s.pixel]
        if not stated:
            return self._given_pixel(given, None)
        first, pixel = stated[0]
        if chosen := self._given_pixel(given, pixel):
            if not (_same(chosen, pixel) or first.is_placeholder):
                self.remarks.append(
                    f"states pixels of {_sides(pixel)} in {first.source}, but the scale that was "
                    f"given makes them {_sides(chosen)}, which was used."
                )
            return chosen
        for other, size in stated[1:]:
            if not _same(size, pixel):
                self.remarks.append(
                    f"states pixels of {_sides(pixel)} in {first.source}, but {_sides(size)} in "
                    f"{other.source}. The first was used; give pitch if that is wrong."
                )
        if first.is_placeholder:
            self._doubted.append("pitch")
        if not _PLAUSIBLE[0] <= min(pixel) <= max(pixel) <= _PLAUSIBLE[1]:
            self.remarks.append(
                f"states pixels of {_sides(pixel)}, unlike any microscope's. Give pitch."
            )
        return pixel

    def _given_pixel(self, given: Given, stated: Pixel | None) -> Pixel | None:
        """An option sets the scale; the pixels keep the shape that the file gives them."""
        aspect = stated[1] / stated[0] if stated else 1.0
        if abs(aspect - 1) < 1e-3:  # square, but for a header's rounding
            aspect = 1.0
        if given.field is None:
            return pixel_of(given.pitch, given.pitch and given.pitch * aspect)
        if stated is None and self._rows != self._columns:
            aspect = self._columns / self._rows
            self.remarks.append(
                f"has frames of {self._columns} × {self._rows} pixels and does not state the "
                "pixels' shape, so the frames were taken to cover a square field. If the pixels "
                "are square, give pitch instead."
            )
        width = given.field / max(self._columns, self._rows * aspect)
        return width, width * aspect

    def _z(self, given: Given) -> NDArray | None:
        steps = [(s, s.z_step) for s in self._statements if s.z_step]
        lists = [(s, s.z) for s in self._statements if s.z is not None]
        conflicts = [
            f"states a z step of {abs(steps[0][1]):.4g} µm in {steps[0][0].source}, but "
            f"{abs(step):.4g} µm in {other.source}. Give z_step if the first is wrong."
            for other, step in steps[1:]
            if not _same(abs(step), abs(steps[0][1]))
        ]
        step = steps[0][1] if steps else None
        if lists and _is_noise(lists[0][1], step):
            conflicts.append("lists z positions that repeat or wander, so they were not used.")
            lists = []
        # Which way the frames run, if the file says.
        falling = any(size < 0 for _, size in steps)
        order = _ranks(lists[0][1]) if lists else np.arange(self._depth)[:: -1 if falling else 1]
        ladder = order * abs(step) if step else None
        z = _positions(*lists[0], step, conflicts) if lists else ladder
        doubted = bool(steps) and steps[0][0].is_placeholder and not lists
        if given.z_step is None:
            self.remarks += conflicts
            self._doubted += ["z_step"] * doubted
            return z
        size = abs(given.z_step)
        if not (z is None or doubted or (_steps_by(z, size) and _same(_gaps(z).mean(), size))):
            self.remarks.append(
                f"states slices {describe_steps(z)} µm apart, but z_step is {size:.4g} µm, "
                "which was used."
            )
        order = self._directed(order, given.z_step, stated=bool(lists) or falling)
        return order * size + (0.0 if z is None else z.min())

    def _directed(self, order: NDArray, z_step: float, stated: bool) -> NDArray:
        """A negative step says that the frames run towards the objective; a positive, nothing."""
        if order[-1] < order[0]:
            if z_step > 0:
                self.remarks.append(
                    "states that z falls from frame to frame. That direction was kept, though "
                    "z_step is positive; reverse_z turns it round."
                )
            return order
        if z_step < 0 and stated:
            self.remarks.append(
                "states that z rises from frame to frame, but z_step is negative, so the stack "
                "was turned round."
            )
        return order if z_step > 0 else order.max() - order


def _positions(
    listed: Statement, z: NDArray, step: float | None, conflicts: list[str]
) -> NDArray | None:
    """Each slice's z, from a list of positions and the step that the file states beside it."""
    if step is None:
        return z if listed.z_has_unit else None
    if _steps_by(z, step):
        if step < 0 < z[-1] - z[0]:
            conflicts.append(
                "states a negative z step, but positions that rise. The positions were used; "
                "reverse_z turns them round."
            )
        return z
    # Programs mistake metres or millimetres for micrometres, but not by other factors.
    mistaken = 1000.0 ** round(math.log(abs(step) / np.median(_gaps(z)), 1000))
    if _has_step(z, step) or (listed.z_has_unit and mistaken == 1):
        used, verdict = z, "The positions were used"
    elif _has_step(z * mistaken, step):
        used, verdict = (z - z.min()) * mistaken, "The positions were rescaled to the step"
    else:
        used, verdict = _ranks(z) * abs(step), "The step was used"
    unit = " µm" if listed.z_has_unit else " (in no unit)"
    conflicts.append(
        f"states a z step of {abs(step):.4g} µm, but positions {describe_steps(z)}{unit} apart in "
        f"{listed.source}. The two disagree. {verdict}; give z_step if that is wrong."
    )
    return used
