"""The virtual sample and microscope. Only simulated drivers, tests and scoring use it."""

from ._sample import rough_surface

__all__ = ["rough_surface"]
