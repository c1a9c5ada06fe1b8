"""Runs diffractio's BPM or WPM for solvers.py. It needs NumPy 1, hence its own environment."""

import sys
import time

import numpy as np
from diffractio.scalar_fields_XY import Scalar_field_XY
from diffractio.scalar_fields_XYZ import Scalar_field_XYZ

method, folder = sys.argv[1:]
given = np.load(f"{folder}/peer_in.npz")
heights, pitch, wavelength = given["heights"], float(given["pitch"]), float(given["wavelength"])
n_immersion, n_sample = given["indices"]
axis = (np.arange(len(heights)) - len(heights) // 2) * pitch
travelled = np.arange(int(given["layers"]) + 1) * pitch

# Its BPM is paraxial, diffracts as in vacuum and takes the opposite sign of phase. So that it
# does its best, it gets the wavelength in the mean medium, relative indices and a conjugate field.
convention = np.conj if method == "BPM" else np.asarray
if method == "BPM":
    mean = (n_immersion + n_sample) / 2
    wavelength, n_immersion, n_sample = wavelength / mean, n_immersion / mean, n_sample / mean

began = time.perf_counter()
source = Scalar_field_XY(axis, axis, wavelength)
source.u = convention(given["field"])
volume = Scalar_field_XYZ(axis, axis, travelled, wavelength, n_background=n_sample)
volume.n[...] = np.where(given["bottom"] - travelled > heights[..., None], n_sample, n_immersion)
volume.incident_field(source)
getattr(volume, method)(has_edges=False, verbose=False)
seconds = time.perf_counter() - began
np.savez(f"{folder}/peer_out.npz", field=convention(volume.u[..., -1]), seconds=seconds)
