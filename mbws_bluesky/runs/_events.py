"""The events of our streams, and their fields' units."""

from collections.abc import Callable
from typing import Literal, TypedDict, cast

import numpy as np
from event_model import DataKey
from numpy.typing import NDArray

from ..analysis import SurveyFit
from ..optics import Calibration, Model, Optics, Point, Pupil
from ..store import data_key

Value = float | str | NDArray
Event = dict[str, Value]
#: A model that was given is kept in a stream of its own, which its description names.
Stream = Literal[
    "primary",
    "wavefront",
    "description",
    "interface",
    "interface_fit",
    "model",
    "calibration",
    "camera",
    "response",
    "field",
    "check",
    "cost",
    "bead",
    "feedback",
    "feedback_check",
    "search",
    "mending",
    "model_sections",
    "result",
    "index",
    "surface",
    "registration",
    "findings",
    "spot",
    "turned_down",
]
#: The corrections whose patterns follow from the model, so that `verify` can recompute them.
COMPUTED = ("model", "refined")

_LENGTHS = (
    "piezo nominal_z depth target_x target_y target_z center_x center_y center_z bead_x bead_y "
    "height pitch shift_x shift_y shift_z residual lower change heights box"
)
_UNITS = {"image": "counts", "mean": "counts", "power": "%", "phase": "rad", "lag": "µs"}
_UNITS |= {"light": "ms", "seconds": "s"}
_UNITS |= dict.fromkeys(_LENGTHS.split(), "µm")


class FrameLabels(TypedDict):
    """What each event of ``primary`` says beside the instruments' readings."""

    #: The row of ``wavefront`` that was on the SLM, or -1.
    substack: int
    timepoint: int
    description: int
    #: Where the frame looked, on the sample as it lay when the run began. NaN if unknown.
    center_x: float
    center_y: float
    center_z: float


def describe_field(name: str, value: Value) -> DataKey:
    per_channel = name.partition("_")[0] if name.startswith(("image_", "mean_")) else name
    return cast(DataKey, data_key(value, "mbws_bluesky", _UNITS.get(per_channel, "")))


def calibration_event(calibration: Calibration) -> Event:
    errors = {f"uncertainty_{name}": error for name, error in calibration.uncertainty.items()}
    fields = calibration.to_dict() | errors
    values = {k: np.asarray(v) for k, v in fields.items() if k not in ("uid", "uncertainty")}
    values["wavelength"] = np.array(calibration.wavelength or np.nan)
    values["system_correction"] = np.array(calibration.system_correction or [0.0])
    return {key: value if value.ndim else value.item() for key, value in values.items()}


def model_event(model: Model) -> Event:
    return {**model.to_fields(), "kind": model.kind}


def survey_events(fit: SurveyFit) -> dict[Stream, Event]:
    """The top face as it was seen; and, if the model is more than that, it and how it fits."""
    top, *lower = fit.faces
    events: dict[Stream, Event] = {"interface": model_event(top)}
    if fit.model is not top:
        how: Event = {"residual": fit.residual, "misfit": fit.misfit}
        if lower:
            how = {"lower": np.where(lower[0].valid, lower[0].z, np.nan)}
        events |= {
            "model": model_event(fit.model),
            "interface_fit": {"summary": fit.summary, **how},
        }
    return events


def wavefront_event(
    correction: str, index: int, target: Point, depth: float, nominal_z: float, description: int = 0
) -> Event:
    """The scalars of an event in the stream `wavefront`."""
    place = dict(zip(("target_x", "target_y", "target_z"), target, strict=True))
    return {
        "correction": correction,
        "target": index,
        **place,
        "depth": depth,
        "nominal_z": nominal_z,
        "description": description,
    }


def pupil_phase(optics: Optics, phase_at: Callable[[NDArray, NDArray], NDArray]) -> NDArray:
    """A phase as runs hold it: 256² across the pupil, and NaN outside it."""
    pupil = Pupil(optics, 256)
    return np.where(pupil.inside, phase_at(pupil.kx, pupil.ky), np.nan).astype(np.float32)
