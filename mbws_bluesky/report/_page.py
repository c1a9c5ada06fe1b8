"""A run's HTML page."""

import os
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import __version__
from ..files import replacing
from ..runs import RUN_FORMAT, describe, fields, length, loss, model_source, numbers
from ..store import StoredRun, read_stream, run_damage, run_status
from ._title import page_title

if TYPE_CHECKING:
    from ._parts import Part

LONGEST_VALUE = 600
_STATUS = {
    "success": "Completed",
    "fail": "Failed",
    "abort": "Aborted",
    "interrupted": "Interrupted",
    "running": "Still running",
    "damaged": "Damaged",
}
# These are shown elsewhere on the page, or are of use to programs only.
_NOT_LISTED = {"time", "calibration", "hints", "plan_type", "frame_matrix", "plan_name", "mbws"}


def _text(value: object, nested: bool = False) -> str:
    """Metadata as short, readable text."""
    if isinstance(value, Mapping):
        text = ", ".join(f"{key} = {_text(item, True)}" for key, item in value.items())
        text = f"{{{text}}}" if nested else text
    elif isinstance(value, list | tuple):
        shown = [_text(item, True) for item in value[:13]]
        text = f"[{', '.join(shown)}{f', … {len(value)} in all' if len(value) > 13 else ''}]"
    else:
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text if len(text) <= LONGEST_VALUE else text[:LONGEST_VALUE] + " …"


def _saturated(run: StoredRun) -> list[int] | None:
    """The saturated frames, from 1; None if the run does not say."""
    names = [name for name in fields(run, "primary", 0) if "saturated" in name.split("_")]
    if not names:
        return None
    flags = [column.astype(bool) for column in read_stream(run, "primary", names).values()]
    return numbers(run, "primary")[np.flatnonzero(np.any(flags, axis=0))].tolist()


def _provenance(run: StoredRun) -> dict[str, object]:
    about, listed = describe(run), dict(run.start)
    if about.ours:  # steps may have used something else than the run began with
        listed |= about.to_start() | {"mbws_format": listed.get("mbws_format", RUN_FORMAT)}
    if about.drivers:
        listed["instruments"] = {name: source["driver"] for name, source in about.drivers.items()}
    if len(about.channels) > 1:
        listed |= {"channels": about.channels, "channel in `image`": about.channel}
    if any(about.shift):
        listed["sample moved by"] = about.shift
    return {key: value for key, value in listed.items() if key not in _NOT_LISTED}


def _facts(run: StoredRun) -> dict[str, object]:
    about, source = describe(run), model_source(run)
    start, stop, status = run.start, run.stop or {}, run_status(run)
    began = datetime.fromtimestamp(start["time"]).astimezone()
    return {
        "plan": start.get("plan_name", "run"),
        "title": page_title(run),
        "uid": start["uid"],
        "rig": about.rig,
        "simulated": about.simulated,
        "mixture": about.simulated_instruments if about.mixed else [],
        "began": began.strftime("%Y-%m-%d %H:%M:%S %z"),
        "seconds": stop["time"] - start["time"] if stop and "interrupted" not in stop else None,
        "complete": status == "success",
        "status": _STATUS.get(status, status),
        "reason": run_damage(run) or stop.get("reason"),
        "survey_loss": loss(source) if source and source.start["uid"] != start["uid"] else "",
        "events": {name: length(run, name) for name in run.stream_names},
        "expected": about.num_points if about.ours else start.get("num_points"),
        "saturated": _saturated(run),
        "metadata": {key: _text(value) for key, value in _provenance(run).items()},
        "version": __version__,
    }


def write_report(run: StoredRun, path: str | os.PathLike[str]) -> None:
    """Write a run's figures, tables and provenance as one self-contained HTML page.

    Parameters
    ----------
    run
        Any stored run, finished or not. The survey that it names is drawn too, if the store has it.
    path
        The page's file. One that exists is replaced, once the new page is whole.
    """
    # Matplotlib is slow to import, and tables and exports have no use for it.
    import jinja2
    import matplotlib.style

    from ._sections import SECTIONS

    # First, so that a run which ends meanwhile is not called complete above half its figures.
    facts = _facts(run)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with replacing(Path(path)) as scratch:
        sections: dict[str, list[Part]] = {}
        # A user's own style must not change the page, nor a $ in a field's name start a formula.
        with matplotlib.style.context(["default", {"text.parse_math": False}]):
            for title, section in SECTIONS.items():
                parts = sections[title] = []
                try:
                    parts.extend(section(run))
                except ValueError as error:
                    parts.append(f"This could not be drawn. {error}")
            page = environment.get_template("page.html").render(sections=sections, **facts)
        scratch.write_text(page, encoding="utf-8", errors="replace")
