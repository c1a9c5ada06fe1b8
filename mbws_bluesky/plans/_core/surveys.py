"""What goes with a model of the sample: where it lay, how it has drifted, and its fitted index."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._console import say
from ...errors import InputError
from ...optics import Optics
from ...protocols import MicroscopeLike, Survey
from ...runs import Description, describe, descriptions, find_run, model_source, read_model, title
from ...store import Store, StoredRun, run_status


def store_of(microscope: MicroscopeLike) -> Store:
    if microscope.open_db is None:
        raise InputError("Runs can be named by uid only in a session with a store.")
    return microscope.open_db()


def lineage(microscope: MicroscopeLike, uid: str | None) -> Iterator[StoredRun]:
    """A run, and the runs that its model goes back to, as far as the store has them."""
    seen = set()
    while uid and uid not in seen and microscope.open_db:
        seen.add(uid)
        try:
            run = find_run(microscope.open_db(), uid)
        except InputError:
            return
        yield run
        uid = descriptions(run)[0].survey_uid


def _stage_in(about: Description) -> tuple[float, float] | None:
    if not (about.settings and "stage_x" in about.settings):
        return None
    return float(about.settings["stage_x"]), float(about.settings["stage_y"])


def _placed(microscope: MicroscopeLike, run: StoredRun, survey: Survey) -> Survey:
    """With the stage's place and the drift. A run records only their sum, as its ``shift``."""
    about = describe(run)
    stage = _stage_in(about)
    if about.kind != "registration":  # it alone ends with another shift than it began with
        about = descriptions(run)[0]
    stages = [_stage_in(describe(earlier)) for earlier in lineage(microscope, about.survey_uid)]
    surveyed_at = next(filter(None, reversed(stages)), stage)
    drift = np.array(about.shift)
    if stage and surveyed_at:
        drift[:2] -= np.subtract(stage, surveyed_at)
    x, y, z = drift.round(6).tolist()
    return replace(survey, stage=surveyed_at if stage else None, drift=(x, y, z))


def _fitted_index(microscope: MicroscopeLike, source: StoredRun) -> float | None:
    """A fit's own index; or for a survey, the index that this session has fitted to it since."""
    about, current = describe(source), microscope.survey
    if about.kind == "fit" and about.optics:
        if run_status(source) != "success":
            raise InputError(f"{title(source)} ended before it had fitted a model.")
        return about.optics.n_sample
    if current and current.n_sample:
        behind = (run.start["uid"] for run in lineage(microscope, current.uid))
        return current.n_sample if source.start["uid"] in behind else None
    return None


def stored_survey(microscope: MicroscopeLike, uid: str) -> Survey:
    """The sample as a stored survey, fit or registration knew it."""
    run = find_run(store_of(microscope), uid)
    source = (describe(run).kind in ("fit", "registration") and model_source(run)) or run
    index = _fitted_index(microscope, source)
    survey = Survey(read_model(source), source.start["uid"], None, n_sample=index)
    return _placed(microscope, run, survey)


def unfitted_optics(microscope: MicroscopeLike) -> Optics:
    """The optics as the rig file or the user gave them, whatever has been fitted since."""
    return getattr(microscope, "given_optics", microscope.optics)


def optics_for(microscope: MicroscopeLike, survey: Survey) -> Optics:
    """With the index that belongs to this survey's sample."""
    if survey.n_sample:
        return replace(microscope.optics, n_sample=survey.n_sample)
    # A model that is given as an object is of the sample in hand. A run may be of any other.
    return unfitted_optics(microscope) if survey.uid else microscope.optics


def change_survey(microscope: MicroscopeLike, survey: Survey | None) -> None:
    """Make this the session's survey, and say so if a fitted index goes with the old one."""
    old, microscope.survey = microscope.survey, survey
    given = unfitted_optics(microscope).n_sample
    if old and old.n_sample not in (None, given) and not (survey and survey.n_sample):
        say(
            f"The fitted index, {old.n_sample:.4f}, belongs to the earlier survey, so n_sample is "
            f"{given:g} again. Run fit_model again, or put that index in the rig file."
        )
