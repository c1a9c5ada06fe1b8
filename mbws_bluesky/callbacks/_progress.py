"""A progress bar per run."""

import math
import sys

from event_model import DocumentRouter, Event, EventDescriptor, RunStart, RunStop
from tqdm import tqdm

from ..runs import describe_start

#: In a file, where a bar cannot be redrawn, it is written this many times after its start.
_LINES_IN_A_FILE = 4


class Progress(DocumentRouter):
    """Shows how many of a run's frames and batches of feedback are done, on standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: tqdm | None = None
        self._streams: set[str] = set()
        self._counted, self._redraws = ["primary"], True

    def start(self, doc: RunStart) -> None:
        self._streams = set()
        run = describe_start(doc)
        if not run.ours:  # a stock plan's table is its progress
            return
        self._counted = ["primary", "feedback"] if run.num_feedback else ["primary"]
        total = run.num_points and run.num_points + (run.num_feedback or 0)
        bar = "{percentage:3.0f}% |{bar:25}| {elapsed} < {remaining}{postfix}"
        self._redraws = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._bar = tqdm(
            total=total,
            desc=f"{doc.get('plan_name', 'run')} {doc['uid'][:8]}",
            bar_format="{desc:28}" + (bar if total else "{n} frames, {elapsed}"),
            mininterval=0.5 if self._redraws else math.inf,
            maxinterval=math.inf,
            smoothing=0,
        )

    def descriptor(self, doc: EventDescriptor) -> None:
        if doc["name"] in self._counted:
            self._streams.add(doc["uid"])

    def event(self, doc: Event) -> Event:
        if self._bar is not None and doc["descriptor"] in self._streams:
            bar, total = self._bar, self._bar.total
            bar.update()
            if bar.n == total:
                bar.set_postfix_str("finishing", refresh=self._redraws)
            elif total and not self._redraws and bar.n % math.ceil(total / _LINES_IN_A_FILE) == 0:
                bar.refresh()
        return doc

    def stop(self, doc: RunStop) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str("", refresh=False)
            self._bar.close()
            self._bar = None
