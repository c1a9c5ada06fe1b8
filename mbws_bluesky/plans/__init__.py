"""Bluesky plans. Each takes the microscope first, checks its whole range, and leaves it safe."""

from ._calibrate.lag import measure_lag
from ._calibrate.plan import calibrate
from ._core.messages import Plan
from ._core.run import refuse_overwritten
from ._core.steps import correct_at, imaging_plan, take_frame, take_substack
from ._imaging.paper import paper_experiment
from ._imaging.substacks import before_and_after, compare, model_stack
from ._imaging.time_lapse import time_lapse
from ._imaging.wide_field import wide_field
from ._imaging.z_stack import z_stack
from ._model.fit import fit_model
from ._model.register import register
from ._model.survey import survey
from ._search.feedback import feedback, hadamard_feedback
from ._search.refine import refine
from ._troubleshoot.plan import troubleshoot

__all__ = [
    "before_and_after",
    "calibrate",
    "compare",
    "correct_at",
    "feedback",
    "fit_model",
    "hadamard_feedback",
    "imaging_plan",
    "measure_lag",
    "model_stack",
    "paper_experiment",
    "refine",
    "register",
    "survey",
    "take_frame",
    "take_substack",
    "time_lapse",
    "troubleshoot",
    "wide_field",
    "z_stack",
]
