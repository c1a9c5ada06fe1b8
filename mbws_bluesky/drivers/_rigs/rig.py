"""Rig files: which instruments a microscope has, and how to reach them."""

import dataclasses
import os
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import cast

from ..._console import warn
from ...errors import InputError
from ...files import read_toml
from ...optics import Optics
from ...simulation import Simulation, VirtualMicroscope, sample_class
from .._base import Driver, Limits, ScannerDriver, StageDriver
from .._extras import refuse_shared
from .._simulated import Simulated
from .instruments import FURTHER_PMT, INSTRUMENTS, ROLES, kind_of
from .options import (
    Table,
    checked_options,
    checked_value,
    refuse_unknown,
    settings,
    table_of,
    takes,
    takes_any,
)
from .registry import Registry
from .setup import setup_of

FORMAT = 1
_FIRST_CHANNEL = "main"


@dataclasses.dataclass(frozen=True)
class _Entry:
    """An instrument's driver as the file names it, its class, and its arguments."""

    driver: str
    kind: type
    options: Table
    #: The table's limits that the class has no argument for. They are applied once it is made.
    limits: Mapping[str, Limits] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Rig:
    """A checked rig file. Nothing is connected until `connect` is called."""

    name: str
    optics: Optics
    _simulation: Simulation = dataclasses.field(repr=False)
    _instruments: Mapping[str, _Entry] = dataclasses.field(repr=False)
    #: Each detector channel's name, and its PMT's among `instruments`. The first is "pmt".
    channels: Mapping[str, str] = dataclasses.field(
        default_factory=lambda: {_FIRST_CHANNEL: "pmt"}, repr=False
    )
    #: The instruments that were handed to `read_rig`. They stay their owner's to close.
    given: Mapping[str, object] = dataclasses.field(default_factory=dict, repr=False)
    #: True for ``mbws check``, which must leave each instrument as it finds it.
    _checking: bool = dataclasses.field(default=False, repr=False)

    @cached_property
    def _world(self) -> VirtualMicroscope:
        mirror = "mirror" in self._instruments
        return VirtualMicroscope(self._simulation, self.optics, len(self.channels), mirror)

    @property
    def instruments(self) -> dict[str, str]:
        """Each instrument that the rig has, and its driver as the rig file names it."""
        return {name: entry.driver for name, entry in self._instruments.items()}

    @property
    def setup(self) -> dict[str, str]:
        """The keys on which a calibration depends, such as "scanner_field_volts"."""
        return {
            key: value
            for name, entry in self._instruments.items()
            if name not in self.given
            for key, value in setup_of(name, entry.kind, entry.options).items()
        }

    def connect(self, instrument: str) -> object:
        """Make one instrument's driver (or the lab's own device). Nothing moves."""
        if instrument not in self._instruments:
            raise InputError(
                f"Rig {self.name!r} has no {instrument!r}, only {', '.join(self._instruments)}."
            )
        made = self.given[instrument] if instrument in self.given else self._make(instrument)
        if isinstance(made, ScannerDriver) and made.channel_count != len(self.channels):
            if instrument not in self.given:
                made.close()
            raise InputError(
                f"its driver reads {made.channel_count} detector channel(s), but the rig has "
                f"{len(self.channels)}: {', '.join(self.channels)}. Give the scanner one input for "
                "[pmt] and one for each [channels.NAME] table."
            )
        return made

    def _make(self, instrument: str) -> object:
        entry = self._instruments[instrument]
        channel = next((name for name, pmt in self.channels.items() if pmt == instrument), None)
        offered: Table = {
            "rig_channel": channel,
            "rig_channels": tuple(self.channels),
            "rig_optics": self.optics,
            "rig_checking": self._checking,
        }
        supplied = {key: value for key, value in offered.items() if takes(entry.kind, key)}
        if issubclass(entry.kind, Simulated):
            supplied["world"] = self._world
        elif not issubclass(entry.kind, Driver) and (
            takes(entry.kind, "name") or takes_any(entry.kind)
        ):
            supplied["name"] = instrument
        made = entry.kind(**entry.options | supplied)
        try:
            _narrow(made, entry.limits, entry.options)
        except BaseException:
            made.close()
            raise
        return made


def _narrow(driver: Driver, wanted: Mapping[str, Limits], own_keys: Mapping[str, object]) -> None:
    """Apply the limits that the driver's constructor does not take. It was given ``own_keys``.

    A stage's ``limits`` serve each axis that has no key of its own.
    """
    if not isinstance(driver, StageDriver):
        for key, limits in wanted.items():
            driver._narrow_limits(key, key, limits)
        return
    for axis, key in ((driver.x, "x_limits"), (driver.y, "y_limits")):
        if key in wanted:
            axis._narrow_limits("limits", key, wanted[key])
        elif "limits" in wanted and key not in own_keys:
            axis._narrow_limits("limits", "limits", wanted["limits"])


def _channel_name(name: object, taken: Iterable[str] = ()) -> str:
    if not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,15}", name)):
        raise InputError(
            f"{name!r} cannot name a channel. It becomes part of field and PV names, so use a "
            "letter and then up to 15 letters, digits or underscores."
        )
    if name.lower() in map(str.lower, taken):
        raise InputError(f"two channels are named {name!r}. [pmt] is the first: rename one.")
    return name


def without_camera(rig: Rig) -> Rig:
    kept = {name: it for name, it in rig._instruments.items() if name not in ("camera", "mirror")}
    return dataclasses.replace(rig, _instruments=kept)


