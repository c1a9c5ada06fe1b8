"""A page's sections. Each yields its parts, or nothing if the run has nothing for it."""

from collections.abc import Iterator

import numpy as np

from ..optics import Interface, Optics
from ..runs import (
    describe,
    fields,
    has_frames,
    has_substacks,
    has_volume,
    length,
    model_source,
    read_event,
    read_model,
    repeated_fields,
    stored_fit,
    substacks,
    survey_of,
)
from ..store import StoredRun, read_stream
from ._calibration import calibration
from ._comparison import MOST_ROWS, comparison_figure
from ._curves import readings_figure, signal_figure, time_figure
from ._diagnosis import diagnosis, index, registration
from ._drawing import NAMES
from ._feedback import feedback, mending
from ._gains import explanation, gains_of
from ._images import (
    MOST_WAVEFRONTS,
    frames_figure,
    pattern_figure,
    volume_figure,
    wavefronts_figure,
)
from ._interface import fit_figure, model_figure, sections_figure
from ._parts import Part, Picture, Table
from ._profile import by_depth, gains_by_depth, substack_signals


def _some(shown: int, count: int) -> str:
    return f" {shown} of {count} are shown, evenly spread." if count > shown else ""


def _number(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "–"


def _side_by_side(run: StoredRun) -> bool:
    return has_substacks(run) and not describe(run).tiles


def _substack_pictures(run: StoredRun, channel: str | None) -> Iterator[Part]:
    parts = substacks(run).values()
    count = len({part["target"][0] for part in parts})
    # A lone sub-stack, or a thin one, shows more from above.
    along = "z" if count < 2 or max(len(part["row"]) for part in parts) < 10 else "y"
    yield Picture(
        comparison_figure(run, along, channel),
        f"Each panel is one sub-stack, with x across and {'z' if along == 'y' else 'y'} down "
        "at the same scale; beside it is the phase on the pupil, which for the model is the "
        "sample's part alone. Frames are averaged over "
        "3×3 pixels, and the sub-stack's median is subtracted. All share one logarithmic "
        "colour scale." + _some(MOST_ROWS, count),
    )


def _volume_pictures(run: StoredRun, channel: str | None) -> Iterator[Part]:
    caption = "Maximum projections along z and y (z not to scale), with square-root colours."
    if tiles := describe(run).tiles:
        caption += (
            f" Stitched from {' × '.join(map(str, tiles['shape']))} tiles (z, y, x), each "
            f"{tiles['width']:.3g} µm wide and with its own wavefront."
        )
    yield Picture(volume_figure(run, channel), caption)


def images(run: StoredRun) -> Iterator[Part]:
    about = describe(run)
    if about.kind == "survey" and model_source(run):  # it is shown with what it found
        return
    if _side_by_side(run) or has_volume(run):
        pictures = _substack_pictures if _side_by_side(run) else _volume_pictures
        # The channel that the plan worked in comes first.
        for channel in sorted(about.channels or [""], key=lambda name: name != about.channel):
            yield from pictures(run, channel if len(about.channels) > 1 else None)
        return
    for name in fields(run, "primary", 2)[:4]:
        rows, columns = read_stream(run, "primary", [name], [])[name].shape[1:]
        yield Picture(
            frames_figure(run, "primary", name),
            f"{name}: frames of {columns} × {rows} pixels as they were read, on one "
            "square-root colour scale.",
        )


def signal(run: StoredRun) -> Iterator[Part]:
    if not has_substacks(run):
        return
    signals = substack_signals(run)
    profile = by_depth(signals)
    if signals["timepoint"].any():
        yield Picture(time_figure(signals), "The brightest frame of each visit, with background.")
    elif len(profile) > 1:
        caption = (
            "The brightest frame of each sub-stack. The background is included, so where the "
            "gain or the power rises with depth, a curve's floor falls."
        )
        if with_paper := {"none", "feedback", "model"} <= {*profile}:
            caption += (
                " For reference, dotted lines are the fits of the paper's authors to their own "
                "measurements of beads in PDMS, on their microscope."
            )
        yield Picture(signal_figure(profile, with_paper), caption)
    corrections, ratios = list(profile), gains_by_depth(run, signals)
    head = ["Depth (µm)", *(NAMES.get(name, name) for name in corrections)]
    head += [gain.heading for gain in gains_of(run, corrections)]
    if sentence := explanation(run, corrections):
        yield sentence
    rows = [
        [_number(depth, ".1f")]
        + [_number(v, ".3g" if abs(v) < 1 else ",.1f" if v < 100 else ",.0f") for v in signals]
        + [_number(value, ".1f") for value in gains]
        for depth, signals, gains in zip(profile.index, profile.values, ratios.values, strict=True)
    ]
    yield Table(
        rows,
        head,
        "Signal: the maximum after a 10 × 10 moving average, in counts at the power and gain from "
        "before the run, background included; ratios leave out a negative one. Sub-stacks at one "
        "depth, such as tiles with and without a bead, are averaged. Compare only runs with the "
        "same pixel size.",
    )


def wavefronts(run: StoredRun) -> Iterator[Part]:
    count = length(run, "wavefront") if describe(run).ours else 0
    if not count or _side_by_side(run):
        return
    yield Picture(
        wavefronts_figure(run),
        "The phase on the pupil, with kx across and ky down, under each target's x, y, z in µm."
        + _some(MOST_WAVEFRONTS, count),
    )
    if has_substacks(run):
        return
    if "slm_pattern" in fields(run, "wavefront", 2):
        yield Picture(pattern_figure(run), "The SLM's pattern for the first target.")
    names = ["target_x", "target_y", "target_z", "depth", "nominal_z"]
    columns = read_stream(run, "wavefront", names, slice(50)).values()
    yield Table(
        [[_number(value, ".2f") for value in row] for row in zip(*columns, strict=True)],
        ["x (µm)", "y (µm)", "z (µm)", "Depth (µm)", "Objective (µm)"],
        "Each wavefront holds with the galvos at x, y and the objective as given."
        + (f" These are the first 50 of {count}." if count > 50 else ""),
    )


def readings(run: StoredRun) -> Iterator[Part]:
    about = describe(run)
    if about.kind == "lag" and length(run, "result") and "lag" in fields(run, "result", 0):
        yield Table([["The scanner's lag", f"{read_stream(run, 'result')['lag'][-1]:.2f} µs"]])
    swept = about.kind in ("stack", "frames") and about.settings
    with_detectors = len(run.start.get("detectors") or ()) > 1
    if length(run, "primary") and (swept or with_detectors or not has_frames(run)):
        if figure := readings_figure(run):
            yield Picture(figure, "The readings that changed during the run.")
        else:
            last = read_stream(run, "primary", fields(run, "primary", 0), [-1])
            hidden = ["time", "seq_num", *(repeated_fields(run) if has_frames(run) else ())]
            rows = [[name, str(value[0])] for name, value in last.items() if name not in hidden]
            yield Table(rows, caption="The last reading.")


def interface(run: StoredRun) -> Iterator[Part]:
    about, source = describe(run), model_source(run)
    if source is None:
        if about.ours and length(run, "model_sections") == 2:
            cuts = [read_event(run, "model_sections", row) for row in (0, 1)]
            yield Picture(sections_figure(cuts), "The IndexVolume. The run keeps only these cuts.")
        if about.survey_uid:
            yield f"The survey, run {about.survey_uid[:8]}, is not in this store."
        return
    found, optics = read_model(source), about.optics or Optics()
    if fit := stored_fit(source):
        yield f"The survey found {fit.summary}"
        yield Picture(
            fit_figure(fit, optics, source),
            "a, A cross-section of the survey with the faces found in it; z is stretched. b, What "
            "the fitted shape leaves, or the layer's true thickness. c, The model. A face that is "
            "seen through another medium lies deeper than it appears. d, The top face that was "
            "seen; any pink parts were not measured.",
        )
        return
    if not isinstance(found, Interface):
        yield Picture(model_figure(found, optics, None), f"The model, {found!r}.")
        return
    survey = source if survey_of(source) else None
    caption = "The index model along the dashed line of the height map, whose pink parts were not "
    caption += "measured but filled in. z is stretched in the cross-section."
    if survey is not None:
        caption = (
            "a, A cross-section of the survey with the fitted interface; z is stretched. b, The "
            "dashed column, with the stored height and, at a step, its sigmoid. c, The index "
            "model in the same plane. d, The whole map; any pink parts were filled in."
        )
    yield Picture(model_figure(found, optics, survey), caption)
    rows, columns = found.z.shape
    yield Table(
        [
            ["Area", f"{columns * found.pitch:.0f} × {rows * found.pitch:.0f} µm"],
            ["Mean z", f"{found.mean_z:.2f} µm"],
            ["Roughness", f"{found.z[found.valid].std():.2f} µm rms"],
            ["Measured", f"{found.valid.mean():.1%} of the map, at {found.pitch:.3g} µm per pixel"],
        ]
    )


SECTIONS = {
    "Diagnosis": diagnosis,
    "Index": index,
    "Mending": mending,
    "Images": images,
    "Signal": signal,
    "Wavefronts": wavefronts,
    "Readings": readings,
    "Feedback": feedback,
    "Drift": registration,
    "Interface": interface,
    "Calibration": calibration,
}
