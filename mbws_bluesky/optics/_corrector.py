"""Correctors: from a phase or a target to an instrument's command, and back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ._calibration import LEVELS, Calibration
from ._grid import Grid
from ._models.model import Model
from ._phases import PhaseAt, added, zernike_phase
from ._pupil import Pupil
from ._slm import (
    check_panel,
    phase_pattern,
    pupil_half_widths,
    pupil_pixels,
    require_same_optics,
    slm_pattern,
)
from ._spread import Spreader
from ._values import Optics
from ._wavefront import Wavefront

#: From a phase on the cells of a `Grid` to a command.
CommandMaker = Callable[[NDArray], NDArray]


class Corrector(ABC):
    """The arithmetic of an instrument that shapes the light, such as an SLM or a mirror.

    A command is the array that the instrument is set to. A phase is a function of arrays of kx and
    ky (rad/µm) that gives radians. A subclass defines `command` and `phase_of`, and may replace
    `flat` and `command_at`. Plans make one for each calibration, and call it from several threads.

    Parameters
    ----------
    calibration, optics
        What it works with. Both are kept as attributes.
    """

    #: The field of a run's stream ``wavefront`` that holds the commands, and its name in words.
    field, noun = "command", "command"
    _misfit = "The commands of microscope.corrector have shape {}, but microscope.slm holds {}."

    def __init__(self, calibration: Calibration, optics: Optics) -> None:
        self.calibration, self.optics = calibration, optics

    @abstractmethod
    def command(self, phase: PhaseAt) -> NDArray:
        """The command that comes closest to giving the light a phase, which may be wrapped."""

    @abstractmethod
    def phase_of(self, command: NDArray) -> PhaseAt:
        """The phase that a command gives the light."""

    def flat(self) -> NDArray:
        """The command that corrects nothing. Every command has its shape and type."""
        return self.command(added())

    def command_at(self, wavefront: Wavefront, model: Model) -> NDArray:
        """The command for a wavefront's target, with the system correction.

        A corrector that does not lie in the pupil can work from the ``model``.
        """
        return self.with_system(wavefront.phase_at)

    def with_system(self, *phases: PhaseAt) -> NDArray:
        """The command for the sum of the calibration's system correction and any ``phases``."""
        system = zernike_phase(self.optics, self.calibration.system_correction)
        return self.command(added(system, *phases))

    def for_search(self, grid: Grid, start: Wavefront | None) -> tuple[Grid, CommandMaker]:
        """The grid as it lies here, and what adds its phases to ``start`` and the system's."""
        first = start.phase_at if start else added()
        return grid, lambda cells: self.with_system(first, grid.phase_at(cells, self.optics))

    def require_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse an instrument that holds commands of another shape."""
        if (own := self.flat().shape) != shape:
            raise InputError(self._misfit.format(own, shape))

    def check(self) -> None:
        """Refuse a calibration that does not hold, before a plan corrects anything."""
        require_same_optics(self.calibration, self.optics)

    def errors(self, command: NDArray, other: NDArray) -> NDArray:
        """The differences between two commands' phases, wherever they count, rad."""
        pupil = Pupil(self.optics)
        k = pupil.kx[pupil.inside], pupil.ky[pupil.inside]
        return _wrapped(self.phase_of(command)(*k) - self.phase_of(other)(*k))


def _wrapped(phase: NDArray) -> NDArray:
    return (phase + np.pi) % (2 * np.pi) - np.pi


class SlmCorrector(Corrector):
    """A phase-only SLM that is imaged on the pupil. Its commands are patterns of grey levels."""

    field, noun = "slm_pattern", "SLM pattern"
    _misfit = "The calibration is for an SLM of shape {}, but this one has {}. Calibrate this rig."

    def command(self, phase: PhaseAt) -> NDArray[np.uint8]:
        return phase_pattern(replace(self.calibration, system_correction=()), self.optics, phase)

    def phase_of(self, command: NDArray) -> PhaseAt:
        known = self.calibration

        def phase(kx: NDArray, ky: NDArray) -> NDArray:
            at, _ = pupil_pixels(kx, ky, known.C, known.center, known.slm_shape)
            return _wrapped(known.phases(command.take(at)))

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
        check_panel(self.calibration, self.optics)

    def errors(self, command: NDArray, other: NDArray) -> NDArray:
        """At each pixel where either shows more than the blank outside the pupil."""
        blank, phases = self.calibration.levels(0.0), self.calibration.phases(np.arange(LEVELS))
        lit = (command != blank) | (other != blank)
        return _wrapped(phases[command[lit]] - phases[other[lit]])
