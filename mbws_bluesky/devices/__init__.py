"""Ophyd devices. A `Microscope` builds one for each instrument of a rig."""

from ._microscope import Microscope, connect, release

__all__ = ["Microscope"]