class _Reader:
    """Gathers a rig's instruments and channels from its tables, and from those that are given."""

    def __init__(self, document: Table, folder: Path, given: Mapping[str, object]) -> None:
        self._folder, self._given, self._registry = folder, given, Registry(folder)
        self.entries: dict[str, _Entry] = {}
        self.channels: dict[str, str] = {}
        self._wiring: list[tuple[str, str]] = []
        for instrument, role in ROLES.items():
            if instrument in document or instrument in given or not role.optional:
                self._add(instrument, instrument, table_of(document, instrument))
            if instrument == "pmt":
                self._add_channels(table_of(document, "channels"))
        refuse_unknown(given, [*INSTRUMENTS, *self.channels.values()], "`instruments` has an ")
        refuse_shared(self._wiring)

    def _add_channels(self, tables: Table) -> None:
        given = (name.removeprefix(FURTHER_PMT) for name in self._given if kind_of(name) != name)
        for channel in dict.fromkeys([*tables, *given]):
            section = f"channels.{channel}"
            self.channels[_channel_name(channel, self.channels)] = FURTHER_PMT + channel
            self._add(FURTHER_PMT + channel, section, table_of(tables, channel, section))

    def _add(self, name: str, section: str, table: Table) -> None:
        limit_keys = ROLES[kind_of(name)].limit_keys
        if name in self._given:
            if unused := [key for key in limit_keys if key in table]:
                warn(
                    f"[{section}] {unused[0]} has no effect, because `instruments` has a device in "
                    "this table's place. Set the limits on that device."
                )
            self.entries[name] = _Entry(_classes_of(self._given[name]), type(self._given[name]), {})
            if name == "pmt":
                self.channels[_channel_name(table.get("channel", _FIRST_CHANNEL))] = name
            return
        if "driver" not in table:
            raise InputError(f'it needs a [{section}] table with a line `driver = "..."`.')
        driver = table.pop("driver")
        try:
            kind = self._registry.find(kind_of(name), driver)
        except ValueError as error:
            raise InputError(f"[{section}] {error}") from error.__cause__
        if name == "pmt":
            # A lab's driver may have an argument `channel` of its own, such as a port's number.
            its_own = takes(kind, "channel") or (takes_any(kind) and issubclass(kind, Driver))
            first = _FIRST_CHANNEL if its_own else table.pop("channel", _FIRST_CHANNEL)
            self.channels[_channel_name(first)] = name
        # A lab's ophyd device states its limits itself, so only a driver gets these keys for free.
        free_keys = [key for key in limit_keys if issubclass(kind, Driver) and not takes(kind, key)]
        options = checked_options(kind, table, section, self._folder, free_keys)
        limits = {
            key: cast(Limits, checked_value(section, key, table[key], Limits))
            for key in free_keys
            if key in table
        }
        self.entries[name] = _Entry(str(driver), kind, options, limits)
        if issubclass(kind, Driver):
            try:
                self._wiring += [(f"[{section}] {k}", at) for k, at in kind._connectors(options)]
            except ValueError as error:
                raise InputError(f"[{section}] {error}") from None


def _classes_of(given: object) -> str:
    kinds = map(type, given.values() if isinstance(given, Mapping) else [given])
    return ", ".join(dict.fromkeys(f"{kind.__module__}:{kind.__qualname__}" for kind in kinds))


def _parse(
    document: Table, folder: Path, default_name: str, given: Mapping[str, object], overrides: Table
) -> Rig:
    version = document.get("format")
    if version != FORMAT:
        newer = isinstance(version, int) and version > FORMAT
        raise InputError(
            f"it has format {version}, and this release reads {FORMAT}. Upgrade mbws_bluesky."
            if newer
            else f"it must start with the line `format = {FORMAT}`."
        )
    known = "format", "name", "optics", "simulation", *INSTRUMENTS, "channels"
    refuse_unknown(document, known, "it has an ")
    found = _Reader(document, folder, given)
    return Rig(
        str(document.get("name", default_name)),
        settings(Optics, table_of(document, "optics"), "optics", folder),
        settings(Simulation, table_of(document, "simulation") | overrides, "simulation", folder),
        found.entries,
        found.channels,
        given,
    )


def read_rig(
    path: str | os.PathLike | None = None,
    *,
    instruments: Mapping[str, object] | None = None,
    **simulation: object,
) -> Rig:
    """Read and check a rig file, without connecting to anything.

    Parameters
    ----------
    path
        A TOML file. Default: the built-in simulated microscope.
    instruments
        Devices that exist already, such as ``{"piezo": my_motor}``. The file needs no tables for
        these. A further channel's PMT is ``"pmt_NAME"``. An instrument may also be a dict of its
        parts: ``{"stage": {"x": one_motor, "y": another}}``.
    **simulation
        Replacements for keys of its ``[simulation]`` table, such as ``seed=3``.
    """
    given = dict(instruments or {})
    if path is None:
        tables = {name: {"driver": "simulated"} for name in INSTRUMENTS}
        optics = {"n_sample": sample_class(simulation.get("sample")).n_sample}
        return _parse(
            {"format": FORMAT, "optics": optics, **tables}, Path(), "sim", given, simulation
        )
    path = Path(path)
    document = read_toml(path)
    try:
        return _parse(document, path.resolve().parent, path.stem, given, simulation)
    except ValueError as error:
        raise InputError(f"Rig file {path}: {error}") from error.__cause__
