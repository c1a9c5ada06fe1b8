"""Rig files: which instruments a microscope has, and how to reach them."""

import dataclasses
import difflib
import importlib
import importlib.util
import inspect
import os
import re
import typing
from collections.abc import Iterable, Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import pydantic

from ..files import read_toml
from ..optics import Optics
from ..simulation import Simulation, VirtualMicroscope
from ._base import Driver, ScannerDriver
from ._simulated import Simulated

FORMAT = 1
INSTRUMENTS = ("scanner", "pmt", "laser", "piezo", "stage", "slm", "camera", "mirror", "holder")
# Each built-in driver's module, and its class for each instrument that it serves.
_BUILT_IN = {
    "simulated": ("drivers._simulated", {key: f"Simulated{key.title()}" for key in INSTRUMENTS}),
    "epics": ("drivers._epics", {key: f"Epics{key.title()}" for key in INSTRUMENTS}),
    "ni": (
        "drivers._ni",
        {key: f"Ni{key.title()}" for key in ("scanner", "pmt", "laser", "mirror")},
    ),
    "pi": ("drivers._pi", {"piezo": "PiPiezo"}),
    "zaber": ("drivers._zaber", {"stage": "ZaberStage"}),
    "basler": ("drivers._basler", {"camera": "BaslerCamera"}),
    "slmsuite": ("drivers._slmsuite", {"slm": "SlmsuiteSlm"}),
    "manual": (
        "drivers._manual",
        {key: f"Manual{key.title()}" for key in ("stage", "mirror", "holder")},
    ),
    "motor_record": (
        "drivers._motor_record",
        {"piezo": "MotorRecord", "stage": "MotorRecordStage"},
    ),
}
_OPTIONAL = ("stage", "camera", "mirror", "holder")
_SUPPLIED = ("world", "name", "rig_channel", "rig_channels")
_FIRST_CHANNEL = "main"


@dataclasses.dataclass(frozen=True)
class _Table:
    """An instrument's table: the driver as the file names it, its class, and its arguments."""

    driver: str
    kind: type
    options: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Rig:
    """A checked rig file. Nothing is connected until `connect` is called."""

    name: str
    optics: Optics
    _simulation: Simulation = dataclasses.field(repr=False)
    _instruments: Mapping[str, _Table] = dataclasses.field(repr=False)
    #: Each detector channel's name, and its PMT's among `instruments`. The first is "pmt".
    channels: Mapping[str, str] = dataclasses.field(repr=False)

    @cached_property
    def _world(self) -> VirtualMicroscope:
        return VirtualMicroscope(self._simulation, self.optics, len(self.channels))

    @property
    def instruments(self) -> dict[str, str]:
        """Each instrument that the rig has, and its driver as the rig file names it."""
        return {name: table.driver for name, table in self._instruments.items()}

    def connect(self, instrument: str) -> Any:
        """Make one instrument's driver (or the lab's own ophyd device). Nothing moves."""
        if instrument not in self._instruments:
            raise ValueError(
                f"Rig {self.name!r} has no {instrument!r}, only {', '.join(self._instruments)}."
            )
        table = self._instruments[instrument]
        channel = next((name for name, pmt in self.channels.items() if pmt == instrument), None)
        offered = {"rig_channel": channel, "rig_channels": tuple(self.channels)}
        wanted = inspect.signature(table.kind).parameters
        options = table.options | {key: offered[key] for key in offered if key in wanted}
        if issubclass(table.kind, Simulated):
            options["world"] = self._world
        elif not issubclass(table.kind, Driver):
            options["name"] = instrument
        made = table.kind(**options)
        if isinstance(made, ScannerDriver) and made.channel_count != len(self.channels):
            made.close()
            raise ValueError(
                f"its driver reads {made.channel_count} detector channel(s), but the rig has "
                f"{len(self.channels)}: {', '.join(self.channels)}. Give the scanner one input for "
                "[pmt] and one for each [channels.NAME] table."
            )
        return made


def _refuse_unknown(table: Iterable[str], known: Iterable[str], where: str) -> None:
    known = list(known)
    for key in table:
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise ValueError(
                f"{where}unknown key {key!r}. {hint}Expected: {', '.join(known) or 'none'}."
            )


def _checked_value(value: Any, annotation: Any, folder: Path) -> Any:
    config = pydantic.ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    if isinstance(value, bool) and annotation in (int, float):
        value = str(value)  # pydantic would read true as 1
    value = pydantic.TypeAdapter(annotation, config=config).validate_python(value)
    return folder / value.expanduser() if isinstance(value, Path) else value


def _checked_options(kind: type, table: dict, section: str, folder: Path) -> dict[str, Any]:
    """A table as keyword arguments for ``kind``, checked against its signature."""
    parameters = inspect.signature(kind).parameters.values()
    named = {
        p.name: p
        for p in parameters
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name not in _SUPPLIED
    }
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        _refuse_unknown(table, named, f"[{section}] has an ")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in table:
            raise ValueError(f"[{section}] needs the key {key!r}.")
    try:
        hints = typing.get_type_hints(kind.__init__)  # type: ignore[misc]
    except NameError:  # a lab's class may annotate with names that exist only for type checkers
        hints = {}
    options = {}
    for key, value in table.items():
        try:
            options[key] = _checked_value(value, hints.get(key, Any), folder)
        except pydantic.ValidationError as error:
            raise ValueError(
                f"[{section}] {key} = {value!r}: {error.errors()[0]['msg']}."
            ) from None
    return options


