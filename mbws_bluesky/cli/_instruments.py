"""``mbws shell``, ``mbws check`` and ``mbws ioc``."""

import dataclasses
from typing import Annotated

import typer

from ._options import DEFAULT_STORE, RigFile, Seed, Store, option, say

_BANNER = """\
Rig {rig!r}{simulated}; runs go to {store}.
Ready: RE, db, microscope, its instruments, the plans, np, plt, bp and bps. For example:

    RE(calibrate(microscope))
    RE(survey(microscope))
    RE(model_stack(microscope, [250]))
    plot(db[-1])
    write_report(db[-1], "report.html")

`model_stack?` explains a plan; `%wa` lists the motors; `%xmode Context` shows whole tracebacks.
"""


_MAGICS = "__import__('mbws_bluesky.startup').startup.load_magics()"


def shell(rig: RigFile = None, store: Store = DEFAULT_STORE) -> None:
    """Open IPython with RE, db, the microscope and the plans."""
    say("Starting the microscope...")
    import IPython
    from traitlets.config import Config

    from ..startup import start

    names = start(store, rig)
    about = names["microscope"].provenance()
    config = Config()
    config.InteractiveShell.xmode = "Minimal"  # a mistake needs no tour of the RunEngine
    config.TerminalInteractiveShell.banner1 = _BANNER.format(
        rig=about["rig"], simulated=" (simulated)" * about["simulated"], store=store
    )
    config.InteractiveShellApp.exec_lines = [_MAGICS]
    IPython.start_ipython(argv=[], user_ns=names, config=config)


def check(rig: RigFile = None) -> None:
    """Connect to each instrument and report, moving nothing."""
    say("Connecting...")
    from ..devices import examine
    from ..drivers import INSTRUMENTS, read_rig

    described, failed = dataclasses.replace(read_rig(rig), _checking=True), []
    print(f"Rig {described.name!r}: {described.optics}")
    absent = [name for name in INSTRUMENTS if name not in described.instruments]
    width = 1 + max(map(len, described.instruments))
    for instrument in described.instruments:
        try:
            identity, state = examine(described, instrument)
            print(f"ok      {instrument:{width}}{identity}\n{'':{8 + width}}{state}", flush=True)
        except Exception as error:  # whatever one instrument does, the others are still checked
            failed.append(instrument)
            print(
                f"FAILED  {instrument:{width}}{str(error).removeprefix(f'{instrument}: ')}",
                flush=True,
            )
    for instrument in absent:
        print(f"absent  {instrument:{width}}the rig file has no [{instrument}] table")
    if failed:
        raise OSError(f"Not ready: {', '.join(failed)}.")


def ioc(
    rig: RigFile = None,
    seed: Seed = None,
    prefix: Annotated[str, option("What every PV name starts with.")] = "MBWS:",
    interface: Annotated[
        list[str] | None, option("Listen here, not on 127.0.0.1. May be repeated.", "ADDRESS")
    ] = None,
    idle_limit: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            min=0,
            help="Close a shutter that is open for this long with no frame. 0: never.",
        ),
    ] = 10.0,
) -> None:
    """Serve a rig's instruments over EPICS Channel Access."""
    from ..drivers import read_rig
    from ..ioc import serve

    described = read_rig(rig) if seed is None else read_rig(rig, seed=seed)
    interfaces = interface or ["127.0.0.1"]
    serve(described, prefix=prefix, interfaces=interfaces, idle_limit=idle_limit or None)
