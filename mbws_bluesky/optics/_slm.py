"""From a wavefront to the SLM's grey levels."""

import warnings
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ._calibration import LEVELS, Calibration
from ._compute import f32, kernel, over_rows
from ._corrector import CommandMaker, Corrector, require_same_optics
from ._grid import Grid
from ._models.model import Model
from ._phases import PhaseAt, added
from ._pupil import Pupil, phasor, wrapped_phase
from ._spread import Spreader
from ._values import Optics
from ._wavefront import Wavefront, turns_between_samples
from ._zernike import noll_orders, zernike

# The pattern runs a little past the pupil, in case that is not quite where it was measured.
OVERFILL = 1.02
# Less unmodulated light than this is not worth a piston, which can add wraps to a weak pattern.
SLIGHT = 0.02
# An aberration of this many rad rms costs a perfect focus 0.5% of its two-photon signal.
NEGLIGIBLE_ABERRATION = 0.05


@kernel
def _render(
    first: int,
    last: int,
    turns: NDArray,
    to_grid: NDArray,
    center: tuple[float, float],
    radius: float,
    table: NDArray,
    out: NDArray,
) -> None:
    """Fill the pixels whose k lies within ``radius`` grid steps of the axis."""
    middle = turns.shape[0] // 2
    dx, dy = to_grid[0, 0], to_grid[1, 0]
    for row in range(first, last):
        x0 = to_grid[0, 1] * (row - center[1]) - dx * center[0]
        y0 = to_grid[1, 1] * (row - center[1]) - dy * center[0]
        nearest = -(x0 * dx + y0 * dy) / (dx * dx + dy * dy)
        half = nearest**2 - (x0 * x0 + y0 * y0 - radius**2) / (dx * dx + dy * dy)
        if half <= 0:
            continue
        start = max(0, int(np.ceil(nearest - np.sqrt(half))))
        line = out[row, start : max(start, int(nearest + np.sqrt(half)) + 1)]
        x, y = f32(middle + x0 + start * dx), f32(middle + y0 + start * dy)
        for n in range(line.size):
            value = turns_between_samples(turns, y + f32(n) * f32(dy), x + f32(n) * f32(dx))
            line[n] = np.int32(np.rint(value * f32(LEVELS))) & (LEVELS - 1)
        if table.size:
            for n in range(line.size):
                line[n] = table[line[n]]


