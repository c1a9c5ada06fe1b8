"""Bluesky plans. Each takes the microscope first, checks its whole range, and leaves it safe."""

from ._calibration import calibrate, measure_lag
from ._feedback import hadamard_feedback
from ._model_based import compare, model_stack, wide_field
from ._paper import paper_experiment
from ._refinement import refine
from ._stacks import survey, z_stack

__all__ = [
    "calibrate",
    "compare",
    "hadamard_feedback",
    "measure_lag",
    "model_stack",
    "paper_experiment",
    "refine",
    "survey",
    "wide_field",
    "z_stack",
]
