"""A progress bar per run."""

from typing import Any

from event_model import DocumentRouter
from tqdm import tqdm

_COUNTED = ("primary", "feedback")


class Progress(DocumentRouter):
    """Shows how many of a run's frames and feedback modes are done, on standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None
        self._streams: set[str] = set()

    def start(self, doc: Any) -> None:
        total = (doc.get("num_points") or 0) + doc.get("num_feedback", 0)
        self._streams = set()
        self._bar = tqdm(
            total=total or None,
            desc=f"{doc.get('plan_name', 'run')} {doc['uid'][:8]}",
            bar_format="{desc:28}{percentage:3.0f}% |{bar:25}| {elapsed} < {remaining}",
            mininterval=0.5,
            smoothing=0,
        )

    def descriptor(self, doc: Any) -> None:
        if doc["name"] in _COUNTED:
            self._streams.add(doc["uid"])

    def event(self, doc: Any) -> Any:
        if self._bar is not None and doc["descriptor"] in self._streams:
            self._bar.update()
        return doc

    def stop(self, doc: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
