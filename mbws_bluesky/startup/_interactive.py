"""The names that IPython and the queue server start with."""

import atexit
import itertools
import os
from typing import Any

from bluesky.plan_stubs import mv
from bluesky.plans import count, grid_scan, scan
from event_model import RunRouter

from .. import plans
from ..files import read_calibration, write_calibration
from ..runs import read_interface, read_volume
from ..store import read_stream
from ._session import Location, Session


def _stock_plan_tables(name: str, start: Any) -> tuple[list, list]:
    """Our own plans have thousands of events, and get a progress bar in place of a table."""
    if "mbws_format" in start:
        return [], []
    from bluesky.callbacks.best_effort import BestEffortCallback  # slow to import

    table = BestEffortCallback()
    table.disable_plots()
    return [table], []


def start(
    store: Location | None = None, rig: Location | None = None, *, operator: bool = True
) -> dict[str, Any]:
    """Open a `Session` for as long as the process lives, and return the names to work with.

    They are ``RE``, ``db``, ``microscope`` and its instruments, the plans, the commonest stock
    plans, and the functions that read runs and calibration files.

    Parameters
    ----------
    store, rig
        Default: the environment's ``MBWS_STORE`` and ``MBWS_RIG``; without those, the folder
        ``mbws-store`` and the simulated microscope.
    operator
        False where nobody is at a keyboard, as in a queue server: plans then pause when they
        need a hand, and print no progress.
    """
    from ..callbacks import LiveView  # these import matplotlib, which a script may not need
    from ..report import depth_profile, export_run, write_report

    store = store or os.environ.get("MBWS_STORE") or "mbws-store"
    session = Session(store, rig or os.environ.get("MBWS_RIG") or None, progress=operator)
    atexit.register(session.close)
    microscope, RE = session.microscope, session.RE
    if operator:
        RE.subscribe(RunRouter([_stock_plan_tables]))
    else:
        microscope.ask = None
    for last in itertools.islice(session.db(), 1):
        RE.md["scan_id"] = last.start.get("scan_id", 0)
    instruments = (
        "scanner",
        "pmt",
        "laser",
        "piezo",
        "xy_stage",
        "slm",
        "camera",
        "mirror",
        "holder",
    )
    files = read_calibration, write_calibration
    stock = count, scan, grid_scan, mv
    readers = read_interface, read_stream, read_volume, depth_profile, export_run, write_report
    return {
        "RE": RE,
        "db": session.db,
        "microscope": microscope,
        "LiveView": LiveView,
        **{name: getattr(microscope, name) for name in instruments},
        **{name: getattr(plans, name) for name in plans.__all__},
        **{function.__name__: function for function in (*stock, *readers, *files)},
    }
