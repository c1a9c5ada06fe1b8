"""Options that several commands share."""

import enum
import functools
import inspect
import sys
from collections.abc import Callable
from dataclasses import is_dataclass
from pathlib import Path
from typing import Annotated

import typer
from typer.models import OptionInfo

DEFAULT_STORE = "mbws-store"

Store = Annotated[
    str,
    typer.Option(envvar="MBWS_STORE", metavar="FOLDER|URL", help="The store, or a Tiled server."),
]
RigFile = Annotated[
    Path | None,
    typer.Option(
        "--rig", envvar="MBWS_RIG", metavar="FILE", help="Default: the simulated microscope."
    ),
]
Seed = Annotated[int | None, typer.Option(min=0, help="Seed of the simulated sample and noise.")]
Method = enum.StrEnum("Method", "auto surface wpm bpm rays hybrid")


def option(text: str, metavar: str | None = None) -> OptionInfo:
    return typer.Option(help=text, metavar=metavar)


def flag(name: str, text: str) -> OptionInfo:
    """An option that is given or not, and has no ``--no-`` form."""
    return typer.Option(name, help=text)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options, which others may share, as one argument.

    Typer is shown the dataclass's fields in that argument's place.
    """
    own = inspect.signature(command).parameters
    kinds = {name: parameter.annotation for name, parameter in own.items()}
    groups = {name: kinds[name] for name in own if is_dataclass(kinds[name])}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def grouped(**options: object) -> None:
        for name, group in groups.items():
            options[name] = group(**{key: options.pop(key) for key in members[name]})
        command(**options)

    shown = [p for name in own for p in members.get(name, {name: own[name]}).values()]
    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in shown])
    grouped.__signature__ = signature  # type: ignore[attr-defined]
    return grouped


def say(message: str) -> None:
    """Progress goes to standard error, so that results can be piped."""
    print(message, file=sys.stderr, flush=True)