@lru_cache(maxsize=96)
def _mode_turns(index: int, size: int, step: float) -> NDArray:
    axis = (np.arange(size) - size // 2) * step
    return (zernike(index, axis, axis[:, None]) / (2 * np.pi)).astype(f32)


def _piston(turns: NDArray, radius: float, calibration: Calibration) -> float:
    """The turns that bring the focus in step with what the unmodulated light leaves there."""
    skip = max(len(turns) // 128, 1)
    axis = (np.arange(len(turns)) - len(turns) // 2)[::skip]
    inside = turns[::skip, ::skip][axis**2 + axis[:, None] ** 2 <= radius**2]
    own = calibration.sign * calibration.unmodulated_phase + calibration.phases(0)
    return float(own + np.angle(phasor(-2 * np.pi * inside).sum())) / (2 * np.pi)


def _pattern(
    turns: NDArray,
    k_step: float,
    calibration: Calibration,
    optics: Optics,
    reach: float = OVERFILL,
    in_step: bool = True,
) -> NDArray[np.uint8]:
    require_same_optics(calibration, optics)
    k_max, table = optics.k_max, calibration._level_table
    for index, coefficient in enumerate(calibration.system_correction, start=1):
        if coefficient:
            turns = turns + f32(coefficient) * _mode_turns(index, len(turns), k_step / k_max)
    if in_step and calibration.unmodulated > SLIGHT:
        turns = turns + f32(_piston(turns, k_max / k_step, calibration))
    to_grid = np.linalg.inv(calibration.C) / k_step
    radius = min(reach * k_max / k_step, len(turns) // 2 - 2.0)
    out = np.full(calibration.slm_shape, table[0], np.uint8)
    if calibration.sign == 1 and not calibration.response:
        table = table[:0]  # an ideal panel needs no look-up
    over_rows(_render, len(out), turns, to_grid, calibration.center, radius, table, out)
    return out


def slm_pattern(wavefront: Wavefront, calibration: Calibration) -> NDArray[np.uint8]:
    """Grey levels, ``[row, column]``, that show a wavefront plus the system correction.

    Spatial frequency k lies at pixel ``center + C k``. Phases become levels as in
    `Calibration.levels`; outside the pupil the phase is 0.
    """
    return _pattern(wavefront._turns, wavefront._k_step, calibration, wavefront.optics)


def phase_pattern(
    calibration: Calibration,
    optics: Optics,
    phase: PhaseAt | None = None,
    reach: float = OVERFILL,
) -> NDArray[np.uint8]:
    """Like `slm_pattern`, for a smooth ``phase(kx, ky)``, drawn out to ``reach`` pupil radii.

    A ``phase`` gets no piston, so that patterns that differ a little give signals that do too.
    """
    half = round(48 * reach) + 3
    k = np.arange(-half, half) * (optics.k_max / 48)
    turns = np.zeros((len(k), len(k)), f32)
    if phase is not None:
        turns += phase(k, k[:, None]) / (2 * np.pi)
    return _pattern(turns, optics.k_max / 48, calibration, optics, reach, phase is None)


def corrects_system(calibration: Calibration) -> bool:
    """Whether the system correction alone does noticeably more than a flat SLM.

    It has two parts: the Zernike terms, and the piston that suits the unmodulated light.
    """
    aberration = float(np.linalg.norm(calibration.system_correction))
    return aberration > NEGLIGIBLE_ABERRATION or calibration.unmodulated > SLIGHT


def with_opposite_sign(calibration: Calibration) -> Calibration:
    """The same levels give the opposite phase. So k and -k change places, and even modes flip."""
    correction = (
        value if noll_orders(index)[0] % 2 else -value
        for index, value in enumerate(calibration.system_correction, start=1)
    )
    return replace(
        calibration, sign=-calibration.sign, G=-calibration.G, system_correction=tuple(correction)
    )


def pupil_pixels(
    kx: NDArray, ky: NDArray, C: NDArray, center: tuple[float, float], shape: tuple[int, int]
) -> tuple[NDArray, NDArray]:
    """The flat index of the SLM pixel nearest each k, and whether k is on the panel."""
    columns = np.rint(center[0] + C[0, 0] * kx + C[0, 1] * ky).astype(int)
    rows = np.rint(center[1] + C[1, 0] * kx + C[1, 1] * ky).astype(int)
    on_panel = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    return np.ravel_multi_index((rows, columns), shape, mode="clip"), on_panel


def pupil_half_widths(calibration: Calibration, optics: Optics) -> NDArray:
    """Half the pupil's extent on the SLM, (columns, rows)."""
    return optics.k_max * np.linalg.norm(calibration.C, axis=1)


def panel_levels(
    pattern: NDArray[np.uint8], lut: NDArray | None = None, flatness: NDArray | None = None
) -> NDArray:
    """What a real panel must be sent: ``lut[(pattern + flatness) mod 256]``."""
    if flatness is not None:
        if flatness.shape != pattern.shape:
            raise InputError(
                f"The flatness map has shape {flatness.shape}, but the SLM has {pattern.shape}."
            )
        pattern = pattern + flatness.astype(np.uint8, copy=False)
    return pattern if lut is None else lut[pattern]


class SlmCorrector(Corrector):
    """A phase-only SLM that is imaged on the pupil. Its commands are patterns of grey levels."""

    field, noun = "slm_pattern", "SLM pattern"
    _misfit = (
        "The calibration is for an SLM of shape {}, but this one has {}. Calibrate this rig. "
        "If it is no SLM, set microscope.corrector."
    )

    def command(self, phase: PhaseAt) -> NDArray[np.uint8]:
        return phase_pattern(replace(self.calibration, system_correction=()), self.optics, phase)

    def phase_of(self, command: NDArray) -> PhaseAt:
        calibration = self.calibration

        def phase(kx: NDArray, ky: NDArray) -> NDArray:
            at, _ = pupil_pixels(kx, ky, calibration.C, calibration.center, calibration.slm_shape)
            return wrapped_phase(calibration.phases(command.take(at)))

        return phase

    def flat(self) -> NDArray[np.uint8]:
        return np.zeros(self.calibration.slm_shape, np.uint8)

    def command_at(self, wavefront: Wavefront, model: Model) -> NDArray[np.uint8]:
        return slm_pattern(wavefront, self.calibration)

    def with_system(self, *phases: PhaseAt) -> NDArray[np.uint8]:
        return phase_pattern(self.calibration, self.optics, added(*phases) if phases else None)

    def for_search(self, grid: Grid, start: Wavefront | None) -> tuple[Grid, CommandMaker]:
        calibration, optics = self.calibration, self.optics
        widths = pupil_half_widths(calibration, optics)
        axes = np.linalg.solve(calibration.C, np.diag(widths)) / optics.k_max
        # Phases add as an ideal panel's levels do; this one's sign and response come last.
        ideal = replace(calibration, sign=1, response=())
        levels = slm_pattern(start, ideal) if start else phase_pattern(ideal, optics)
        columns, rows = (
            (np.arange(length) - centre) / width
            for length, centre, width in zip(levels.shape[::-1], ideal.center, widths, strict=True)
        )
        table = calibration.levels(2 * np.pi * np.arange(LEVELS) / LEVELS)
        grid = replace(grid, axes=tuple(map(tuple, axes.tolist())))
        return grid, Spreader(grid, rows, columns, table, levels)

    def check(self) -> None:
        """Also warn of a pupil that the SLM cannot hold."""
        super().check()
        calibration, k = self.calibration, Pupil(self.optics, 64).k_inside
        _, on_panel = pupil_pixels(*k, calibration.C, calibration.center, calibration.slm_shape)
        if (lost := 1 - on_panel.mean()) > 0.02:
            warnings.warn(
                f"{lost:.0%} of the pupil lies off the SLM and cannot be corrected. Check the NA "
                "and the pupil's centre.",
                stacklevel=2,
            )

    def errors(self, command: NDArray, other: NDArray) -> NDArray:
        """At each pixel where either shows more than the blank outside the pupil."""
        blank, phases = self.calibration.levels(0.0), self.calibration.phases(np.arange(LEVELS))
        lit = (command != blank) | (other != blank)
        return wrapped_phase(phases[command[lit]] - phases[other[lit]])
