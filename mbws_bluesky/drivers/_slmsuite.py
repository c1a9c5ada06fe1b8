"""SLMs through slmsuite. Tested on its own classes over stand-in libraries, never on hardware."""

import ctypes
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, on_error
from ..files import read_flatness, read_lut
from ..optics import Optics, panel_levels
from ._base import InstrumentError, SlmDriver
from ._extras import between, import_extra, translated

if TYPE_CHECKING:
    from slmsuite.hardware.slms.slm import SLM

_logger = logging.getLogger("mbws_bluesky")

Model = Literal["meadowlark", "santec", "hamamatsu", "holoeye", "screen", "simulated"]

_CLASSES = {
    "meadowlark": "Meadowlark",
    "santec": "Santec",
    "hamamatsu": "Hamamatsu",
    "holoeye": "Holoeye",
    "screen": "ScreenMirrored",
    "simulated": "SimulatedSLM",
}

#: The name under which slmsuite keeps a maker's library, as None if it did not load; and the cure.
_LIBRARIES = {
    "santec": ("slm_funcs", "Santec's SLMFunc.dll and FTD3XX.dll in the working folder"),
    "hamamatsu": ("Lcoslib", "Hamamatsu's hpkSLMdaLV.dll and hpkSLMda.dll in the working folder"),
    "holoeye": ("HEDS", "Holoeye's SLM Display SDK"),
}
_OR_A_SCREEN = 'A panel on a video output also works as model = "screen".'
#: The controllers that turn levels into phase for a wavelength that they are told.
_TUNED = ("santec", "holoeye")
#: How the failures begin that slmsuite only logs, and what to do about each.
_LOGGED = {
    "Failed to load LUT": "Check controller_lut.",
    "Santec error": "Check the controller's power and cables.",
}


class _Witness(logging.LoggerAdapter):
    """Sees what is logged whatever levels, filters and handlers the user has set."""

    def __init__(self, logger: logging.Logger) -> None:
        super().__init__(logger)
        self.failures: list[str] = []

    def log(self, level: int, msg: object, *args: object, **kwargs: object) -> None:
        self.failures += [f"{msg}. {cure}" for k, cure in _LOGGED.items() if str(msg).startswith(k)]
        self.logger.log(level, msg, *args)


@contextmanager
def _raising_logged_failures(module: ModuleType) -> Iterator[None]:
    names = vars(module)
    logger = names.get("logger", logging.getLogger(module.__name__))
    witness = names["logger"] = _Witness(logger)
    try:
        yield
    finally:
        names["logger"] = logger
    if witness.failures:
        raise InstrumentError(witness.failures[0])


def _controller_table(controller_lut: Path | None, lut_path: object) -> Path:
    """Left to itself slmsuite picks a table from the SDK's folder, often the uncalibrated one."""
    given = {Path(str(path)) for path in (controller_lut, lut_path) if path is not None}
    if len(given) != 1:
        raise InputError(
            "A Meadowlark needs one controller_lut, and no other in options.lut_path: the .lut "
            "file that was calibrated for this panel at your wavelength."
        )
    (path,) = given
    if not path.is_file():
        raise InputError(f"controller_lut: there is no file {path}.")
    return path


def _wavelength(given: object, optics: Optics | None) -> float:
    """``wav_um`` for a controller that tunes itself. slmsuite's default is 1 µm."""
    wavelength = optics.wavelength if given is None and optics else given
    if not isinstance(wavelength, int | float):
        raise InputError(f"options needs wav_um, the wavelength in µm, not {given!r}.")
    if optics and abs(wavelength - optics.wavelength) > 0.001:
        warnings.warn(
            f"The SLM is tuned for options.wav_um = {wavelength:g}, but [optics] has wavelength = "
            f"{optics.wavelength:g}. Leave wav_um out, unless this is meant.",
            stacklevel=2,
        )
    # slmsuite rounds down to whole nm, and 1000 × 1.005 is just under 1005.
    short = int(1000 * wavelength) < round(1000 * wavelength, 6) // 1
    return math.nextafter(wavelength, math.inf) if short else wavelength


def _require_library(model: Model, module: ModuleType) -> None:
    """Without it slmsuite fails later, with an error that names only some attribute."""
    if model == "meadowlark" and not hasattr(ctypes, "windll"):
        raise InstrumentError(f"A Meadowlark needs Windows and its Blink SDK. {_OR_A_SCREEN}")
    if model in _LIBRARIES and getattr(module, _LIBRARIES[model][0]) is None:
        system = "" if model == "holoeye" else "Windows, and "
        raise InstrumentError(
            f"A {model.title()} needs {system}{_LIBRARIES[model][1]}. {_OR_A_SCREEN}"
        )


