"""Runs as text and as HTML. What users wrote in their metadata stays text in both."""

import html
import reprlib
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

from ._protocols import StoredRun
from ._run_files.codec import Document
from ._run_files.file_run import FileRun
from ._search import find
from ._status import run_damage, run_status, source_of, status_of

Row = dict[str, str]

_CHECKED_BYTES = 32_000_000  # what a listing reads through in the blink of an eye
_WIDTHS = {"uid": 8, "started": 16, "plan": 17, "status": 11, "frames": 6}
_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 70
_brief.maxlevel = 2


def printable(value: object, longest: int = 80) -> str:
    """One line, with line breaks, escape codes and changes of direction spelled out."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value)[: longest + 1])
    return text if len(text) <= longest else text[: longest - 1] + "…"


def summaries(runs: Iterable[StoredRun], *, check: bool = False) -> Iterator[Row]:
    """A row for each run. Those that were too large to look through have the key "unchecked"."""
    room = _CHECKED_BYTES
    for run in runs:
        source = source_of(run)
        size = source.size if isinstance(source, FileRun) and source.ends_are_whole else 0
        checked = check or size <= room
        room -= size * checked
        start = source.start
        row = {
            "uid": start["uid"][:8],
            "scan_id": start.get("scan_id", ""),
            "started": _date(start["time"]),
            "plan": start.get("plan_name", ""),
            "status": "damaged" if checked and source.damage() else status_of(source.stop),
            "frames": ((source.stop or {}).get("num_events") or {}).get("primary", ""),
            "rig": f"{start.get('rig', '')}{_nature(start)}",
        }
        shown = {key: printable(value, 48) for key, value in row.items()}
        yield shown if checked else shown | {"unchecked": ""}


def _nature(start: Document) -> str:
    if find(start, "mbws.mixed") is True:
        return " (partly simulated)"
    return " (simulated)" * (start.get("simulated") is True)


def _date(seconds: float) -> str:
    try:
        return time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))
    except (OverflowError, OSError, ValueError):
        return str(seconds)


def text_table(rows: Sequence[Row], columns: Sequence[str]) -> str:
    lines = [{key: key for key in columns}, *rows]
    widths = {k: max(_WIDTHS.get(k, 0), *(len(line[k]) for line in lines)) for k in columns}
    align = {key: ">" if key in ("frames", "scan_id") else "<" for key in columns}
    return "\n".join(
        "  ".join(f"{line[key]:{align[key]}{widths[key]}}" for key in columns).rstrip()
        for line in lines
    )


def html_table(rows: Iterable[Iterable[str]], heads: Iterable[str], caption: str) -> str:
    def line(cells: Iterable[str], tag: str) -> str:
        # The class keeps a notebook from setting what lies between two $ as a formula.
        opening = f'<{tag} class="tex2jax_ignore mathjax_ignore" style="text-align: left">'
        return f"<tr>{''.join(f'{opening}{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = line(heads, "th") + "".join(line(row, "td") for row in rows)
    return f"<table><caption>{html.escape(caption)}</caption>{body}</table>"


class Shown:
    """Makes a run print as its status, its streams and its metadata."""

    def __repr__(self) -> str:
        title, facts = self._facts()
        width = max(map(len, facts))
        return "\n".join([title, *(f"  {key:{width}}  {value}" for key, value in facts.items())])

    def _repr_html_(self) -> str:
        title, facts = self._facts()
        return html_table(facts.items(), (), title)

    def _facts(self) -> tuple[str, Row]:
        run = cast(StoredRun, self)
        source = source_of(run)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # it is printed
            streams = source.streams()
        start = source.start
        title = f"Run {start['uid']}, {_date(start['time'])}, {run_status(run)}"
        facts = {"damage": printable(damage, 500)} if (damage := run_damage(run)) else {}
        if reason := (source.stop or {}).get("reason"):
            facts["reason"] = printable(reason, 200)
        for name, stream in streams.items():
            fields = ", ".join(stream.descriptors[0]["data_keys"])
            facts[printable(f"[{name}]", 30)] = printable(f"{len(stream)} × ({fields})")
        for key, value in start.items():
            if key not in ("uid", "time"):
                text = value if isinstance(value, str) else _brief.repr(value)
                facts.setdefault(printable(key, 30), printable(text))
        return printable(title, 120), facts
