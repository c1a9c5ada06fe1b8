"""What this package asks of a stored run and of a store.

databroker's Header and Broker meet these, and so do the quick readers of a folder.
"""

from collections.abc import Iterable
from typing import Protocol, TypeGuard

from ._run_files.codec import Document


class StoredRun(Protocol):
    """A run, such as ``db[-1]``. `read_stream` gives its events."""

    @property
    def start(self) -> Document: ...
    @property
    def stop(self) -> Document: ...
    @property
    def stream_names(self) -> list[str]: ...
    @property
    def descriptors(self) -> list[Document]: ...
    @property
    def db(self) -> "Store": ...


class Store(Protocol):
    """Gives a run by its uid or its place, and searches start documents, newest first."""

    def __getitem__(self, key: str | int, /) -> StoredRun: ...
    def __call__(self, /, **conditions: object) -> Iterable[StoredRun]: ...


def is_run(thing: object) -> TypeGuard[StoredRun]:
    """Not by `isinstance`, which would read the run's file to see that it has streams."""
    return hasattr(thing, "start")


def require_run(thing: object) -> None:
    if not is_run(thing):
        raise TypeError(f"Give a run, such as db[-1] or db[uid], not {thing!r}.")
