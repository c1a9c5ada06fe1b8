"""Making a run of a damaged file's intact documents, and saying what was lost."""

import warnings
from collections import defaultdict
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from .codec import Document, loaded
from .data_key import data_key
from .scan import Record, Scan


def warn_of_damage(damage: str) -> None:
    if damage:
        warnings.warn(damage, RuntimeWarning, stacklevel=4)


def is_start(record: Record) -> bool:
    name, doc = record
    timed = isinstance(doc.get("time"), int | float)
    return name == "start" and isinstance(doc.get("uid"), str) and timed


def made_up_start(records: list[Record], path: Path, modified: float) -> Document:
    """A start document in place of a lost one, from what the others say of their run."""
    uids = (doc["run_start"] for _, doc in records if doc.get("run_start"))
    times = (doc["time"] for _, doc in records if isinstance(doc.get("time"), int | float))
    return {"uid": next(uids, unquote(path.stem)), "time": next(times, modified), "made_up": True}


def _by_descriptor(records: list[Record]) -> tuple[dict[str, Document], dict[str, list[Document]]]:
    """The descriptors, and the events, each by the descriptor's uid."""
    events = defaultdict(list)
    for name, doc in records:
        if name == "event":
            events[doc["descriptor"]].append(doc)
    return {doc["uid"]: doc for name, doc in records if name == "descriptor"}, events


def described(records: list[Record], uid: str, stop: Document | None) -> list[Record]:
    """The records between start and stop, with a descriptor made up for each that is lost."""
    descriptors, events = _by_descriptor(records)
    lost = [key for key in events if key not in descriptors]
    result = []
    for name, doc in records:
        if name == "event" and (key := doc["descriptor"]) not in descriptors:
            stream = _name_of(key, descriptors, events, stop or {}, alone=len(lost) == 1)
            stream = stream or f"unnamed_{lost.index(key) + 1}"
            descriptors[key] = _made_up_descriptor(doc, stream, uid)
            result.append(("descriptor", descriptors[key]))
        if name not in ("start", "stop"):
            result.append((name, doc))
    return result


def _name_of(
    lost: str,
    descriptors: dict[str, Document],
    events: dict[str, list[Document]],
    stop: Document,
    *,
    alone: bool,
) -> str | None:
    """The stream of a lost descriptor's events, where only one is possible."""
    numbers = {event["seq_num"] for event in events[lost]}
    taken, keys = _numbers(descriptors, events), {}
    for doc in descriptors.values():
        keys[doc.get("name", "primary")] = doc["data_keys"].keys()
    counts = stop.get("num_events") or {}
    # A changed setting gives a stream a further descriptor, and its numbering goes on.
    names = [
        name
        for name in keys
        if keys[name] == events[lost][0]["data"].keys()
        and taken[name]
        and taken[name].isdisjoint(numbers)
    ]
    missing = [name for name, count in counts.items() if count and name not in keys]
    names += [name for name in missing if alone or counts[name] == max(numbers)]
    return names[0] if len(names) == 1 else None


def _numbers(
    descriptors: dict[str, Document], events: dict[str, list[Document]]
) -> dict[str, set[int]]:
    numbers: dict[str, set[int]] = defaultdict(set)
    for uid, doc in descriptors.items():
        numbers[doc.get("name", "primary")] |= {event["seq_num"] for event in events.get(uid, ())}
    return numbers


def _made_up_descriptor(event: Document, stream: str, run: str) -> Document:
    def key(value: object) -> Document:
        try:
            return data_key(np.asarray(loaded(value)), "made up")
        except (KeyError, ValueError):  # a kind of value for which the event model has no word
            return data_key("", "made up")

    return {
        "uid": event["descriptor"],
        "run_start": run,
        "name": stream,
        "time": event["time"],
        "data_keys": {name: key(value) for name, value in event["data"].items()},
        "configuration": {},
        "object_keys": {},
        "hints": {},
        "made_up": True,
    }


def damage_report(found: Scan, path: Path, start: Document, stop: Document | None) -> str:
    """Say what a file has lost, as far as the rest of it can tell. Empty if it is whole."""
    began = bool(found.records) and found.records[0][0] == "start"
    if began and not found.damaged:
        return ""
    descriptors, events = _by_descriptor(described(found.records, start["uid"], stop))
    lost = ["its start document, with all metadata"] * (not began)
    lost += [f"the descriptor of {d['name']!r}" for d in descriptors.values() if "made_up" in d]
    numbers, counts = _numbers(descriptors, events), (stop or {}).get("num_events") or {}
    for stream in dict.fromkeys([*numbers, *counts]):
        count = max([counts.get(stream, 0), *numbers[stream]])
        if missing := count - len(numbers[stream]):
            lost.append(f"{missing} of {count} events of {stream!r}")
    losses = f" Lost, at least: {'; '.join(lost)}." if lost else ""
    return (
        f"Run {start['uid'][:8]} is damaged, first at byte {min(found.damaged, default=0)} of "
        f"{path.name}.{losses} Only what is intact is read; restore the file from a copy."
    )
