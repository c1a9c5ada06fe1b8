"""Feedback algorithms, and the loop that runs them. See docs/how-to/feedback.md."""

from ..optics import Grid
from ._auto import FEWEST_READINGS, Auto
from ._climb import HIGHEST_MODE, ZernikeClimb
from ._dash import Dash
from ._drive import Found, drive, grid_of, optimise
from ._fourier import Fourier
from ._hadamard import Hadamard
from ._modal import Modal
from ._names import ALGORITHMS, as_algorithm, as_dict
from ._protocol import Algorithm, Batch
from ._surface import Residual, SurfaceFit

__all__ = [
    "ALGORITHMS",
    "Algorithm",
    "Auto",
    "Batch",
    "Dash",
    "Found",
    "Fourier",
    "Grid",
    "Hadamard",
    "Modal",
    "ZernikeClimb",
    "optimise",
]
