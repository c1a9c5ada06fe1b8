"""From frames to numbers. Arrays in, arrays out."""

from ._calibration.field import FEWEST_PLACES, fit_curvature, fit_sag, fit_scale, fit_scan
from ._calibration.geometry import find_beam_center, fit_calibration, fit_matrix
from ._calibration.response import fit_modulation, fit_response, modulation_levels, response_pairs
from ._calibration.slide import (
    bead_light,
    busiest_place,
    centre_of_beads,
    contrast,
    independent_modes,
    light_noise,
    likeness,
)
from ._images.lag import fit_row_shift, measure_row_shift, remove_row_shift
from ._images.peak import Peak, bright_places, combined, fit_peak, image_shift
from ._images.registration import measure_shift
from ._images.signal import find_bead, frame_signal, peak_position, sharpness
from ._images.spot import brightness, core_of, fading, mean_square, photon_size, smoothed, width_of
from ._stack import Stack, pitch_of
from ._surface.drift import REACH as DRIFT_REACH
from ._surface.drift import Match, SurfaceMatcher
from ._surface.interface import FEWEST_FRAMES, Dye, frame_indices, reconstruct_interface
from ._surface.survey import Preparation, Shape, SurveyFit, fit_survey
from ._verdicts import Evidence, Finding, judged, loss_of, untested, weighed

__all__ = [
    "Stack",
    "SurveyFit",
    "find_beam_center",
    "fit_calibration",
    "fit_survey",
    "frame_signal",
    "measure_row_shift",
    "reconstruct_interface",
]
