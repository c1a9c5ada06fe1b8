"""A store on disk: a folder with a format marker and one file for each run."""

import contextlib
import json
import os
import shutil
from pathlib import Path
from urllib.parse import quote

from ...errors import InputError
from .file_run import FileRun, warn_once
from .records import sync_folder

FORMAT = 1
_MARKER = "mbws-store.json"
_SCAN_IDS = "scan-ids"


def check_format(version: object, what: object) -> None:
    if type(version) is not int or version < 1:
        raise InputError(
            f"{what} has no valid format version. Restore it from a copy; this release writes "
            f"{json.dumps({'format': FORMAT})}."
        )
    if version > FORMAT:
        raise InputError(
            f"{what} has store format {version}, and this version of mbws-bluesky knows formats "
            f"up to {FORMAT}. Upgrade mbws-bluesky. Nothing was changed."
        )


def open_folder(location: str | os.PathLike[str], *, create: bool = False) -> Path:
    """Return the absolute path of a store that this version can use."""
    # Path.expanduser raises for a name such as "~old runs".
    folder = Path(os.path.expanduser(location)).resolve()  # noqa: PTH111
    marker = folder / _MARKER
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file; a store is a folder.")
    if not marker.exists():
        if not create:
            inside = next(folder.glob(f"*/{_MARKER}"), None)
            cure = f"Did you mean {inside.parent}?" if inside else "Check the path."
            raise FileNotFoundError(f"{folder} is not a store: it has no {_MARKER}. {cure}")
        _create(marker)
    try:
        version = json.loads(marker.read_bytes())["format"]
    except (ValueError, KeyError, TypeError):
        version = None
    check_format(version, marker)
    return folder


def _create(marker: Path) -> None:
    from ...files import replacing  # a listing need not wait for the image readers

    with replacing(marker) as draft:  # nobody may see half a marker, even after a power cut
        draft.write_text(json.dumps({"format": FORMAT}) + "\n", encoding="utf-8")
    sync_folder(marker.parent.parent)


def run_path(folder: Path, uid: str) -> Path:
    return folder / f"{quote(uid, safe='')}.run"


def claim_scan_id(folder: Path, after: int) -> int:
    """Return the first number above `after` that no writer of this store has been given.

    Each number is claimed by creating an empty file of that name. Only one process can succeed in
    that, on any system, so there is no lock to wait for and no counter that a crash could garble.
    """
    claims = folder / _SCAN_IDS
    with contextlib.suppress(FileExistsError):
        claims.mkdir()
        with contextlib.suppress(OSError):  # some disks have no permissions
            shutil.copymode(folder, claims)  # whoever may add runs may also claim numbers
    number = after + 1
    while True:
        try:
            (claims / str(number)).touch(exist_ok=False)
        except FileExistsError:
            number += 1
        else:
            return number


def list_runs(folder: Path) -> dict[str, FileRun]:
    """Return the runs by uid, oldest first. A file that cannot be read gives a warning."""
    with os.scandir(folder) as entries:
        # macOS leaves a "._" file beside each one that it copies.
        paths = [e.path for e in entries if e.name.endswith(".run") and e.name[:2] != "._"]
    runs: dict[str, FileRun] = {}
    for path in sorted(paths):
        try:
            run = FileRun.at(path)
        except OSError as error:
            warn_once(f"{path} is left out of the store: {error.strerror or error}.")
            continue
        # Of several files of one run, as a sync service leaves them, the longest counts.
        if run and run.size >= runs.get(run.start["uid"], run).size:
            runs[run.start["uid"]] = run
    return dict(sorted(runs.items(), key=lambda item: item[1].start["time"]))
