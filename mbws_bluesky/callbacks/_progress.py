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
        self._streams = set()
        if "mbws_format" not in doc:  # a stock plan's table is its progress
            return
        total = doc["num_points"] + doc.get("num_feedback", 0)
        self._bar = tqdm(
            total=total,
            desc=f"{doc.get('plan_name', 'run')} {doc['uid'][:8]}",
            bar_format="{desc:28}{percentage:3.0f}% |{bar:25}| {elapsed} < {remaining}{postfix}",
            mininterval=0.5,
            smoothing=0,
        )

    def descriptor(self, doc: Any) -> None:
        if doc["name"] in _COUNTED:
            self._streams.add(doc["uid"])

    def event(self, doc: Any) -> Any:
        if self._bar is not None and doc["descriptor"] in self._streams:
            self._bar.update()
            if self._bar.n == self._bar.total:
                self._bar.set_postfix_str("finishing")
        return doc

    def stop(self, doc: Any) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str("", refresh=False)
            self._bar.close()
            self._bar = None
