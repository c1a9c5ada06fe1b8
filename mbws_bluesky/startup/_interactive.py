"""The names that IPython and the queue server start with."""

import atexit
import os
import sys
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
from event_model import RunRouter

from .. import plans
from ..files import read_calibration, write_calibration
from ..runs import Document, describe_start, read_interface, read_model, read_volume
from ..store import LazyBroker, read_stream
from ._labels import instruments_of
from ._session import Location, Session


def _stock_plan_tables(name: str, start: Document) -> tuple[list, list]:
    """Our own plans have thousands of events, and get a progress bar in place of a table."""
    if describe_start(start).ours:
        return [], []
    from bluesky.callbacks.best_effort import BestEffortCallback  # slow to import

    table = BestEffortCallback(use_teleporter=False)  # which needs Qt, and only serves plots
    table.disable_plots()
    return [table], []


def load_magics() -> None:
    """In IPython, add Bluesky's ``%wa``, ``%mov``, ``%movr`` and ``%ct``."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if shell is not None:
        from bluesky.magics import BlueskyMagics

        shell.register_magics(BlueskyMagics)


def start(
    store: Location | None = None, rig: Location | None = None, *, operator: bool = True
) -> dict[str, Any]:
    """Open a `Session` for as long as the process lives, and return the names to work with.

    They are ``RE``, ``db``, ``microscope`` and its instruments, the plans and steps, the commonest
    stock plans, ``np``, ``plt``, ``bp`` and ``bps``, and the functions that read and draw results.
    In IPython, Bluesky's magics are loaded too.

    Parameters
    ----------
    store, rig
        Default: the environment's ``MBWS_STORE`` and ``MBWS_RIG``; without those, the folder
        ``mbws-store`` and the simulated microscope.
    operator
        False where nobody is at a keyboard, as in a queue server: plans then pause when they
        need a hand, and print no progress.
    """
    import matplotlib.pyplot as plt  # which a script may not need

    from ..callbacks import LiveView
    from ..report import depth_profile, export_run, plot, write_report

    store = store or os.environ.get("MBWS_STORE") or "mbws-store"
    session = Session(store, rig or os.environ.get("MBWS_RIG") or None, progress=operator)
    atexit.register(session.close)
    microscope, RE = session.microscope, session.RE
    if operator:
        RE.subscribe(RunRouter([_stock_plan_tables]))
    else:
        microscope.ask = None
    load_magics()
    files = read_calibration, write_calibration
    stock = bp.count, bp.scan, bp.grid_scan, bps.mv
    readers = read_interface, read_model, read_stream, read_volume
    reports = depth_profile, export_run, plot, write_report
    return {
        "RE": RE,
        "db": LazyBroker(lambda: session.db),
        "microscope": microscope,
        "LiveView": LiveView,
        **{"np": np, "plt": plt, "bp": bp, "bps": bps},
        **instruments_of(microscope),
        **{name: getattr(plans, name) for name in plans.__all__},
        **{function.__name__: function for function in (*stock, *readers, *reports, *files)},
    }