def _announce_mode_switch(module: ModuleType, checking: bool) -> None:
    """slmsuite switches a Hamamatsu from DVI to USB mode and reboots it, without asking."""
    controller = module.Hamamatsu
    with translated("hamamatsu SLM", Exception):
        count, boards = controller._Open_Device()
        if not count:
            return  # slmsuite says so itself
        try:
            in_dvi_mode = controller._Mode_Check(boards[0]) == 0
        finally:
            controller._Close_Device(boards)
    if in_dvi_mode:
        notice = (
            'This Hamamatsu is in DVI mode. Connecting with model = "hamamatsu" switches it to USB '
            'mode and reboots it. To keep DVI mode, use model = "screen".'
        )
        if checking:
            raise InstrumentError(f"{notice} It was left as it is.")
        _logger.warning(notice)


class SlmsuiteSlm(SlmDriver):
    """A panel that is sent ``lut[(±pattern + flatness) mod 256]``."""

    _panel: "SLM | None" = None

    def __init__(
        self,
        *,
        model: Model,
        lut: Path | None = None,
        flatness: Path | None = None,
        controller_lut: Path | None = None,
        invert: bool = False,
        settle: float = 0.05,
        options: dict[str, object] | None = None,
        rig_optics: Optics | None = None,
        rig_checking: bool = False,
    ) -> None:
        between(0, 5, settle=settle)
        options = dict(options or {})
        self._tuning = ""
        if model == "meadowlark":
            options["lut_path"] = str(_controller_table(controller_lut, options.get("lut_path")))
            self._tuning = f", controller table {options['lut_path']}"
        elif controller_lut is not None:
            raise InputError('controller_lut is for model = "meadowlark" only; use lut.')
        if model in _TUNED:
            options["wav_um"] = _wavelength(options.get("wav_um"), rig_optics)
            self._tuning = f", tuned for {options['wav_um']:g} µm"
        table = None if lut is None else read_lut(lut)
        self._flatness = None if flatness is None else read_flatness(flatness)
        self._model, self._invert = model, invert
        self.simulated = model == "simulated"
        with on_error(self.close):
            panel = self._connect(options, rig_checking)
            super().__init__((int(panel.shape[0]), int(panel.shape[1])))
            self._fit_tables(panel, table)
            panel.settle_time_s = settle
            # slmsuite's blank is level 0 everywhere, which has neither the table nor the map.
            self.show(self.pattern())

    def _connect(self, options: dict[str, object], checking: bool) -> "SLM":
        name = _CLASSES[self._model]
        self._module = import_extra(
            f"slmsuite.hardware.slms.{name.lower().removesuffix('slm')}", "slm"
        )
        _require_library(self._model, self._module)
        if self._model == "hamamatsu":
            _announce_mode_switch(self._module, checking)
        # The vendors' SDKs, reached through ctypes, fail with errors of any kind.
        with _raising_logged_failures(self._module):
            try:
                self._panel = getattr(self._module, name)(**options)
            except TypeError as error:
                raise InputError(f"options do not suit slmsuite's {name}: {error}") from error
            except ImportError:
                raise
            except Exception as error:
                raise InstrumentError(f"slmsuite's {name} did not open: {error}") from error
        return self._panel

    def _fit_tables(self, panel: "SLM", table: NDArray | None) -> None:
        levels = 2**panel.bitdepth
        if self._flatness is not None and self._flatness.shape != self.shape:
            raise InputError(
                f"flatness has {self._flatness.shape} (rows, columns), the panel {self.shape}."
            )
        if table is None:
            # A Santec may settle on a table that spans more or less than the 2π that was asked.
            share = panel.phase_scaling if self._model == "santec" else 1
            if share > 1:
                warnings.warn(f"The SLM spans only {2 / share:.2f}π.", stacklevel=2)
            table = np.minimum(np.rint(np.arange(256) * levels * share) // 256, levels - 1)
        if table.max() >= levels:
            raise InputError(
                f"lut goes up to {table.max()}, but the panel takes 0 to {levels - 1}. A table of "
                "drive voltages for a Meadowlark controller belongs in controller_lut."
            )
        # Integers of the panel's own type pass through slmsuite untouched; floats change sign.
        self._lut = table.astype(panel.display.dtype)

    def identify(self) -> str:
        rows, columns = self.shape
        return f"{self._model} SLM through slmsuite, {columns} × {rows} pixels{self._tuning}"

    def _show(self, pattern: NDArray[np.uint8]) -> None:
        if self._panel is None:
            raise InstrumentError("The SLM was closed.")
        levels = panel_levels(-pattern if self._invert else pattern, self._lut, self._flatness)
        with translated(f"{self._model} SLM", Exception), _raising_logged_failures(self._module):
            self._panel.set_phase(levels, settle=True)

    def close(self) -> None:
        panel, self._panel = self._panel, None
        if panel is not None:
            with translated(f"{self._model} SLM", Exception):
                panel.close()
