"""From a rig file's ``driver = "..."`` to a class: built in, installed, or the lab's own."""

import hashlib
import importlib
import importlib.metadata
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType

from ...errors import InputError

INSTRUMENTS = ("scanner", "pmt", "laser", "piezo", "stage", "slm", "camera", "mirror", "holder")
#: An entry point of this group is named ``DRIVER.INSTRUMENT``, and refers to a class.
GROUP = "mbws_bluesky.drivers"


# Each of these imports its module only for a rig that names it.
def _simulated() -> Sequence[type]:
    from .. import _simulated as m

    return (
        *(m.SimulatedScanner, m.SimulatedPmt, m.SimulatedLaser),
        *(m.SimulatedPiezo, m.SimulatedStage, m.SimulatedSlm),
        *(m.SimulatedCamera, m.SimulatedMirror, m.SimulatedHolder),
    )


def _epics() -> Sequence[type]:
    from .._epics import drivers as m

    return (
        *(m.EpicsScanner, m.EpicsPmt, m.EpicsLaser),
        *(m.EpicsPiezo, m.EpicsStage, m.EpicsSlm),
        *(m.EpicsCamera, m.EpicsMirror, m.EpicsHolder),
    )


def _ni() -> Sequence[type]:
    from .._ni.drivers import NiLaser, NiMirror, NiPmt, NiScanner

    return NiScanner, NiPmt, NiLaser, NiMirror


def _pi() -> Sequence[type]:
    from .._pi import PiPiezo

    return (PiPiezo,)


def _zaber() -> Sequence[type]:
    from .._zaber import ZaberStage

    return (ZaberStage,)


def _basler() -> Sequence[type]:
    from .._basler import BaslerCamera

    return (BaslerCamera,)


def _slmsuite() -> Sequence[type]:
    from .._slmsuite import SlmsuiteSlm

    return (SlmsuiteSlm,)


def _manual() -> Sequence[type]:
    from .._manual import ManualHolder, ManualMirror, ManualStage

    return ManualStage, ManualMirror, ManualHolder


def _motor_record() -> Sequence[type]:
    from .._epics.motor_record import MotorRecord, MotorRecordStage

    return MotorRecord, MotorRecordStage


# The instruments that each driver serves, and what gives their classes in that order.
_BUILT_IN: dict[str, tuple[Sequence[str], Callable[[], Sequence[type]]]] = {
    "simulated": (INSTRUMENTS, _simulated),
    "epics": (INSTRUMENTS, _epics),
    "ni": (("scanner", "pmt", "laser", "mirror"), _ni),
    "pi": (("piezo",), _pi),
    "zaber": (("stage",), _zaber),
    "basler": (("camera",), _basler),
    "slmsuite": (("slm",), _slmsuite),
    "manual": (("stage", "mirror", "holder"), _manual),
    "motor_record": (("piezo", "stage"), _motor_record),
}


# Each of a lab's files as it was last run: its text, and the module that this gave.
_files: dict[Path, tuple[bytes, ModuleType]] = {}


def _module_from_file(path: Path) -> ModuleType:
    """The file as it is now. It runs again only if it has changed, since it may open a port."""
    if not path.is_file():
        raise ImportError(f"there is no file {path}")
    path, source = path.resolve(), path.read_bytes()
    if path not in _files or _files[path][0] != source:
        # Dataclasses look their module up by name. The plain stem could hide a library: serial.py.
        module = ModuleType(f"{path.stem}_{hashlib.sha256(bytes(path) + source).hexdigest()[:8]}")
        module.__file__, sys.modules[module.__name__] = str(path), module
        # Not by import, whose cache misses a change that keeps the file's size within one second.
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        _files[path] = source, module
    return _files[path][1]


def _installed() -> dict[str, dict[str, importlib.metadata.EntryPoint]]:
    """By the entry point's name, and then by its package's."""
    found: dict[str, dict[str, importlib.metadata.EntryPoint]] = {}
    for package in importlib.metadata.distributions():
        try:
            for entry in package.entry_points.select(group=GROUP):
                found.setdefault(entry.name, {}).setdefault(package.name, entry)
        except Exception:  # one package's broken metadata must not hide the others' drivers
            continue
    return found


class Registry:
    """The drivers that a rig file in ``folder`` can name."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._installed = folder, _installed()

    def find(self, instrument: str, driver: object) -> type:
        """The class of this driver for one of `INSTRUMENTS`."""
        if isinstance(driver, str) and ":" in driver:
            return _loaded(f"driver {driver!r}", lambda: self._own(driver))
        built_in = [name for name, (serves, _) in _BUILT_IN.items() if instrument in serves]
        offers = self._installed.get(f"{driver}.{instrument}", {})
        if driver in built_in:
            if offers:
                warnings.warn(
                    f"The {instrument} driver {driver!r} of {' and '.join(offers)} is not used: "
                    f"a built-in one has that name. {_by_class(offers)}",
                    stacklevel=2,
                )
            serves, load = _BUILT_IN[str(driver)]
            return load()[serves.index(instrument)]
        if len(offers) > 1:
            raise InputError(
                f"driver = {driver!r} is offered by both {' and '.join(offers)}. "
                f"{_by_class(offers)}"
            )
        for package, entry in offers.items():
            return _loaded(f"driver {driver!r} of the package {package}", entry.load)
        if misnamed := self._installed.get(str(driver)):
            raise InputError(
                f"driver = {driver!r}: the package {' and '.join(misnamed)} must name its entry "
                f"point DRIVER.{instrument}, to be used as driver = 'DRIVER'. {_by_class(misnamed)}"
            )
        ending = f".{instrument}"
        installed = sorted(
            name.removesuffix(ending) for name in self._installed if name.endswith(ending)
        )
        raise InputError(
            f"driver = {driver!r}: expected {', '.join(map(repr, built_in + installed))}, "
            "or your own class as 'module:Class' or 'file.py:Class'."
        )

    def _own(self, driver: str) -> object:
        place, name = driver.rsplit(":", 1)
        if place.endswith(".py"):
            return getattr(_module_from_file(self._folder / place), name)
        return getattr(importlib.import_module(place), name)


def _by_class(offers: dict[str, importlib.metadata.EntryPoint]) -> str:
    return f"Name the class itself: driver = {' or '.join(repr(e.value) for e in offers.values())}."


def _loaded(what: str, load: Callable[[], object]) -> type:
    try:
        kind = load()
    except Exception as error:  # importing runs the module, which may raise anything
        raise InputError(f"{what} cannot be loaded: {type(error).__name__}: {error}.") from error
    if not isinstance(kind, type):
        raise InputError(f"{what} is not a class.")
    return kind
