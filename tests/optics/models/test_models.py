"""What every model promises, and the geometry that is refused."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbws_bluesky.optics import (
    Interface,
    Layers,
    Model,
    Optics,
    Shells,
    compute_wavefront,
    correction_radius,
    model_from_fields,
    predict_focus,
    signal_share,
)
from tests.optics import released_cases
from tests.optics.samples import Ramp, plane, rough

SURFACE = rough(30, 1.5, 25, width=200)
MODELS = {
    "interface": SURFACE,
    "volume": SURFACE.index_volume(),
    "layers": Layers([plane(12, 0.02, -0.01), SURFACE], [1.5]),
    "one layer": Layers([SURFACE], []),
    "tube": Shells((3, 0, 60), (50, 30), [1.5], (1, 2, 0.3)),
    "sphere": Shells((3, 0, 60), [50]),
    "own": Ramp(20.0, 0.1),
}
TARGET = 6, -4, 65
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@each_model
def test_a_model_is_found_again_from_plain_fields(model):
    model = model.shifted(1.5, -2.25, 0.1)
    fields = model.to_fields()
    assert all(np.size(value) and np.asarray(value).dtype.kind in "bf" for value in fields.values())
    again = model_from_fields(model.kind, fields)
    assert isinstance(again, Model)
    assert type(again) is type(model)
    np.testing.assert_equal(again.to_fields(), fields)
    np.testing.assert_equal(pickle.loads(pickle.dumps(model)).to_fields(), fields)


@each_model
@settings(max_examples=3)
@given(shift=st.tuples(*3 * [st.floats(-500, 500)]))
def test_a_shifted_model_gives_the_same_wavefront_at_the_shifted_target(model, shift):
    moved = model.shifted(*shift)
    here, there = compute_wavefront(model, TARGET), compute_wavefront(moved, np.add(TARGET, shift))
    assert moved.surface_z - shift[2] == pytest.approx(model.surface_z, abs=1e-3)
    assert there.nominal_z - shift[2] == pytest.approx(here.nominal_z, abs=0.01)
    assert signal_share(replace(there, nominal_z=here.nominal_z), here) > 0.998


@each_model
def test_the_index_is_the_immersions_above_and_the_samples_inside(model):
    z = np.array([[model.top_z - 0.5], [TARGET[2]]])
    n = model.index_at(np.array([3.0, 4.0, 5.0]), 0.0, z, Optics())
    assert n == pytest.approx(np.array([3 * [1.33], 3 * [1.41]]))


@each_model
def test_a_target_above_the_sample_is_refused(model):
    with pytest.raises(ValueError, match=r"Target \(0, 0, 2\) .*above"):
        compute_wavefront(model, (0, 0, 2))


@each_model
def test_a_focus_is_predicted(model):
    prediction = predict_focus(model, TARGET)
    assert prediction.gain > 1
    assert prediction.lateral_fwhm == pytest.approx(0.371, rel=0.05)


def test_the_released_fields_of_an_interface_suffice():
    fields = {"height": SURFACE.z, "valid": SURFACE.valid, "pitch": 2.0}
    assert model_from_fields("interface", fields).origin == (0, 0)
    with pytest.raises(ValueError, match="lacks the field 'height'"):
        model_from_fields("interface", {})


def test_a_kind_is_never_imported_nor_taken_over():
    with pytest.raises(ValueError, match="Import the module that defines"):
        model_from_fields("os.system", {})
    with pytest.raises(TypeError, match="'shells' is Shells's"):
        type("Mine", (Model,), {"kind": "shells"})


def test_a_model_that_reaches_above_its_top_is_refused():
    @dataclass(frozen=True)
    class Careless(Ramp):
        top_z = Ramp.surface_z

    with pytest.raises(ValueError, match="above its top_z"):
        compute_wavefront(Careless(20, 0.1), TARGET)


def test_values_print_usefully():
    assert (
        repr(SURFACE) == "<Interface: 200 × 200 µm in 1 µm pixels, z = 30.0 ± 1.50 µm, 100% valid>"
    )
    assert repr(MODELS["layers"]) == "<Layers: z = 12.0 | n = 1.5 | z = 30.0 µm>"
    assert repr(MODELS["sphere"]) == "<Shells: spheres about (3, 0, 60), radii 50 µm>"
    assert "200 × 200 µm" in repr(MODELS["volume"])
    assert repr(compute_wavefront(Shells((0, 0, 60), [50]), (0, 0, 60))) == (
        "<Wavefront for (0, 0, 60) µm, piezo at 60.00 µm, NA 0.8, 804 nm, by rays>"
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Layers([plane(50), plane(20)], [1.5]), r"\[0\] and interfaces\[1\] cross"),
        (lambda: Layers([plane(0), plane(20), plane(30, 0.1)], [1.5, 1.4]), r"\[2\] cross.*\(-498"),
        (lambda: Layers([plane(29, pitch=100), SURFACE], [1.5]), "cross"),
        (lambda: Layers([plane(0), plane(20)], [1.5, 1.4]), "2 interfaces need 1 indices"),
        (lambda: Layers([plane(0), plane(20)], [0.19]), "refractive indices from 1"),
        (lambda: Layers([plane(0), plane(20)], [np.nan]), "refractive indices from 1"),
        (lambda: Layers.window(plane(0), -170), "thickness"),
        (lambda: Layers.window(plane(0), side="left"), "side"),
        (lambda: Shells((0, 0, 0), (71, 286.5), [1.5]), "radii .* out of order"),
        (lambda: Shells((0, 0, 0), (71, 71), [1.5]), "out of order"),
        (lambda: Shells((0, 0, 0), (71, -1), [1.5]), "radii must be positive"),
        (lambda: Shells((0, 0, 0), (), []), "radii must be positive"),
        (lambda: Shells((0, 0, 0), (71, 20), []), "2 radii need 1 indices"),
        (lambda: Shells((0, 0), [71]), "center is three"),
        (lambda: Shells((0, 0, 0), [71], axis=(0, 0, 0)), "axis"),
        (lambda: Shells((0, 0, 0), [71], axis=(0, 0, 1)), "along z"),
        (lambda: Interface(SURFACE.z, 1, origin=(np.nan, 0)), "origin"),
        (lambda: compute_wavefront(MODELS["sphere"], (200, 0, 60)), "beside the shells"),
        (lambda: compute_wavefront(MODELS["layers"], TARGET, method="surface"), "use 'rays' or"),
        (lambda: predict_focus(SURFACE, TARGET, order=0), "order"),
    ],
)  # fmt: skip
def test_impossible_geometry_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_what_is_no_model_is_refused():
    with pytest.raises(TypeError, match="list of one Interface or more"):
        Layers([SURFACE.z], [])
    with pytest.raises(TypeError, match="not ndarray"):
        compute_wavefront(SURFACE.z, TARGET)


def test_faces_may_touch():
    layers = Layers([SURFACE, SURFACE], [1.6])
    assert (
        signal_share(compute_wavefront(layers, TARGET), compute_wavefront(SURFACE, TARGET)) > 0.99
    )


def test_a_cone_that_leaves_any_map_is_warned_of():
    with pytest.warns(UserWarning, match="of the light cone"):
        compute_wavefront(MODELS["layers"], (0, 0, 220))


def test_a_window_lies_on_a_flat_surface_or_rests_on_a_rough_one():
    tilted = plane(200, 0.3, -0.4, width=100)
    noisy = replace(tilted, z=tilted.z + np.random.default_rng(0).normal(0, 0.1, tilted.z.shape))
    top, bottom = Layers.window(noisy).interfaces
    assert bottom.z == pytest.approx(tilted.z, abs=0.03)
    assert bottom.z - top.z == pytest.approx(170 * np.sqrt(1.25), abs=0.02)
    assert Layers.window(tilted, 100, side="top").interfaces[0].z == pytest.approx(tilted.z)

    resting = Layers.window(SURFACE, index=1.5, gap_index=1.34)
    assert resting.indices == (1.5, 1.34)
    assert (SURFACE.z - resting.interfaces[1].z).min() == pytest.approx(0, abs=1e-4)


def test_three_photons_ask_more_of_a_wavefront_and_focus_tighter():
    target = 0, 0, 110
    here, there = compute_wavefront(SURFACE, target), compute_wavefront(SURFACE, (6, 0, 110))
    assert signal_share(there, here) < 0.95
    assert signal_share(there, here, order=3) == pytest.approx(signal_share(there, here) ** 1.5)
    two, three = predict_focus(SURFACE, target), predict_focus(SURFACE, target, order=3)
    assert three.gain == pytest.approx(two.gain**1.5, rel=1e-3)
    assert three.lateral_fwhm / two.lateral_fwhm == pytest.approx((2 / 3) ** 0.5, abs=0.01)
    assert correction_radius(SURFACE, target, order=3) < 0.9 * correction_radius(SURFACE, target)


def test_a_prediction_finds_an_uncorrected_focus_that_has_moved_aside():
    """A thin prism moves the focus 16 µm, and blurs it little."""
    prism = Layers([plane(100, 0.1), plane(160)], [1.52])
    optics = Optics(numerical_aperture=0.4, n_sample=1.33)
    prediction = predict_focus(prism, (0, 0, 1300), optics)
    peak = np.unravel_index(prediction.uncorrected.argmax(), prediction.uncorrected.shape)
    assert np.hypot(*np.subtract(peak, 128)) * prediction.pitch < 3


@pytest.mark.filterwarnings("ignore:.*too steep")
@pytest.mark.parametrize(("name", "method"), released_cases.CASES)
def test_the_released_solvers_give_the_released_wavefronts(name, method):
    with np.load(released_cases.FILE) as stored:
        difference = released_cases.phases(name, method) - stored[f"{name}_{method}"]
    assert abs(difference[0]) < 1e-3
    assert np.sqrt(np.mean(np.angle(np.exp(1j * difference[1:])) ** 2)) < 0.005
