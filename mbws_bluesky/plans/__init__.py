"""Bluesky plans. Each takes the microscope first, checks its whole range, and leaves it safe."""

from ._before_and_after import before_and_after
from ._calibration import calibrate, measure_lag
from ._feedback import feedback, hadamard_feedback
from ._fit import fit_model
from ._model_based import compare, model_stack, wide_field
from ._paper import paper_experiment
from ._refinement import refine
from ._registration import register
from ._run import refuse_overwritten
from ._stacks import survey, z_stack
from ._steps import correct_at, imaging_plan, take_frame, take_substack
from ._stubs import Plan
from ._time_lapse import time_lapse
from ._troubleshooting import troubleshoot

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
