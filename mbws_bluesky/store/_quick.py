"""A folder's runs for the package's own commands and plans, which need not wait for databroker.

It takes seconds to import. These classes do what the package asks of a Broker and of a Header,
and hand anything else on to the real ones.
"""

import copy
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ._api import is_url, open_store
from ._listing import Shown
from ._protocols import Store
from ._run_files.codec import Document
from ._run_files.file_run import FileRun
from ._run_files.folder import list_runs, open_folder
from ._search import Conditions

if TYPE_CHECKING:
    from databroker.v1 import Broker, Header, Results

_SHORTEST_UID = 5  # as in databroker


def open_runs(location: str | os.PathLike[str]) -> Store:
    """As `open_store`, but at once for a folder."""
    return open_store(location) if is_url(location) else QuickStore(open_folder(location))


def too_little_of_a_uid(key: str) -> InputError:
    """The error for the beginning of a uid that is too short, or that several runs share."""
    return InputError(
        f"{key!r} is too little of a uid to name one run. Give at least its first "
        f"{max(_SHORTEST_UID, len(key) + 1)} characters; `mbws runs` lists the runs."
    )


class QuickStore:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def __call__(self, /, **conditions: object) -> list["QuickRun"]:
        """The runs whose start documents match, newest first."""
        if conditions.keys() & {"since", "until"}:
            return list(open_store(self._folder)(**conditions))
        wanted = Conditions(conditions)
        runs = reversed(list_runs(self._folder).values())
        return [QuickRun(run, self) for run in runs if wanted.accept(run.start, run.stop)]

    def __getitem__(self, key: str | int) -> "QuickRun":
        runs = list_runs(self._folder)
        if isinstance(key, int) and key <= 0:
            return QuickRun(list(runs.values())[key], self)
        if not isinstance(key, str):
            return open_store(self._folder)[key]
        uids = [key] if key in runs else [uid for uid in runs if uid.startswith(key)]
        if len(key) < _SHORTEST_UID or len(uids) > 1:
            raise too_little_of_a_uid(key)
        if not uids:
            raise KeyError(f"No run has a uid that begins with {key!r}.")
        return QuickRun(runs[uids[0]], self)

    def close(self) -> None:
        """A folder holds nothing open."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(open_store(self._folder), name)


class QuickRun(Shown):
    def __init__(self, run: FileRun, db: QuickStore) -> None:
        self._run, self.db, self.uid = run, db, run.start["uid"]

    @functools.cached_property
    def start(self) -> Document:
        return copy.deepcopy(self._run.start)

    @functools.cached_property
    def stop(self) -> Document:
        return copy.deepcopy(self._run.stop or {})

    @property
    def stream_names(self) -> list[str]:
        return sorted(self.source().streams())

    @property
    def descriptors(self) -> list[Document]:
        found = [doc for stream in self.source().streams().values() for doc in stream.descriptors]
        return sorted(copy.deepcopy(found), key=lambda doc: doc["time"], reverse=True)

    def source(self) -> FileRun:
        return FileRun.now(self._run.path)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(open_store(self._run.path.parent)[self.uid], name)


class LazyBroker:
    """Stands for a Broker that is opened when it is first used, so that a prompt need not wait."""

    def __init__(self, open_broker: "Callable[[], Broker]") -> None:
        vars(self)["_broker"] = functools.cache(open_broker)

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # what isinstance asks next
        return type(self._broker())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._broker(), name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._broker(), name, value)

    def __call__(self, *text: str, **conditions: object) -> "Results":
        return self._broker()(*text, **conditions)

    def __getitem__(self, key: object) -> "Header":
        return self._broker()[key]

    def __dir__(self) -> list[str]:
        return dir(self._broker())

    def __repr__(self) -> str:
        return repr(self._broker())
