"""How a run stands."""

from typing import TYPE_CHECKING, cast

from ._protocols import StoredRun, require_run
from ._run_files.codec import Document

if TYPE_CHECKING:
    from databroker.v1 import Header

    from ._run_files.file_run import FileRun
    from ._tiled.clients import Run
    from ._tiled.remote_run import RemoteRun

    Source = FileRun | RemoteRun

STATUSES = ("success", "abort", "fail", "interrupted", "running", "damaged")


def source_of(header: StoredRun) -> "Source":
    """A run as it is now, also where its Header comes from another Broker than ours."""
    require_run(header)
    # By type, since these objects answer an unknown name by opening a Broker or asking a server.
    run = cast("Run", header if hasattr(type(header), "source") else cast("Header", header).v2)
    if hasattr(type(run), "source"):
        return run.source()
    from ._tiled.remote_run import RemoteRun

    return RemoteRun(run.base.refresh())


def status_of(stop: Document | None) -> str:
    if not stop:
        return "running"
    return "interrupted" if stop.get("interrupted") else stop["exit_status"]


def run_status(header: StoredRun) -> str:
    """Tell how a run stands now. The first call reads all of its file, to check it.

    Returns
    -------
    str
        ``"damaged"`` if any part of its file fails a checksum. Otherwise ``"success"``,
        ``"abort"`` or ``"fail"`` as the RunEngine reported; ``"interrupted"`` if the file ends
        before the run does; or ``"running"``.
    """
    source = source_of(header)
    return "damaged" if source.damage() else status_of(source.stop)


def run_damage(header: StoredRun) -> str:
    """Say in words what a damaged run has lost. Empty for any other run."""
    return source_of(header).damage()
