"""Bluesky callbacks: documents in, results out. They work alike on live and on stored runs."""

from ._reconstruction import InterfaceReconstructor
from ._wavefronts import WavefrontComputer

__all__ = ["InterfaceReconstructor", "WavefrontComputer"]
