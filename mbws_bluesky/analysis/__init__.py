"""From frames to numbers. Arrays in, arrays out."""

from ._stack import Stack

__all__ = ["Stack"]
