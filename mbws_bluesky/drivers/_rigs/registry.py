"""From a rig file's ``driver = "..."`` to a class: built in, installed, or the lab's own."""

import hashlib
import importlib
import importlib.metadata
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from ...errors import InputError
from .instruments import INSTRUMENTS

#: An entry point of this group is named ``DRIVER.INSTRUMENT``, and refers to a class.
GROUP = "mbws_bluesky.drivers"


#: By driver: its module, which only a rig that names it imports, and each instrument's class.
_BUILT_IN = {
    "simulated": ("_simulated", {name: f"Simulated{name.title()}" for name in INSTRUMENTS}),
    "epics": ("_epics.drivers", {name: f"Epics{name.title()}" for name in INSTRUMENTS}),
    "ni": (
        "_ni.drivers",
        {"scanner": "NiScanner", "pmt": "NiPmt", "laser": "NiLaser", "mirror": "NiMirror"},
    ),
    "pi": ("_pi", {"piezo": "PiPiezo"}),
    "zaber": ("_zaber", {"stage": "ZaberStage"}),
    "basler": ("_basler", {"camera": "BaslerCamera"}),
    "slmsuite": ("_slmsuite", {"slm": "SlmsuiteSlm"}),
    "manual": (
        "_manual",
        {"stage": "ManualStage", "mirror": "ManualMirror", "holder": "ManualHolder"},
    ),
    "motor_record": ("_epics.motor_record", {"piezo": "MotorRecord", "stage": "MotorRecordStage"}),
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
        built_in = [name for name, (_, classes) in _BUILT_IN.items() if instrument in classes]
        offers = self._installed.get(f"{driver}.{instrument}", {})
        if driver in built_in:
            if offers:
                warnings.warn(
                    f"The {instrument} driver {driver!r} of {' and '.join(offers)} is not used: "
                    f"a built-in one has that name. {_by_class(offers)}",
                    stacklevel=2,
                )
            module, classes = _BUILT_IN[str(driver)]
            return getattr(importlib.import_module(f"..{module}", __package__), classes[instrument])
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
