"""A lab's own files: stacks, frames, targets, calibrations and SLM tables and images."""

from ._calibration import read_calibration, write_calibration
from ._geometry import describe_steps
from ._ome import write_ome_planes, write_ome_tiff
from ._slm import read_flatness, read_lut, write_slm_image
from ._stack import read_frames, read_stack
from ._table import read_table, read_targets, write_csv
from ._text import read_toml, replacing
from ._units import microns_per

__all__ = [
    "read_calibration",
    "read_flatness",
    "read_frames",
    "read_lut",
    "read_stack",
    "read_targets",
    "write_calibration",
    "write_ome_tiff",
    "write_slm_image",
]
