"""Value types, solvers and SLM mapping. Arrays in, arrays out; µm, radians and rad/µm."""

from ._calibration import Calibration
from ._values import IndexVolume, Interface, Optics

__all__ = ["Calibration", "IndexVolume", "Interface", "Optics"]
