"""An EPICS IOC that serves a rig's instruments over Channel Access."""

from ._serve import serve

__all__ = ["serve"]
