"""``mbws runs``, ``report``, ``export`` and ``verify``."""

import itertools
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from ._options import DEFAULT_STORE, Store, flag, option, say

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from ..store import StoredRun

RunKey = Annotated[
    str, typer.Argument(metavar="[RUN]", help="A run's uid, its first characters, or 'last'.")
]


def _find(store: str, key: str) -> "StoredRun":
    from ..runs import find_run
    from ..store import open_runs

    return find_run(open_runs(store), key)


def _condition(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise InputError(f"--where takes KEY=VALUE, such as seed=3, not {text!r}.")
    try:
        return key, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return key, value


def _seconds(option: str, date: str) -> float:
    from datetime import datetime

    try:
        return datetime.fromisoformat(date).timestamp()
    except (ValueError, OSError):  # Windows has no local time before 1970
        raise InputError(
            f"{option} takes a date such as 2026-03-01 or '2026-03-01 14:30', not {date!r}."
        ) from None


def runs(
    store: Store = DEFAULT_STORE,
    plan: Annotated[str | None, option("Only runs of this plan.")] = None,
    status: Annotated[
        str | None, option("success, abort, fail, interrupted, running or damaged.")
    ] = None,
    since: Annotated[str | None, option("Started at or after.", "DATE")] = None,
    until: Annotated[str | None, option("Started before.", "DATE")] = None,
    where: Annotated[
        list[str] | None, option("A key of the start document. May be repeated.", "KEY=VALUE")
    ] = None,
    limit: Annotated[int, typer.Option(min=1, help="List at most this many.")] = 50,
    check: Annotated[bool, flag("--check", "Look for damage in every run, however large.")] = False,
) -> None:
    """List stored runs, newest first."""
    from ..store import STATUSES, open_runs, summaries, text_table

    if status not in (None, *STATUSES):
        raise InputError(f"--status is one of {', '.join(STATUSES)}, not {status!r}.")
    conditions = dict(map(_condition, where or ())) | ({"plan_name": plan} if plan else {})
    first = _seconds("--since", since) if since else -float("inf")
    last = _seconds("--until", until) if until else float("inf")
    started = (run for run in open_runs(store)(**conditions) if first <= run.start["time"] < last)
    rows = summaries(started, check=check or status == "damaged")
    matching = (row for row in rows if status in (None, row["status"]))
    found = list(itertools.islice(matching, limit + 1))
    print(text_table(found[:limit], ("uid", "started", "plan", "status", "frames", "rig")))
    if unchecked := sum("unchecked" in row for row in found[:limit]):
        say(f"{unchecked} of these were not read through for damage; --check does that.")
    if not found or len(found) > limit:
        say("There are more: raise --limit." if found else "No run matches.")


def report(
    run: RunKey = "last",
    store: Store = DEFAULT_STORE,
    out: Annotated[Path | None, option("Default: report-UID.html.", "FILE")] = None,
) -> None:
    """Rebuild a run's HTML page from the store."""
    header = _find(store, run)
    from ..report import write_report

    out = out or Path(f"report-{header.start['uid'][:8]}.html")
    write_report(header, out)
    print(out)


def export(
    run: RunKey = "last",
    store: Store = DEFAULT_STORE,
    out: Annotated[Path | None, option("Default: the folder export-UID.", "DIR|FILE.h5")] = None,
) -> None:
    """Write a run's volumes as OME-TIFF and its tables as CSV, or all of it as one HDF5 file."""
    from ..store import HDF5_SUFFIXES, write_hdf5

    header = _find(store, run)
    if out and out.suffix.lower() in HDF5_SUFFIXES:
        print(write_hdf5(header, out))
        return
    from ..report import export_run

    print(*export_run(header, out or Path(f"export-{header.start['uid'][:8]}")), sep="\n")


def _indices(path: Path) -> "NDArray":
    import numpy as np

    try:
        indices = np.lib.format.open_memmap(path, mode="r")  # which never unpickles
    except ValueError:
        indices = None
    if indices is None or indices.dtype.kind not in "iuf":
        raise InputError(f"{path} is no whole .npy file of numbers. Save it with numpy.save.")
    return indices


def verify(
    run: RunKey = "last",
    store: Store = DEFAULT_STORE,
    volume: Annotated[
        Path | None, option("The index volume, if the run used one.", "FILE.npy")
    ] = None,
) -> None:
    """Recompute a run's interface and wavefronts, and compare."""
    header = _find(store, run)
    from .. import offline
    from ..runs import describe
    from ..store import printable

    say("Recomputing...")
    checks = offline.verify(header, volume=_indices(volume) if volume else None)
    for check in checks:
        verdict = "matches" if check.matches else "DIFFERS"
        print(printable(f"{verdict:9}{check.what}: {check.detail}", 1000))
    if any(check.what.startswith("the file") for check in checks):
        raise InputError("A damaged or interrupted run is not reproduced; see above what it lacks.")
    if wrong := sum(not check.matches for check in checks):
        raise InputError(
            f"{wrong} of {len(checks)} results differ from what the stored inputs give. The run "
            f"was made with version {describe(header).version}."
        )
    print(f"Run {header.start['uid'][:8]} is reproduced.")
    if (about := describe(header)).mixed:
        print(f"It is partly simulated: {', '.join(about.simulated_instruments)}.")
