"""The ``mbws`` command. Commands import what they need when they run, so that help is quick."""

import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

from .. import __version__
from ..errors import InputError
from . import _demo, _files, _instruments, _runs, _sharing

__all__ = ["main"]

_app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": _demo.demo,
    "shell": _instruments.shell,
    "check": _instruments.check,
    "ioc": _instruments.ioc,
    "correct": _files.correct,
    "fit-calibration": _files.fit_calibration,
    "import": _files.import_,
    "runs": _runs.runs,
    "report": _runs.report,
    "export": _runs.export,
    "verify": _runs.verify,
    "serve": _sharing.serve,
    "push": _sharing.push,
}
for _name, _command in _COMMANDS.items():
    _app.command(_name)(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Model-based wavefront shaping for two-photon microscopes. Start with: mbws demo"""


def _explanation(error: Exception) -> str | None:
    """One message for what a user can mend; None for what is a fault in this package."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}: {error.filename2 or error.filename}"
    if isinstance(error, MemoryError) and not isinstance(error, InputError):
        size = f" ({error})" if str(error) else ""  # NumPy tells it
        return f"Memory is short{size}. Use fewer or smaller frames, or fewer targets."
    if isinstance(error, ImportError) and error.name:
        return None  # from an import statement; our own, which name an extra, have no `name`
    if not isinstance(error, InputError | OSError | ImportError):
        from bluesky.utils import RunEngineInterrupted

        from ..drivers import InstrumentError

        if isinstance(error, RunEngineInterrupted):
            return "Interrupted. The shutter is closed, and the data so far is in the store."
        if not isinstance(error, InstrumentError):
            return None
    return "\n".join([str(error), *getattr(error, "__notes__", ())])


def main() -> None:
    """Run the command line. Set ``MBWS_DEBUG=1`` to see tracebacks."""
    for stream in (sys.stdout, sys.stderr):  # a Windows pipe may not know µ or ²
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        _app(prog_name="mbws")
    except Exception as error:
        message = None if os.environ.get("MBWS_DEBUG") else _explanation(error)
        if message is None:
            raise
        sys.exit(f"Error: {message}")
