"""Finding the calibration and the model that a plan works from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..optics import Calibration, IndexVolume, Interface, Model
from ..runs import (
    calibration_of,
    find_calibration,
    find_run,
    fingerprint,
    interface_event,
    read_interface,
)
from ._protocols import MicroscopeLike, Plan
from ._run import Run
from ._stubs import in_background, result_of

# The model is wrong by about this much, µm, before a bead loses a percent of its signal.
STAGE_TOLERANCE = 1.0


@dataclass(frozen=True)
class Survey:
    """An interface, the run that measured it, and where the stage stood."""

    interface: Interface
    uid: str
    stage: tuple[float, float] | None


def _db(microscope: MicroscopeLike) -> Any:
    if microscope.open_db is None:
        raise ValueError("Runs can be named by uid only in a session with a store.")
    return microscope.open_db()


def known_calibration(microscope: MicroscopeLike, given: Any = None) -> Calibration | None:
    """The one given (itself or its run's uid), else the session's, else the rig's last stored."""
    if isinstance(given, Calibration):
        return given
    if isinstance(given, str):
        return calibration_of(find_run(_db(microscope), given))
    if given is not None:
        raise TypeError(f"calibration must be a Calibration or a run's uid, not {given!r}.")
    if microscope.calibration is None and microscope.open_db is not None:
        rig, simulated = (microscope.provenance()[key] for key in ("rig", "simulated"))
        microscope.calibration = find_calibration(_db(microscope), rig, simulated=simulated)
    return microscope.calibration


def needed_calibration(microscope: MicroscopeLike, given: Any) -> Calibration:
    calibration = known_calibration(microscope, given)
    if calibration is None:
        raise ValueError(
            f"Rig {microscope.provenance()['rig']!r} has no calibration yet. Run "
            "RE(calibrate(microscope)), or set microscope.calibration = read_calibration(path)."
        )
    return calibration


def _survey(microscope: MicroscopeLike, uid: str | None) -> Survey:
    if uid is not None:
        header = find_run(_db(microscope), uid)
        settings = header.start.get("settings")
        stage = (settings["stage_x"], settings["stage_y"]) if settings else None
        return Survey(read_interface(header), header.start["uid"], stage)
    # A stored survey is never taken unasked: it may be of another sample.
    if microscope.survey is None:
        raise ValueError(
            "This session has no survey yet of the sample as it now lies. Run "
            "RE(survey(microscope)), or pass model= the uid of a stored survey, an Interface or "
            "an IndexVolume."
        )
    return microscope.survey


def needed_model(run: Run, given: Any) -> Plan[Model]:
    """The model to use, recorded so that the run can be verified."""
    if given is None or isinstance(given, str):
        survey = _survey(run.microscope, given)
        here = run.found["stage_x"], run.found["stage_y"]
        if survey.stage and np.hypot(*np.subtract(here, survey.stage)) > STAGE_TOLERANCE:
            raise ValueError(
                "The stage has moved since the survey, from ({:g}, {:g}) to ({:g}, {:g}) µm. "
                "Move it back, or survey again.".format(*survey.stage, *here)
            )
        run.md |= {"survey_uid": survey.uid, "model": "survey"}
        return survey.interface
    if isinstance(given, Interface):
        run.md["model"] = "interface"
    elif isinstance(given, IndexVolume):
        digest = yield from result_of(run.microscope, in_background(fingerprint, given))
        geometry = {"pitch": given.pitch, "z_step": given.z_step, "top": given.top}
        run.md |= {"model": "volume", "volume": {**geometry, "sha256": digest}}
    else:
        raise TypeError(
            "model must be a survey's uid, an Interface or an IndexVolume, "
            f"not {type(given).__name__}."
        )
    return given


def store_model(run: Run, model: Model) -> Plan[None]:
    """An interface that no survey holds is kept in the run that used it."""
    if run.md["model"] == "interface" and isinstance(model, Interface):
        yield from run.emit("interface", **interface_event(model))
