"""Value types, solvers and SLM mapping. Arrays in, arrays out; µm, radians and rad/µm."""

from ._batch import compute_wavefronts
from ._calibration import LEVELS, QUANTITIES, REFERENCE_PIXELS, Calibration, grey_levels, measured
from ._compute import f32, inline, kernel, over_rows, serial_blas
from ._corrector import CommandMaker, Corrector
from ._field import CURVATURE_TERMS, FIELD_UNIT, distorted, field_terms
from ._grid import LARGEST_GRID, Grid, with_aberration
from ._models.interface import Interface, axes_of
from ._models.layers import Layers
from ._models.model import Model, model_from_fields
from ._models.section import index_section
from ._models.shells import Shells
from ._models.volume import IndexVolume
from ._phases import PhaseAt, added, shifting, zernike_phase
from ._prediction import Prediction, blur_between, correction_radius, predict_focus
from ._pupil import Pupil, axial, focal_shift_ratio, phasor
from ._slm import (
    SlmCorrector,
    corrects_system,
    panel_levels,
    phase_pattern,
    pupil_half_widths,
    pupil_pixels,
    slm_pattern,
    with_opposite_sign,
)
from ._solve import (
    METHODS,
    check_target,
    choose_method,
    compute_wavefront,
    depth_per_travel,
    require_coverage,
    solve,
)
from ._spread import Spreader
from ._values import Optics, Point, as_point, centred, require_count, require_positive
from ._wavefront import Wavefront, signal_share
from ._zernike import DEFOCUS, noll_orders, zernike, zernike_sum

__all__ = [
    "Calibration",
    "Corrector",
    "IndexVolume",
    "Interface",
    "Layers",
    "Model",
    "Optics",
    "Prediction",
    "Shells",
    "Wavefront",
    "compute_wavefront",
    "compute_wavefronts",
    "correction_radius",
    "predict_focus",
    "signal_share",
    "slm_pattern",
]
