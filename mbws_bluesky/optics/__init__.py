"""Value types, solvers and SLM mapping. Arrays in, arrays out; µm, radians and rad/µm."""

from ._batch import compute_wavefronts
from ._calibration import Calibration
from ._prediction import Prediction, correction_radius, predict_focus
from ._slm import slm_pattern
from ._solve import compute_wavefront
from ._values import IndexVolume, Interface, Optics
from ._wavefront import Wavefront, signal_share

__all__ = [
    "Calibration",
    "IndexVolume",
    "Interface",
    "Optics",
    "Prediction",
    "Wavefront",
    "compute_wavefront",
    "compute_wavefronts",
    "correction_radius",
    "predict_focus",
    "signal_share",
    "slm_pattern",
]
