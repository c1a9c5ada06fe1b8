"""The keys that say how an NI card is wired. They are checked without the card or nidaqmx."""

import re
from collections.abc import Mapping
from typing import ClassVar, Literal

from ...errors import InputError
from .._base import Driver
from .._extras import refuse_shared
from .card import CARD_VOLTS

Kind = Literal["ai", "ao", "line"]

_CHANNELS = {
    "ai": (r"ai\d+", "Dev1/ai0"),
    "ao": (r"ao\d+", "Dev1/ao0"),
    "line": (r"port\d+/line\d+", "Dev1/port0/line0"),
}


def _canonical(kind: Kind, key: str, name: str) -> str:
    """One spelling for each channel. Ranges and aliases, which could hide a clash, are refused."""
    pattern, example = _CHANNELS[kind]
    if not re.fullmatch(rf"[\w-]+/{pattern}", name, re.IGNORECASE | re.ASCII):
        raise InputError(f'{key} must name one channel, like "{example}", not {name!r}.')
    device, _, channel = name.lower().partition("/")
    return device + "/" + re.sub(r"\d+", lambda number: str(int(number[0])), channel)


class Wired(Driver):
    """A driver whose keys name channels that nothing else may use."""

    _kinds: ClassVar[Mapping[str, Kind]]

    @classmethod
    def _connectors(cls, options: Mapping[str, object]) -> list[tuple[str, str]]:
        used = []
        for key, kind in cls._kinds.items():
            given = options.get(key)
            names = given.values() if isinstance(given, dict) else [given]
            names = given if isinstance(given, list) else names
            used += [(key, _canonical(kind, key, name)) for name in names if isinstance(name, str)]
        return used

    def _check_wiring(self, **options: object) -> None:
        refuse_shared(self._connectors(options))


def check_span(key: str, volts: tuple[float, float]) -> None:
    if not all(abs(end) <= CARD_VOLTS for end in volts) or volts[0] == volts[1]:
        raise InputError(
            f"{key} must be two different voltages within ±{CARD_VOLTS:g} V, not {list(volts)}."
        )
