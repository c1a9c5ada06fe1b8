"""Work on recorded data, with no instruments: import a stack as a run, and verify a run."""

from ._compose import import_stack
from ._correction import PatternWriter, aim_at, write_correction
from ._verify import Check, verify

__all__ = ["Check", "import_stack", "verify"]
