"""A rig file's table as a class's keyword arguments, checked against its signature."""

import difflib
import inspect
import typing
from collections.abc import Iterable
from pathlib import Path

import pydantic

from ..errors import InputError

T = typing.TypeVar("T")
Table = dict[str, object]
#: Arguments that come from the rig, and are no keys of a table.
SUPPLIED = ("world", "name", "rig_channel", "rig_channels", "rig_optics")


def table_of(document: Table, key: str, section: str = "") -> Table:
    table = document.get(key, {})
    if not isinstance(table, dict):
        section = section or key
        raise InputError(f"{section} must be a table: write [{section}] on a line of its own.")
    return dict(table)


def takes(kind: type, argument: str) -> bool:
    return argument in inspect.signature(kind).parameters


def takes_any(kind: type) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(kind).parameters.values())


def refuse_unknown(table: Iterable[str], known: Iterable[str], where: str) -> None:
    known = list(known)
    for key in table:
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise InputError(
                f"{where}unknown key {key!r}. {hint}Expected: {', '.join(known) or 'none'}."
            )


def _checked_value(value: object, annotation: type, folder: Path) -> object:
    config = pydantic.ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    if isinstance(value, bool) and annotation in (int, float):
        value = str(value)  # pydantic would read true as 1
    value = pydantic.TypeAdapter(annotation, config=config).validate_python(value)
    return folder / value.expanduser() if isinstance(value, Path) else value


def checked_options(kind: type, table: Table, section: str, folder: Path) -> Table:
    parameters = inspect.signature(kind).parameters.values()
    named = {
        p.name: p
        for p in parameters
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name not in SUPPLIED
    }
    if not takes_any(kind):
        refuse_unknown(table, named, f"[{section}] has an ")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in table:
            raise InputError(f"[{section}] needs the key {key!r}.")
    try:
        hints = typing.get_type_hints(kind.__init__)  # type: ignore[misc]
    except NameError:  # a lab's class may annotate with names that exist only for type checkers
        hints = {}
    options = {}
    for key, value in table.items():
        try:
            options[key] = _checked_value(value, hints.get(key, object), folder)
        except pydantic.ValidationError as error:
            raise InputError(
                f"[{section}] {key} = {value!r}: {error.errors()[0]['msg']}."
            ) from None
    return options


def settings(kind: type[T], table: Table, section: str, folder: Path) -> T:
    options = checked_options(kind, table, section, folder)
    try:
        return kind(**options)
    except InputError as error:
        raise InputError(f"[{section}] {error}") from None
