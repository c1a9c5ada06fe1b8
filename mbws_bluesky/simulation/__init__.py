"""The virtual sample and microscope. Only simulated drivers, tests and scoring use it."""

from ._detector import Sees
from ._microscope import CAMERA_FULL_SCALE, CAMERA_SHAPE, SLM_SHAPE, VirtualMicroscope
from ._sample import rough_surface
from ._settings import Simulation

__all__ = ["rough_surface"]
