import numpy as np
import pytest

from mbws_bluesky.feedback import Auto, Residual, SurfaceFit, optimise
from mbws_bluesky.optics import Interface, Layers, Optics, Shells, phasor, zernike_sum
from tests.feedback.beads import Bead, X, Y, surfaces, under_model

PLACES = [(30, -25, 205), (-30, 25, 205)]
TARGETS = [(0, 0, 185), (20, 10, 160), (-15, -10, 175)]


def mended(truth, model, extra=0.0):
    fit = SurfaceFit(model, Optics(), PLACES)
    for seed, (x, y, z) in enumerate(PLACES):
        # The bead is not quite where it was seen.
        field = under_model(truth, fit.model, (x, y, z)) * phasor(
            extra + 0.7 * X - 0.5 * Y**2 - 0.5 * X**2
        )
        search = Residual(Auto(1000))
        optimise(search, Bead(field, seed=seed))
        fit.add((x, y, z), search)
    return fit.model


def share(truth, model):
    return np.mean([Bead(under_model(truth, model, target)).share(0 * X) for target in TARGETS])


def test_two_beads_mend_the_surface_for_targets_that_were_never_measured():
    truth, survey = surfaces(3)
    assert share(truth, survey) < 0.5 < 0.8 < share(truth, mended(truth, survey))


def test_the_objectives_aberration_is_not_taken_for_the_surfaces():
    truth = surfaces(3)[0]
    assert mended(truth, truth, zernike_sum([0, 0, 0, 0, 0.4, 0, -0.3], X, Y)) is truth


def test_what_cannot_be_fitted_is_refused():
    face = Interface(np.full((9, 9), 35.0), 100)
    thick = Layers([face, face.shifted(0, 0, 160)], [1.5])
    for model, optics, message in (
        (Shells((0, 0, 200), [100]), Optics(), "not in Shells"),
        (thick, Optics(), "10 µm below"),
        (face, Optics(n_sample=1.33), "same index"),
    ):
        with pytest.raises(ValueError, match=message):
            SurfaceFit(model, optics, PLACES)
