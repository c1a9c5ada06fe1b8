"""SLMs through slmsuite. Tested against its SimulatedSLM, never against hardware."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..files import read_flatness, read_lut
from ..optics import panel_levels
from ._base import InstrumentError, SlmDriver
from ._extras import between, import_extra, translated

Model = Literal["meadowlark", "santec", "hamamatsu", "holoeye", "screen", "simulated"]

_CLASSES = {
    "meadowlark": "Meadowlark",
    "santec": "Santec",
    "hamamatsu": "Hamamatsu",
    "holoeye": "Holoeye",
    "screen": "ScreenMirrored",
    "simulated": "SimulatedSLM",
}


@contextmanager
def _lut_failures() -> Iterator[list[str]]:
    """slmsuite only logs a table that the controller refused, and then shows wrong phases."""
    failures: list[str] = []

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if "Failed to load LUT" in record.getMessage():
                failures.append(record.getMessage())

    logger, listener = logging.getLogger("slmsuite"), Listener()
    logger.addHandler(listener)
    try:
        yield failures
    finally:
        logger.removeHandler(listener)


class SlmsuiteSlm(SlmDriver):
    """A panel that is sent ``lut[(±pattern + flatness) mod 256]``."""

    _panel: Any = None

    def __init__(
        self,
        *,
        model: Model,
        lut: Path | None = None,
        flatness: Path | None = None,
        controller_lut: Path | None = None,
        invert: bool = False,
        settle: float = 0.05,
        options: dict[str, Any] | None = None,
    ) -> None:
        between(0, 5, settle=settle)
        options = dict(options or {})
        if controller_lut is not None:
            if model != "meadowlark":
                raise ValueError('controller_lut is for model = "meadowlark" only; use lut.')
            if not Path(controller_lut).is_file():
                raise ValueError(f"controller_lut: there is no file {controller_lut}.")
            options["lut_path"] = str(controller_lut)
        self._lut = None if lut is None else read_lut(lut)
        self._flatness = None if flatness is None else read_flatness(flatness)
        self._model, self._invert = model, invert
        self.simulated = model == "simulated"
        try:
            self._connect(options)
            super().__init__((int(self._panel.shape[0]), int(self._panel.shape[1])))
            self._fit_tables()
        except BaseException:
            self.close()
            raise
        self._panel.settle_time_s = settle

    def _connect(self, options: dict[str, Any]) -> None:
        name = _CLASSES[self._model]
        module = import_extra(f"slmsuite.hardware.slms.{name.lower().removesuffix('slm')}", "slm")
        # The vendors' SDKs, reached through ctypes, fail with errors of any kind.
        with _lut_failures() as failures:
            try:
                self._panel = getattr(module, name)(**options)
            except TypeError as error:
                raise ValueError(f"options do not suit slmsuite's {name}: {error}") from error
            except ImportError:
                raise
            except Exception as error:
                raise InstrumentError(f"slmsuite's {name} did not open: {error}") from error
        if failures:
            raise InstrumentError(f"{failures[0]}. Check controller_lut.")

    def _fit_tables(self) -> None:
        levels = 2**self._panel.bitdepth
        if self._flatness is not None and self._flatness.shape != self.shape:
            raise ValueError(
                f"flatness has {self._flatness.shape} (rows, columns), the panel {self.shape}."
            )
        table = np.arange(256) * levels // 256 if self._lut is None else self._lut
        if table.max() >= levels:
            raise ValueError(
                f"lut goes up to {table.max()}, but the panel takes 0 to {levels - 1}. A table of "
                "drive voltages for a Meadowlark controller belongs in controller_lut."
            )
        # Integers of the panel's own type pass through slmsuite untouched; floats change sign.
        self._lut = table.astype(self._panel.display.dtype)

    def identify(self) -> str:
        rows, columns = self.shape
        return f"{self._model} SLM through slmsuite, {columns} × {rows} pixels"

    def _show(self, pattern: NDArray[np.uint8]) -> None:
        if self._panel is None:
            raise InstrumentError("The SLM was closed.")
        levels = panel_levels(-pattern if self._invert else pattern, self._lut, self._flatness)
        with translated(f"{self._model} SLM", Exception):
            self._panel.set_phase(levels, settle=True)

    def close(self) -> None:
        panel, self._panel = self._panel, None
        if panel is not None:
            with translated(f"{self._model} SLM", Exception):
                panel.close()
