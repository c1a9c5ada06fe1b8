"""Recomputing a run's results from its stored inputs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..optics import Corrector, IndexVolume, Model, SlmCorrector, as_point, solve
from ..runs import (
    COMPUTED,
    Description,
    calibration_of,
    describe,
    descriptions,
    find_run,
    fingerprint,
    holds,
    loss,
    model_in,
    pupil_phase,
    read_event,
    read_model,
    survey_of,
    survey_stack,
    title,
)
from ..store import StoredRun, read_stream, run_damage, run_status

# Room for another processor's rounding, and far too little for another input: µm and rad rms.
HEIGHT_TOLERANCE, PHASE_TOLERANCE = 0.005, 0.02


@dataclass(frozen=True)
class Check:
    """One thing that was recomputed, whether it matches what was stored, and by how much."""

    what: str
    matches: bool
    detail: str


def _compared(what: str, stored: Model, again: Model) -> Check:
    """By the largest rms difference of any map or figure, in µm."""
    fields, largest = again.to_fields(), 0.0
    held = stored.to_fields()
    for name, value in held.items():
        if np.shape(other := fields.get(name, ())) != np.shape(value):
            return Check(what, False, f"{name} has shape {np.shape(other)}, not {np.shape(value)}")
        if not name.startswith("valid"):
            # A tube's axis counts by how far it is off 100 µm along; a map, where it was measured.
            difference = np.subtract(other, value) * (100 if name == "axis" else 1)
            if name.startswith("height"):
                difference = difference[np.asarray(held[name.replace("height", "valid")])]
            largest = max(largest, float(np.sqrt(np.mean(difference**2))))
    return Check(what, largest <= HEIGHT_TOLERANCE, f"{largest:.4f} µm rms")


def _refit(survey: StoredRun, about: Description) -> tuple[Model, Check]:
    stored = read_model(survey)
    name = "interface" if about.shape == "surface" else about.shape
    what, stack = f"{name} of run {survey.start['uid'][:8]}", survey_stack(survey)
    try:
        again = about.fit(stack).model
    except InputError as error:
        return stored, Check(what, False, f"its frames are refused. {error}")
    return again, _compared(what, stored, again)


class _Models:
    """The models that a run's wavefronts came from. Each survey is fitted again, once."""

    def __init__(self, run: StoredRun, indices: NDArray | None) -> None:
        self._run, self._indices = run, indices
        self._known: dict[str, Model] = {}
        self.checks: list[Check] = []

    def held_by(self, source: StoredRun) -> Model:
        if (uid := source.start["uid"]) not in self._known:
            if about := survey_of(source):
                self._known[uid], check = _refit(source, about)
                self.checks.append(check)
            else:
                self._known[uid] = read_model(source)
                if parent := descriptions(source)[0].survey_uid:  # of a model that was mended
                    self.held_by(find_run(source.db, parent))
        return self._known[uid]

    def of(self, about: Description) -> Model:
        """As the sample then lay."""
        if about.survey_uid:
            known = self._known.get(about.survey_uid)
            model = known or self.held_by(find_run(self._run.db, about.survey_uid))
        elif about.model_stream:
            if about.model_stream not in self._known:
                self._known[about.model_stream] = model_in(self._run, about.model_stream)
            model = self._known[about.model_stream]
        else:
            model = self._volume(about)
        return model.shifted(*about.shift)

    def _volume(self, about: Description) -> Model:
        if self._indices is None or about.volume is None:
            raise InputError(
                "This run used an index volume, which runs do not hold. Give it as `volume`."
            )
        expected, stated = about.volume["sha256"], about.volume
        x, y = stated.get("origin", [0.0, 0.0])
        volume = IndexVolume(
            self._indices, stated["pitch"], stated["z_step"], stated["top"], (x, y)
        )
        if expected not in self._known and fingerprint(volume) != expected:
            raise InputError("That is not the volume that this run used: its checksum differs.")
        self._known[expected] = volume
        return volume


def _rms(error: NDArray) -> float:
    return float(np.sqrt(np.sum(error**2) / max(error.size, 1)))


