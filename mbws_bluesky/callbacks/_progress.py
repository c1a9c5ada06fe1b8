"""A progress bar per run."""

from event_model import DocumentRouter, Event, EventDescriptor, RunStart, RunStop
from tqdm import tqdm

from ..runs import describe_start


class Progress(DocumentRouter):
    """Shows how many of a run's frames and batches of feedback are done, on standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: tqdm | None = None
        self._streams: set[str] = set()
        self._counted = ["primary"]

    def start(self, doc: RunStart) -> None:
        self._streams = set()
        run = describe_start(doc)
        if not run.ours:  # a stock plan's table is its progress
            return
        self._counted = ["primary", "feedback"] if run.num_feedback else ["primary"]
        total = run.num_points and run.num_points + (run.num_feedback or 0)
        bar = "{percentage:3.0f}% |{bar:25}| {elapsed} < {remaining}{postfix}"
        self._bar = tqdm(
            total=total,
            desc=f"{doc.get('plan_name', 'run')} {doc['uid'][:8]}",
            bar_format="{desc:28}" + (bar if total else "{n} frames, {elapsed}"),
            mininterval=0.5,
            smoothing=0,
        )

    def descriptor(self, doc: EventDescriptor) -> None:
        if doc["name"] in self._counted:
            self._streams.add(doc["uid"])

    def event(self, doc: Event) -> Event:
        if self._bar is not None and doc["descriptor"] in self._streams:
            self._bar.update()
            if self._bar.n == self._bar.total:
                self._bar.set_postfix_str("finishing")
        return doc

    def stop(self, doc: RunStop) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str("", refresh=False)
            self._bar.close()
            self._bar = None
