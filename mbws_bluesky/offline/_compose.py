"""Runs that are composed from a lab's own data, without a RunEngine."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import event_model
import numpy as np

from ..analysis import Dye, Preparation, Shape, Stack, SurveyFit
from ..callbacks import Callback
from ..optics import Calibration, Model, Optics, Wavefront, slm_pattern
from ..runs import (
    Description,
    Event,
    Stream,
    describe_field,
    pupil_phase,
    survey_events,
    wavefront_event,
)

Metadata = Mapping[str, object]


def _compose(
    callback: Callback, about: Description, md: Metadata, streams: Mapping[Stream, Iterable[Event]]
) -> str:
    run = event_model.compose_run(metadata={**md, **about.to_start()})
    callback("start", run.start_doc)
    for name, events in streams.items():
        stream = None
        for data in events:
            if stream is None:
                keys = {key: describe_field(key, value) for key, value in data.items()}
                stream = run.compose_descriptor(name=name, data_keys=keys)
                callback("descriptor", stream.descriptor_doc)
            callback("event", stream.compose_event(data, dict.fromkeys(data, time.time())))
    callback("stop", run.compose_stop())
    return run.start_doc["uid"]


def _origin(md: Metadata, *keys: str) -> Description:
    """Of data from elsewhere, only the caller can say where it is from."""
    origin = {key: md[key] for key in ("rig", "simulated", "seed", "source", *keys) if key in md}
    return Description.from_values(origin)


def record_stack(
    stack: Stack,
    callback: Callback,
    md: Metadata,
    survey: tuple[Preparation, Optics, SurveyFit] | None = None,
    calibration: Calibration | None = None,
) -> str:
    full_scale = np.iinfo(stack.data.dtype).max if stack.data.dtype.kind in "iu" else np.inf
    frames: Iterable[Event] = (
        {
            "image": np.asarray(image),
            "mean": float(image.mean()),
            "saturated": bool(image.max() >= full_scale),
            "piezo": float(z),
            "power": 1.0,
            "gain": 1.0,
        }
        for image, z in zip(stack.data, stack.z, strict=True)
    )
    about = _origin(md)
    about = replace(
        about, kind="stack", frame_matrix=stack.frame_matrix.tolist(), num_points=len(stack.z)
    )
    streams: dict[Stream, Iterable[Event]] = {"primary": frames}
    if survey is not None:
        prepared, optics, fit = survey
        about = replace(about, kind="survey", provides="interface", optics=optics, **vars(prepared))
        if calibration and (calibration.distortion or calibration.curvature):
            about = replace(about, calibration=calibration, calibration_uid=calibration.uid or None)
        streams |= {stream: [event] for stream, event in survey_events(fit).items()}
    return _compose(callback, about, {"plan_name": "import_stack", **md}, streams)


def import_stack(
    stack: Stack,
    callback: Callback,
    *,
    dye: Dye | None = "above",
    shape: Shape = "surface",
    wall: float | None = None,
    n_wall: float | None = None,
    optics: Optics | None = None,
    calibration: Calibration | None = None,
    md: Metadata | None = None,
) -> str:
    """Turn a stack into a run, so that callbacks and queries work on it. Returns its uid.

    Parameters
    ----------
    stack
        From `read_stack`.
    callback
        Gets the documents; usually a `StoreWriter`.
    dye
        For a survey, what is bright. Its model is fitted and stored too. None for any other stack.
    shape, wall, n_wall, optics
        As for `fit_survey`.
    calibration
        Its distortion and field curvature are taken out of a survey's model.
    md
        Metadata for the run.
    """
    if dye is None:
        return record_stack(stack, callback, md or {})
    prepared, optics = Preparation(dye, shape, wall, n_wall), optics or Optics()
    fit = prepared.fit(stack, optics, calibration)
    return record_stack(stack, callback, md or {}, (prepared, optics, fit), calibration)


def piezo_for(wavefront: Wavefront, calibration: Calibration | None) -> float:
    sag = calibration.focus_offset(*wavefront.target[:2]) if calibration else 0.0
    return wavefront.nominal_z - sag


def record_wavefronts(
    wavefronts: Sequence[Wavefront],
    callback: Callback,
    model: Model,
    calibration: Calibration | None,
    md: Metadata,
) -> str:
    optics = wavefronts[0].optics
    about = _origin(md, "dye", "method", "survey_uid")
    about = replace(
        about,
        kind="wavefronts",
        model="survey",
        optics=optics,
        targets=tuple(wavefront.target for wavefront in wavefronts),
        calibration=calibration,
        calibration_uid=(calibration and calibration.uid) or None,
    )
    events = (
        wavefront_event(
            "model", index, w.target, w.target[2] - model.surface_z, piezo_for(w, calibration)
        )
        | {"phase": pupil_phase(optics, w.phase_at)}
        | ({"slm_pattern": slm_pattern(w, calibration)} if calibration else {})
        for index, w in enumerate(wavefronts)
    )
    return _compose(callback, about, {**md, "plan_name": "correct"}, {"wavefront": events})
