"""Ophyd devices. A `Microscope` builds one for each instrument of a rig."""

from ._check import examine
from ._microscope import Microscope
from ._run_engine import Engine, EngineGuard

__all__ = ["Microscope"]
