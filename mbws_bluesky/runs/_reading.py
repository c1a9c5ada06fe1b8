"""Finding a stored run, and what it says of itself."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..store import Store, StoredRun, read_stream, require_run, run_damage, run_status
from ._description import RUN_FORMAT, Description, Document
from ._format_1 import describe_format_1

_UID_LENGTH = 36


def describe_start(start: Document) -> Description:
    """What a start document says, be it of our plans or of any other."""
    version = start.get("mbws_format")
    if isinstance(version, int) and version > RUN_FORMAT:
        raise InputError(
            f"Run {start['uid'][:8]} has format {version}, and this release reads {RUN_FORMAT}. "
            "Upgrade mbws_bluesky."
        )
    if version == 1:
        return describe_format_1(start)
    own = start.get("mbws")
    if isinstance(own, dict) and "keys" in own:
        return Description.from_values(own | {key: start.get(key) for key in own["keys"]})
    return Description(rig=start.get("rig"), simulated=start.get("simulated") is True)


def own_keys(start: Document) -> list[str]:
    """The keys of a start document that nobody else may set."""
    own = start.get("mbws")
    if not (isinstance(own, dict) and "keys" in own):
        return []
    return [*own["keys"], *(key for key in start if key == "mbws" or key.startswith("mbws_"))]


def descriptions(run: StoredRun) -> dict[int, Description]:
    """By the number that events hold in ``description``: 0 for the start document's.

    A step that works from anything else adds a new description, to the stream of that name.
    """
    require_run(run)
    found = {0: describe_start(run.start)}
    if "description" in run.stream_names:
        events = read_stream(run, "description")
        for number, text in zip(events["seq_num"], events.get("mbws", ()), strict=False):
            found[int(number)] = Description.from_text(str(text))
    return found


def describe(run: StoredRun) -> Description:
    """A run's latest description. A run from a newer release is refused."""
    return [*descriptions(run).values()][-1]


def find_run(db: Store, key: str) -> StoredRun:
    """A run by its uid, the start of one, or "last"."""
    try:
        run = db[-1 if key == "last" else key]
    except LookupError:
        raise InputError(_why_missing(key)) from None
    describe_start(run.start)
    return run


def _why_missing(key: str) -> str:
    if key == "last":
        return "The store holds no runs yet. Is it the right store?"
    if len(key) == _UID_LENGTH:
        return (
            f"Run {key} is not in this store. Copy its .run file from the store that has it, or "
            "send it to a server with `mbws push`."
        )
    return f"The store has no single run {key!r}: no uid begins so. `mbws runs` lists them."


def with_sources(runs: Iterable[StoredRun]) -> tuple[list[StoredRun], list[str]]:
    """These runs and all that they were made from, oldest first; and the uids that a store lacks.

    A run names the survey and the calibration that it used. A fit or a refinement stands in for
    either, and in turn names those that it started from.
    """
    found = {run.start["uid"]: run for run in runs}
    waiting = list(found.values())
    missing: set[str] = set()
    while waiting:
        run = waiting.pop()
        used = descriptions(run).values()
        named = {uid for about in used for uid in (about.survey_uid, about.calibration_uid) if uid}
        for uid in named - found.keys() - missing:
            try:
                found[uid] = run.db[uid]
            except (KeyError, InputError):  # a calibration file may hold any text as its uid
                missing.add(uid)
            else:
                waiting.append(found[uid])
    return sorted(found.values(), key=lambda run: run.start["time"]), sorted(missing)


def title(run: StoredRun) -> str:
    """A run's name in a message."""
    return f"Run {run.start['uid'][:8]} ({run.start.get('plan_name')})"


def length(run: StoredRun, stream: str) -> int:
    """The number of events in a stream; 0 if the run has no such stream."""
    return len(read_stream(run, stream, ["time"])["time"]) if stream in run.stream_names else 0


def holds(run: StoredRun, stream: str) -> bool:
    """Whether our plans or steps wrote events to this stream. A lab's plan may use its name too."""
    return describe(run).ours and length(run, stream) > 0


def read_event(run: StoredRun, stream: str, row: int) -> Document:
    """One event's values, by field."""
    return {name: column[0] for name, column in read_stream(run, stream, rows=[row]).items()}


def numbers(run: StoredRun, stream: str) -> NDArray:
    """Each row's event number, from 1. Where a damaged run has lost an event, one is missing."""
    if stream not in run.stream_names:
        return np.empty(0, int)
    return read_stream(run, stream, ["seq_num"])["seq_num"]


def wavefront_rows(run: StoredRun, substacks: ArrayLike) -> NDArray:
    """The row of ``wavefront`` for each ``substack``; -1 where there is none, or it is lost."""
    row_of = {number - 1: row for row, number in enumerate(numbers(run, "wavefront").tolist())}
    return np.array([row_of.get(index, -1) for index in np.asarray(substacks).tolist()], int)


def loss(run: StoredRun) -> str:
    """What is missing from a run's file, be it damaged or cut short. Empty if nothing is."""
    if run_status(run) != "interrupted":
        return run_damage(run)
    return (
        f"{title(run)} is interrupted: its file ends before the run does. Either its writer was "
        "killed, or the file was cut short, as by a copy that broke off."
    )


def fields(run: StoredRun, stream: str, ndim: int) -> list[str]:
    """The fields that hold a scalar (0), a vector (1) or an image (2) in each event."""
    if not length(run, stream):
        return []
    empty = read_stream(run, stream, rows=[])
    return [
        name
        for name, column in empty.items()
        if column.ndim == ndim + 1 and (not ndim or column.dtype.kind in "biuf")
    ]
