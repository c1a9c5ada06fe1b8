"""Feedback algorithms, and the loop that runs them. Arrays in, arrays out."""

from ._climb import DEFOCUS, ZernikeClimb
from ._dash import Dash
from ._drive import Found, drive, grid_of, optimise
from ._fourier import Fourier
from ._grid import Grid
from ._hadamard import Hadamard
from ._modal import Modal
from ._protocol import MOST_EXPOSURE, Algorithm, Batch

__all__ = [
    "Algorithm",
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
