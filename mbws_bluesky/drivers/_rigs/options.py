"""A rig file's table as a class's keyword arguments, checked against its signature."""

import contextlib
import difflib
import inspect
import sys
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import SimpleNamespace

import pydantic

from ...errors import InputError

T = typing.TypeVar("T")
Table = dict[str, object]
#: Arguments that come from the rig, and are no keys of a table.
SUPPLIED = ("world", "name", "rig_channel", "rig_channels", "rig_optics", "rig_checking")
_NUMBERS = (int, float, int | None, float | None)


def table_of(document: Table, key: str, section: str = "") -> Table:
    table = document.get(key, {})
    if not isinstance(table, dict):
        section = section or key
        raise InputError(f"{section} must be a table: write [{section}] on a line of its own.")
    return dict(table)


def parameters_of(kind: type) -> Mapping[str, inspect.Parameter]:
    if sys.version_info >= (3, 14):  # which evaluates annotations here, and fails on unknown names
        from annotationlib import Format

        return inspect.signature(kind, annotation_format=Format.FORWARDREF).parameters
    return inspect.signature(kind).parameters


def takes(kind: type, argument: str) -> bool:
    return argument in parameters_of(kind)


def takes_any(kind: type) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in parameters_of(kind).values())


def refuse_unknown(table: Iterable[str], known: Iterable[str], where: str) -> None:
    known = list(known)
    for key in table:
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise InputError(
                f"{where}unknown key {key!r}. {hint}Expected: {', '.join(known) or 'none'}."
            )


def _resolved(kind: type, annotation: object) -> object:
    """An annotation as a type, even if it is text. ``object``, which allows anything, if it fails.

    A lab's class may annotate with names that exist only for type checkers.
    """
    if annotation is inspect.Parameter.empty:
        return object
    holder = SimpleNamespace(__annotations__={"key": annotation})
    constructor = inspect.unwrap(kind.__init__)  # type: ignore[misc]
    # A dataclass may inherit fields that were annotated in its bases' modules.
    modules = (sys.modules.get(base.__module__) for base in kind.__mro__)
    for names in (getattr(constructor, "__globals__", {}), *map(vars, filter(None, modules))):
        with contextlib.suppress(Exception):  # evaluating the text may raise anything
            return typing.get_type_hints(holder, names)["key"]
    return object


def checked_value(section: str, key: str, value: object, annotation: object) -> object:
    config = pydantic.ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    is_flag_for_number = isinstance(value, bool) and annotation in _NUMBERS
    try:
        # In a tuple, because pydantic takes no config for a dataclass that stands alone.
        adapter = pydantic.TypeAdapter(tuple[annotation], config=config)  # type: ignore[valid-type]
        # As text, or pydantic would read true as 1.
        return adapter.validate_python([str(value) if is_flag_for_number else value])[0]
    except pydantic.ValidationError as error:
        raise InputError(f"[{section}] {key} = {value!r}: {error.errors()[0]['msg']}.") from None
    except (pydantic.PydanticUserError, NameError):  # a type with a part that cannot be resolved
        return value


def checked_options(
    kind: type, table: Table, section: str, folder: Path, other_keys: Iterable[str] = ()
) -> Table:
    """``other_keys`` are those that the table may have beside the class's."""
    named = {
        p.name: p
        for p in parameters_of(kind).values()
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name not in SUPPLIED
    }
    if not takes_any(kind):
        refuse_unknown(table, dict.fromkeys([*named, *other_keys]), f"[{section}] has an ")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in table:
            raise InputError(f"[{section}] needs the key {key!r}.")
    options = {}
    for key, value in table.items():
        if key in named:
            value = checked_value(section, key, value, _resolved(kind, named[key].annotation))
        elif not takes_any(kind):
            continue
        options[key] = folder / value.expanduser() if isinstance(value, Path) else value
    return options


def settings(kind: type[T], table: Table, section: str, folder: Path) -> T:
    options = checked_options(kind, table, section, folder)
    try:
        return kind(**options)
    except InputError as error:
        raise InputError(f"[{section}] {error}") from None
