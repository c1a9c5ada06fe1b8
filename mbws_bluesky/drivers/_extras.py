"""What the vendor drivers share: importing an extra, checking keys and translating errors."""

import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

from ..errors import InputError
from ..optics import require_positive
from ._base import InstrumentError


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module of a vendor's library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0].replace("_", "-")
        raise ImportError(
            f'This driver needs {library} ({error}). Run `pip install ".[{extra}]"` in the '
            f"mbws_bluesky checkout, or `pip install {library}`."
        ) from error


@contextmanager
def translated(source: str, *failures: type[Exception]) -> Iterator[None]:
    """Turn a library's ``failures`` into an InstrumentError that starts with ``source``."""
    try:
        yield
    except InstrumentError:
        raise
    except failures as error:
        raise InstrumentError(f"{source}: {error}") from error


def positive(**keys: float) -> None:
    for key, value in keys.items():
        require_positive(key, value)


def between(low: float, high: float, **keys: float) -> None:
    for key, value in keys.items():
        if not low <= value <= high:
            raise InputError(f"{key} must be between {low:g} and {high:g}, not {value!r}.")


def exactly_one(**keys: object) -> None:
    if sum(value is not None for value in keys.values()) != 1:
        raise InputError(f"Give exactly one of these keys: {', '.join(keys)}.")


def refuse_shared(wiring: Iterable[tuple[str, str]]) -> None:
    """``wiring`` is pairs of a key and the connector that it names."""
    users: dict[str, str] = {}
    for key, connector in wiring:
        if connector in users:
            raise InputError(
                f"{users[connector]} and {key} are both {connector}. Each needs one of its own."
            )
        users[connector] = key
