"""The virtual sample and microscope. Only simulated drivers, tests and scoring use it."""

from ._detector import Sees
from ._living import sample_class
from ._microscope import CAMERA_FULL_SCALE, CAMERA_SHAPE, VirtualMicroscope
from ._panel import SLM_SHAPE
from ._sample import rough_surface
from ._settings import Simulation

__all__ = ["rough_surface"]