@cache
def _module_from_file(path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(path.stem, path)
    if spec is None or spec.loader is None or not path.is_file():
        raise ImportError(f"there is no file {path}")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _driver_class(instrument: str, section: str, driver: Any, folder: Path) -> type:
    if isinstance(driver, str) and ":" in driver:
        place, name = driver.rsplit(":", 1)
        try:
            is_file = place.endswith(".py")
            module = (
                _module_from_file(folder / place) if is_file else importlib.import_module(place)
            )
            kind = getattr(module, name)
        except (ImportError, AttributeError) as error:
            raise ValueError(f"[{section}] driver {driver!r} cannot be loaded: {error}.") from error
        if isinstance(kind, type):
            return kind
    choices = [name for name, (_, classes) in _BUILT_IN.items() if instrument in classes]
    if driver not in choices:
        raise ValueError(
            f"[{section}] driver = {driver!r}: expected {', '.join(map(repr, choices))}, "
            "or your own class as 'module:Class' or 'file.py:Class'."
        )
    module_name, classes = _BUILT_IN[driver]
    return getattr(importlib.import_module(f"mbws_bluesky.{module_name}"), classes[instrument])


def _table(document: dict, section: str) -> dict:
    table = document.get(section.removeprefix("channels."), {})
    if not isinstance(table, dict):
        raise ValueError(f"{section} must be a table: write [{section}] on a line of its own.")
    return dict(table)


def _settings(kind: type, table: dict, section: str, folder: Path) -> Any:
    options = _checked_options(kind, table, section, folder)
    try:
        return kind(**options)
    except ValueError as error:
        raise ValueError(f"[{section}] {error}") from None


def _check_channel_name(name: object, taken: Iterable[str]) -> str:
    if not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,15}", name)):
        raise ValueError(
            f"{name!r} cannot name a channel. It becomes part of field and PV names, so use a "
            "letter and then up to 15 letters, digits or underscores."
        )
    if name.lower() in map(str.lower, taken):
        raise ValueError(f"two channels are named {name!r}. [pmt] is the first: rename one.")
    return name


def _takes_channel(kind: type) -> bool:
    """Whether `channel` in [pmt] is the driver's own argument, such as a port's number."""
    parameters = inspect.signature(kind).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return "channel" in parameters or (takes_any and issubclass(kind, Driver))


def _instruments(document: dict, folder: Path) -> tuple[dict[str, _Table], dict[str, str]]:
    instruments: dict[str, _Table] = {}
    channels: dict[str, str] = {}

    def add(name: str, instrument: str, section: str, table: dict) -> None:
        if "driver" not in table:
            raise ValueError(f'it needs a [{section}] table with a line `driver = "..."`.')
        driver = table.pop("driver")
        kind = _driver_class(instrument, section, driver, folder)
        if name == "pmt":
            first = _FIRST_CHANNEL if _takes_channel(kind) else table.pop("channel", _FIRST_CHANNEL)
            channels[_check_channel_name(first, ())] = name
        instruments[name] = _Table(driver, kind, _checked_options(kind, table, section, folder))

    for instrument in INSTRUMENTS:
        if instrument in document or instrument not in _OPTIONAL:
            add(instrument, instrument, instrument, _table(document, instrument))
        if instrument == "pmt":
            further = _table(document, "channels")
            for channel in further:
                channels[_check_channel_name(channel, channels)] = f"pmt_{channel}"
                section = f"channels.{channel}"
                add(channels[channel], "pmt", section, _table(further, section))
    return instruments, channels


def _parse(document: dict, folder: Path, default_name: str, overrides: dict) -> Rig:
    version = document.get("format")
    if version != FORMAT:
        newer = isinstance(version, int) and version > FORMAT
        raise ValueError(
            f"it has format {version}, and this release reads {FORMAT}. Upgrade mbws_bluesky."
            if newer
            else f"it must start with the line `format = {FORMAT}`."
        )
    _refuse_unknown(
        document, ("format", "name", "optics", "simulation", *INSTRUMENTS, "channels"), "it has an "
    )
    instruments, channels = _instruments(document, folder)
    return Rig(
        str(document.get("name", default_name)),
        _settings(Optics, _table(document, "optics"), "optics", folder),
        _settings(Simulation, _table(document, "simulation") | overrides, "simulation", folder),
        instruments,
        channels,
    )


def read_rig(path: str | os.PathLike | None = None, **simulation: Any) -> Rig:
    """Read and check a rig file, without connecting to anything.

    Parameters
    ----------
    path
        A TOML file. Default: the built-in simulated microscope.
    **simulation
        Replacements for keys of its ``[simulation]`` table, such as ``seed=3``.
    """
    if path is None:
        built_in = {"format": FORMAT} | {name: {"driver": "simulated"} for name in INSTRUMENTS}
        return _parse(built_in, Path(), "sim", simulation)
    path = Path(path)
    document = read_toml(path)
    try:
        return _parse(document, path.resolve().parent, path.stem, simulation)
    except ValueError as error:
        raise ValueError(f"Rig file {path}: {error}") from None
