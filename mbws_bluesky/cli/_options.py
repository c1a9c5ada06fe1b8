"""Options that several commands share."""

import enum
import sys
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


def say(message: str) -> None:
    """Progress goes to standard error, so that results can be piped."""
    print(message, file=sys.stderr, flush=True)
