"""Finding the calibration and the model that a plan works from."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._console import say
from ...errors import InputError
from ...optics import Calibration, IndexVolume, Model, Optics, Point, choose_method
from ...protocols import MicroscopeLike, Survey
from ...runs import calibration_of, find_run, fingerprint, model_stream, read_model
from .messages import Plan, in_background, result_of
from .operator import stage_position
from .surveys import optics_for, store_of, stored_survey

#: Itself, its run's uid, or its values as ``plan_args`` hold them.
CalibrationGiven = Calibration | str | dict | None
#: Itself, its run's uid, or its checksum as ``plan_args`` hold it.
ModelGiven = Model | str | None

_CHECKSUM = "sha256:"


@dataclass(frozen=True)
class Inputs:
    """All that a wavefront follows from, but its target."""

    survey: Survey
    calibration: Calibration
    optics: Optics
    method: str | None
    #: How far the sample has moved since the survey, µm.
    shift: Point
    #: Of a model that no survey holds.
    checksum: str = field(default="", compare=False)

    @cached_property
    def model(self) -> Model:
        """The model as the sample lies now."""
        model = self.survey.interface
        return model.shifted(*self.shift) if any(self.shift) else model

    def description(self) -> dict[str, object]:
        model, volume = self.survey.interface, None
        if isinstance(model, IndexVolume):
            geometry = {"pitch": model.pitch, "z_step": model.z_step, "top": model.top}
            volume = {
                **geometry,
                "origin": model.origin,
                "sha256": self.checksum.removeprefix(_CHECKSUM),
            }
        return {
            "model": "survey" if self.survey.uid else model.kind,
            "survey_uid": self.survey.uid or None,
            "volume": volume,
            "shift": self.shift,
            "method": self.method,
            "optics": self.optics,
        }


@dataclass(frozen=True)
class Site:
    """Where one sub-stack is taken."""

    target: Point
    depth: float
    nominal_z: float
    depth_per_travel: float = 1.0


def _calibration(microscope: MicroscopeLike, given: object) -> Calibration | None:
    """The one given, else the session's, else the rig's last stored."""
    if given is None:
        return microscope.calibration
    if isinstance(given, Calibration):
        return given
    if isinstance(given, str):
        return calibration_of(find_run(store_of(microscope), given))
    if isinstance(given, Mapping):
        return Calibration(**given)
    raise TypeError(f"calibration must be a Calibration or a run's uid, not {given!r}.")


def instrument_setup(microscope: MicroscopeLike) -> Mapping[str, str]:
    """The keys of the rig file on which a calibration depends. A lab's own class may state none."""
    return getattr(microscope, "rig_setup", {})


def _mismatch(microscope: MicroscopeLike, calibration: Calibration) -> str:
    """Why a calibration does not hold for the microscope as it is now; or "" if it does."""
    if calibration.uid and not calibration.setup and microscope.open_db:
        # An older file states no setup, but the run that measured it may be in this store.
        with contextlib.suppress(InputError):
            calibration = calibration_of(find_run(microscope.open_db(), calibration.uid))
    return calibration.mismatch(microscope.optics, instrument_setup(microscope))


def known_calibration(microscope: MicroscopeLike, given: object = None) -> Calibration | None:
    """For a step that can do without: the one given, or else the session's if that still holds."""
    if given is not None:
        return needed_calibration(microscope, given)
    calibration = microscope.calibration
    return None if calibration is None or _mismatch(microscope, calibration) else calibration


def earlier_calibration(microscope: MicroscopeLike, given: object = None) -> Calibration | None:
    """The same for a plan, which says why if it passes over the session's."""
    calibration = known_calibration(microscope, given)
    if calibration is None and (stale := microscope.calibration):
        say(f"{_mismatch(microscope, stale)} This run does without it.")
    return calibration


def needed_calibration(microscope: MicroscopeLike, given: object) -> Calibration:
    """The one given, or else the session's. One that was measured with another setup is refused."""
    calibration = _calibration(microscope, given)
    if calibration is None:
        raise InputError(
            f"Rig {microscope.provenance()['rig']!r} has no calibration yet. Run "
            "RE(calibrate(microscope)), or set microscope.calibration = read_calibration(path)."
        )
    if reason := _mismatch(microscope, calibration):
        raise InputError(
            f"{reason} Calibrate this setup. If you change between setups, give each a rig name "
            "of its own."
        )
    return calibration


def _model_with(microscope: MicroscopeLike, checksum: str) -> Model:
    for run in store_of(microscope)(mbws_model=checksum):
        if model_stream(run) and _CHECKSUM + fingerprint(model := read_model(run)) == checksum:
            return model
    raise InputError(
        f"No run of the store holds the model {checksum[:20]}... Runs do not hold an IndexVolume: "
        "give that itself as model=."
    )


def _survey(microscope: MicroscopeLike, given: object, stage: tuple[float, float] | None) -> Survey:
    if isinstance(given, str) and given.startswith(_CHECKSUM):
        given = _model_with(microscope, given)
    if isinstance(given, str):
        return stored_survey(microscope, given)
    if isinstance(given, Model):
        return Survey(given, "", stage)
    if given is not None:
        raise TypeError(
            "model must be a survey's uid, or a model such as an Interface or an IndexVolume, "
            f"not {type(given).__name__}."
        )
    # A stored survey is never taken unasked: it may be of another sample.
    if microscope.survey is None:
        raise InputError(
            "This session has no survey yet of the sample as it now lies. Run "
            "RE(survey(microscope)), or pass model= the uid of a stored survey, an Interface or "
            "an IndexVolume."
        )
    return microscope.survey


def find_inputs(
    microscope: MicroscopeLike,
    model: object,
    method: str | None,
    calibration: object,
    *,
    usual: Inputs | None = None,
    stage: tuple[float, float] | None = None,
) -> Plan[Inputs]:
    """What was given, else the ``usual``, else the session's.

    A model that no survey holds is of the sample as it lay with the stage at ``stage``.
    """
    if usual and (calibration is None or calibration is usual.calibration):
        calibration = usual.calibration
    else:
        calibration = needed_calibration(microscope, calibration)
    if usual and (model is None or model is usual.survey.interface):
        survey, checksum, method = usual.survey, usual.checksum, method or usual.method
    else:
        survey, checksum = _survey(microscope, model, stage), ""
        if isinstance(survey.interface, IndexVolume):  # it may be larger than the memory
            hashing = in_background(fingerprint, survey.interface)
            checksum = _CHECKSUM + (yield from result_of(microscope, hashing))
        elif not survey.uid:
            checksum = _CHECKSUM + fingerprint(survey.interface)
    here, shift = (yield from stage_position(microscope)), np.array(survey.drift)
    if here and survey.stage:
        shift[:2] += np.subtract(here, survey.stage)
    # A stage's reading wanders by far less than this, and less would only repeat computations.
    if usual and survey is usual.survey and np.abs(shift - usual.shift).max() < 0.1:
        shift = np.array(usual.shift)
    elif not any(survey.drift) and np.abs(shift).max() < 0.1:
        shift = np.zeros(3)
    x, y, z = shift.tolist()
    optics = optics_for(microscope, survey)
    method = choose_method(survey.interface, method)
    return Inputs(survey, calibration, optics, method, (x, y, z), checksum)
