"""A page's title: what was done, and to which sample."""

from collections.abc import Mapping

import numpy as np

from ..runs import Kind, describe, holds, model_source
from ..store import StoredRun, read_stream

_DONE: dict[Kind, str] = {
    "frames": "Frames of {sample}",
    "stack": "A z-stack of {sample}",
    "survey": "A survey of the surface of {sample}",
    "substacks": "Corrected images {depth}in {sample}",
    "tiles": "A wide field, corrected tile by tile, {depth}in {sample}",
    "time_lapse": "A time lapse {depth}in {sample}",
    "wavefronts": "Wavefronts for targets {depth}in {sample}",
    "calibration": "A calibration of {rig}",
    "lag": "The scanner's lag on {rig}",
    "fit": "A fit of the model of {sample}",
    "registration": "The drift of {sample}",
    "troubleshooting": "Why the gain is low in {sample}",
}
_LONGEST = 80


def _sample(run: StoredRun) -> str:
    """Bluesky's own key names it, in this run or in its survey."""
    for source in filter(None, (run, model_source(run))):
        sample = source.start.get("sample")
        name = sample.get("name") if isinstance(sample, Mapping) else sample
        if name := name or describe(source).source:
            return f"{name!s:.{_LONGEST}}"
    return "a simulated sample" if describe(run).frames_simulated else "an unnamed sample"


def page_title(run: StoredRun) -> str:
    about, depth, form = describe(run), "", _DONE.get(describe(run).kind)
    if holds(run, "wavefront"):
        shown = read_stream(run, "wavefront", ["depth", "correction"])
        if (depths := np.rint(shown["depth"][np.isfinite(shown["depth"])])).size:
            depth = (
                " to ".join(f"{d:.0f}" for d in sorted({min(depths), max(depths)})) + " µm deep "
            )
        if about.kind == "substacks" and len(set(shown["correction"])) > 1:
            form = "Corrections compared {depth}in {sample}"
    rig, plan = f"rig {about.rig}", run.start.get("plan_name", "A run")
    if form is None and not (about.rig or "sample" in run.start):
        return str(plan)
    return (form or "{plan} on {sample}").format(
        sample=_sample(run), depth=depth, rig=rig, plan=plan
    )
