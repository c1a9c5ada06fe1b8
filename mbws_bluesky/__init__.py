"""Model-based wavefront shaping for two-photon microscopes, on Bluesky and ophyd."""

__version__ = "0.2.0"
