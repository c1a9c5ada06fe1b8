"""``mbws serve`` and ``push``."""

import os
import secrets
from typing import Annotated

import typer

from ..errors import InputError
from ._options import DEFAULT_STORE, Store, option, say

# Not TILED_API_KEY, which may be a facility's key, and is not for colleagues to learn.
_KEY = "TILED_SINGLE_USER_API_KEY"


def serve(
    store: Store = DEFAULT_STORE,
    host: Annotated[str, option("The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")] = 8000,
) -> None:
    """Share a folder store with Tiled clients, read-only, until Ctrl-C.

    Clients need the API key in TILED_SINGLE_USER_API_KEY, or else a new one that is printed.
    """
    from .. import store as stores

    if not host.strip():  # as from an unset variable; to the system it would mean every address
        raise InputError("--host needs an address, such as 127.0.0.1.")
    key = os.environ.get(_KEY) or secrets.token_hex(32)

    def ready(port: int) -> None:
        print(f"http://{f'[{host}]' if ':' in host else host}:{port}", flush=True)
        if os.environ.get(_KEY):
            say(f"The API key is that in {_KEY}.")
        else:
            print(f"TILED_API_KEY={key}", flush=True)
        if not (host in ("localhost", "::1") or host.startswith("127.")):
            say("Other computers can connect, and neither the key nor the data is encrypted.")
        say(f"Serving {store}, read-only. Ctrl-C ends it.")

    stores.serve(store, key, host, port, ready)


def push(
    url: Annotated[str, typer.Argument(help="A container on a Tiled server.")],
    runs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[RUN]...", help="Uids, their beginnings, or 'last'. Default: all."),
    ] = None,
    store: Store = DEFAULT_STORE,
) -> None:
    """Copy runs to a Tiled server, with the key in TILED_API_KEY. It is safe to repeat.

    The surveys, calibrations and fits that a run was made from go with it.
    """
    from .. import store as stores
    from ..runs import find_run, with_sources

    db = stores.open_runs(store)
    if runs:
        chosen, missing = with_sources(find_run(db, key) for key in runs)
    else:
        chosen, missing = list(db())[::-1], []
    for uid in missing:
        say(f"Run {stores.printable(uid)} was used too, but is not in this store and is not sent.")
    failures = 0
    for uid, outcome in stores.push(chosen, url):
        failures += isinstance(outcome, OSError)
        print(f"{stores.printable(uid[:8])}  {stores.printable(outcome, 500)}", flush=True)
    if failures:
        raise OSError(f"{failures} of {len(chosen)} runs were not sent. Repeat the command.")
    if not chosen:
        say("The store holds no runs.")
