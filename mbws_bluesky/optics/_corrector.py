"""Correctors: from a phase or a target to an instrument's command, and back."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from numpy.typing import NDArray

from ..errors import InputError
from ._calibration import Calibration
from ._grid import Grid
from ._models.model import Model
from ._phases import PhaseAt, added, zernike_phase
from ._pupil import Pupil, wrapped_phase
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
        k = Pupil(self.optics).k_inside
        return wrapped_phase(self.phase_of(command)(*k) - self.phase_of(other)(*k))


def require_same_optics(calibration: Calibration, optics: Optics) -> None:
    """The place of each k on the SLM scales with the wavelength, as does the panel's response.

    Another objective has another pupil, and other aberrations.
    """
    if reason := calibration.mismatch(optics):
        raise InputError(f"{reason} Calibrate with this objective.")
    if calibration.wavelength and abs(calibration.wavelength / optics.wavelength - 1) > 0.002:
        raise InputError(
            f"The calibration was measured at {calibration.wavelength:g} µm, but the wavelength is "
            f"now {optics.wavelength:g} µm. Calibrate at this wavelength."
        )
