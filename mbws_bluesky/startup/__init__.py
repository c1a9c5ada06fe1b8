"""Puts a rig, a RunEngine and a store together."""

from ._interactive import load_magics, start
from ._session import Session

__all__ = ["Session", "start"]