def _system_corrections(run: StoredRun, kind: type[Corrector]) -> Iterator[Check]:
    """The patterns that a comparison counts its gains from.

    In a lab's own plan, "system" may name a pattern of the lab's, which nothing can recompute.
    """
    about = descriptions(run)[0]
    if not (about.kind == "substacks" and about.calibration and about.optics):
        return
    corrections = read_stream(run, "wavefront", ["correction"])["correction"]
    for row in np.flatnonzero(corrections == "system").tolist():
        stored = read_event(run, "wavefront", row)
        corrector = kind(about.calibration, about.optics)
        rms = _rms(corrector.errors(corrector.with_system(), stored[kind.field]))
        yield Check(
            "system correction at ({target_x:.1f}, {target_y:.1f}, {target_z:.1f})".format(
                **stored
            ),
            rms <= PHASE_TOLERANCE,
            f"{rms:.4f} rad rms",
        )


def _wavefronts(run: StoredRun, models: _Models, kind: type[Corrector]) -> Iterator[Check]:
    known = descriptions(run)
    corrections = read_stream(run, "wavefront", ["correction"])["correction"]
    for row in np.flatnonzero(np.isin(corrections, COMPUTED)).tolist():
        stored = read_event(run, "wavefront", row)
        about = known[int(stored.get("description", 0))]
        target, optics = as_point([stored[f"target_{axis}"] for axis in "xyz"]), about.optics
        assert optics is not None
        wavefront = solve(model := models.of(about), target, optics, about.method)
        piezo = wavefront.nominal_z
        if about.calibration:
            piezo -= about.calibration.focus_offset(*target[:2])
            refined = stored["correction"] == "refined"
            corrector = kind(calibration_of(run) if refined else about.calibration, optics)
            error = corrector.errors(corrector.command_at(wavefront, model), stored[kind.field])
            what = kind.noun
        else:
            turned = np.exp(1j * (pupil_phase(optics, wavefront.phase_at) - stored["phase"]))
            error, what = np.angle(turned[~np.isnan(stored["phase"])]), "wavefront"
        rms = _rms(error)
        shift = abs(piezo - float(stored["nominal_z"]))
        yield Check(
            "{} for ({:.1f}, {:.1f}, {:.1f})".format(what, *target),
            rms <= PHASE_TOLERANCE and shift <= HEIGHT_TOLERANCE,
            f"{rms:.4f} rad rms, focus {shift:.4f} µm",
        )


def _sources(run: StoredRun) -> list[StoredRun]:
    """The run, and those that its models go back to. One that is gone is missed when needed."""
    found = [run]
    for source in found:  # which grows meanwhile
        for about in descriptions(source).values():
            if about.survey_uid not in (None, *(each.start["uid"] for each in found)):
                found += run.db(uid=about.survey_uid)
    return found


def verify(
    run: StoredRun, *, volume: NDArray | None = None, corrector: type[Corrector] = SlmCorrector
) -> list[Check]:
    """Recompute a run's interface and wavefronts, and compare them with what it stored and showed.

    A run or a survey that is damaged or interrupted gives a check that does not match.

    Parameters
    ----------
    run
        A survey, or a run with computed wavefronts. Its survey must be in the same store.
    volume
        The indices, ``[z, y, x]``, if the run's model was an `IndexVolume`.
    corrector
        The subclass of `Corrector` that made the run's commands, if they were no SLM's.
    """
    about, models = describe(run), _Models(run, volume)
    sources = _sources(run)
    losses = [
        Check(f"the file of run {source.start['uid'][:8]}", False, lost)
        for source in sources
        if (lost := loss(source))
    ]
    if any(map(run_damage, sources)) or (losses and survey_of(run)):
        return losses  # what is left of the inputs need not give the stored results
    if survey_of(run):
        models.held_by(run)
    shown = []
    if holds(run, "wavefront"):
        about.require_corrector(corrector)
        shown = [*_system_corrections(run, corrector), *_wavefronts(run, models, corrector)]
    if not (losses or shown or models.checks):
        raise InputError(
            f"{title(run)}, {run_status(run)}, holds no interface and no computed wavefront, so "
            "there is nothing to verify. Nothing was checked."
        )
    if shown and "slm" in about.simulated_instruments and not about.frames_simulated:
        reason = "it was simulated while the frames were real, so no pattern reached the light"
        shown.append(Check("the SLM", False, reason))
    return [*losses, *models.checks, *shown]
