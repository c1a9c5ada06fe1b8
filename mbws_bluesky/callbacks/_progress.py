"""A progress bar per run."""

import math
import sys
from functools import partial

from event_model import DocumentRouter, Event, EventDescriptor, RunStart, RunStop
from tqdm import tqdm

from .._console import in_turn
from ..runs import describe_start

#: In a file, where a bar cannot be redrawn, it is written this many times after its start.
_LINES_IN_A_FILE = 4


class Progress(DocumentRouter):
    """Shows how many of a run's frames and batches of feedback are done, on standard error.

    It draws on another thread, so that a blocked console cannot hold up a plan.
    """

    def __init__(self) -> None:
        super().__init__()
        self._bar: _Bar | None = None
        self._streams: set[str] = set()
        self._counted = ["primary"]

    def start(self, doc: RunStart) -> None:
        self._streams = set()
        run = describe_start(doc)
        if not run.ours:  # a stock plan's table is its progress
            return
        self._counted = ["primary", "feedback"] if run.num_feedback else ["primary"]
        total = run.num_points and run.num_points + (run.num_feedback or 0)
        self._bar = _Bar()
        title = f"{doc.get('plan_name', 'run')} {doc['uid'][:8]}"
        in_turn(partial(self._bar.open, title, total), wait=False)

    def descriptor(self, doc: EventDescriptor) -> None:
        if doc["name"] in self._counted:
            self._streams.add(doc["uid"])

    def event(self, doc: Event) -> Event:
        if self._bar is not None and doc["descriptor"] in self._streams:
            in_turn(self._bar.advance, wait=False)
        return doc

    def stop(self, doc: RunStop) -> None:
        if self._bar is not None:
            in_turn(self._bar.close)
            self._bar = None


class _Bar:
    def open(self, title: str, total: int | None) -> None:
        redraws = sys.stderr.isatty() or "ipykernel" in sys.modules  # a notebook redraws too
        bar = "{percentage:3.0f}% |{bar:25}| {elapsed} < {remaining}{postfix}"
        self._step = 0 if redraws or not total else math.ceil(total / _LINES_IN_A_FILE)
        self._redraws = redraws
        self._tqdm = tqdm(
            total=total,
            desc=title,
            bar_format="{desc:28}" + (bar if total else "{n} frames, {elapsed}"),
            mininterval=0.5 if redraws else math.inf,
            maxinterval=math.inf,
            smoothing=0,
        )

    def advance(self) -> None:
        bar = self._tqdm
        bar.update()
        if bar.n == bar.total:
            bar.set_postfix_str("finishing", refresh=self._redraws)
        elif self._step and bar.n % self._step == 0:
            bar.fp.write("\n")
            bar.refresh()

    def close(self) -> None:
        self._tqdm.set_postfix_str("", refresh=False)
        if not self._redraws:
            self._tqdm.fp.write("\n")
        self._tqdm.close()
