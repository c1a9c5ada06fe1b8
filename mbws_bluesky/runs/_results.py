"""The calibrations and models that runs hold, read back as this package's own types."""

import hashlib
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..analysis import Stack, SurveyFit, pitch_of
from ..errors import InputError
from ..optics import Calibration, IndexVolume, Interface, Model, model_from_fields
from ..store import Store, StoredRun, read_stream, run_damage, run_status
from ._description import Description
from ._frames import frame_matrix, frame_table
from ._reading import describe, descriptions, find_run, holds, length, read_event, title


def _last_event(run: StoredRun, stream: str) -> dict[str, Any]:
    if not holds(run, stream):
        raise InputError(f"{title(run)}, {run_status(run)}, holds no {stream}.")
    event = dict(read_event(run, stream, -1))
    if run_damage(run) and event["seq_num"] != run.stop.get("num_events", {}).get(stream):
        raise InputError(f"{title(run)} is damaged, and may have lost its last {stream}.")
    del event["time"], event["seq_num"]
    return event


def calibration_of(run: StoredRun) -> Calibration:
    """The calibration that a run measured, with the setup that the run recorded."""
    event = _last_event(run, "calibration")
    event["system_correction"] = np.trim_zeros(event["system_correction"], "b")
    event["wavelength"] = None if np.isnan(event["wavelength"]) else float(event["wavelength"])
    errors = [key for key in event if key.startswith("uncertainty_")]
    event["uncertainty"] = {key.partition("_")[2]: event.pop(key) for key in errors}
    found, about = Calibration(**event, uid=run.start["uid"]), describe(run)
    return found.measured_with(about.optics, about.setup) if about.optics else found


def calibration_in(run: StoredRun) -> Calibration | None:
    """The calibration that the run measured, or else the one that it used."""
    return calibration_of(run) if holds(run, "calibration") else describe(run).calibration


def find_calibration(
    db: Store, rig: str | None = None, *, simulated: bool | None = None
) -> Calibration | None:
    """The newest stored calibration, or None; if given, of this rig and with such frames."""
    for run in db(provides="calibration", **({} if rig is None else {"rig": rig})):
        about = describe(run)
        wanted = about.provides == "calibration" and simulated in (None, about.frames_simulated)
        if wanted and run_status(run) == "success":
            return calibration_of(run)
        if wanted and run_damage(run):
            message = f"{title(run)} is damaged, so its calibration is passed over."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return None


def model_stream(run: StoredRun) -> str | None:
    """The stream with the model that a run made, or else with the one that it was given."""
    about = describe(run)
    streams = ("model", about.model_stream, "interface") if about.ours else ()
    return next((stream for stream in streams if stream and length(run, stream)), None)


def model_in(run: StoredRun, stream: str) -> Model:
    event = _last_event(run, stream)
    return model_from_fields(str(event.pop("kind", "interface")), event)


def read_model(run: StoredRun) -> Model:
    """The model of the sample that a run found, or that it was given."""
    return model_in(run, model_stream(run) or "model")


def read_interface(run: StoredRun) -> Interface:
    """The interface that a survey found."""
    model = model_in(run, model_stream(run) or "interface")
    if not isinstance(model, Interface):
        raise InputError(f"{title(run)} holds {model!r}, not one interface. Use read_model.")
    return model


def model_source(run: StoredRun) -> StoredRun | None:
    """The run that holds this one's model: itself, or its survey if that is in the store."""
    if model_stream(run):
        return run
    try:
        return find_run(run.db, uid) if (uid := describe(run).survey_uid) else None
    except ValueError:
        return None


def survey_of(run: StoredRun) -> Description | None:
    """The description under which a run took a survey's frames, if it did."""
    return next((about for about in descriptions(run).values() if about.kind == "survey"), None)


def stored_fit(run: StoredRun) -> SurveyFit | None:
    """What a survey found, if that was more than a map."""
    if not (survey_of(run) and length(run, "interface_fit")):
        return None
    event, top = _last_event(run, "interface_fit"), model_in(run, "interface")
    assert isinstance(top, Interface)
    fit = SurveyFit(read_model(run), (top,), str(event["summary"]))
    if "lower" not in event:
        return replace(fit, misfit=event["misfit"])
    lower = replace(top, z=np.nan_to_num(event["lower"]), valid=np.isfinite(event["lower"]))
    return replace(fit, faces=(top, lower))


def survey_rows(run: StoredRun) -> NDArray:
    """The rows of ``primary`` that are a survey's."""
    numbers = [number for number, about in descriptions(run).items() if about.kind == "survey"]
    return np.flatnonzero(np.isin(frame_table(run)["description"], numbers))


def survey_stack(run: StoredRun) -> Stack:
    table, rows = frame_table(run), survey_rows(run)
    matrix = frame_matrix(run, table["description"][rows])
    images = read_stream(run, "primary", ["image"], rows)["image"]
    return Stack(images, table["piezo"][rows], pitch_of(matrix), matrix)


def fingerprint(model: Model) -> str:
    """A checksum of a model. A volume's is of its indices, taken layer by layer."""
    if isinstance(model, IndexVolume):
        digest = hashlib.sha256(repr(model.n.shape).encode())
        for layer in model.n:
            digest.update(np.ascontiguousarray(layer, "<f4").data)
        return digest.hexdigest()
    digest = hashlib.sha256(model.kind.encode())
    for name, value in sorted(model.to_fields().items()):
        digest.update(f"{name}{np.shape(value)}".encode() + np.asarray(value).tobytes())
    return digest.hexdigest()
