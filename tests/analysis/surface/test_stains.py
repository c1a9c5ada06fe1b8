"""Surfaces from other stains than dye in the water, and the honesty of `valid`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbws_bluesky.analysis import Stack, reconstruct_interface
from tests.analysis.stacks import SAMPLES, SCOPES, Scope, error_of


@pytest.mark.parametrize(
    ("sample", "least_valid"),
    [
        ("even stain", 0.97),
        ("85% of blobs", 0.95),
        ("50% of blobs", 0.75),
        ("85% of cells", 0.95),
        ("50% of cells", 0.75),
        ("sheet", 0.95),
        ("sheet over cells", 0.95),
        ("worm", 0.75),
        ("dark worm", 0.75),
        ("small ball", 0.65),
        ("spheroid", 0.75),
        ("spheroid of cells", 0.6),
    ],
)
def test_the_surface_is_found(sample, least_valid):
    share, error = error_of(sample, Scope())
    assert share > least_valid
    assert error < 0.25


@pytest.mark.parametrize("number", range(len(SAMPLES)), ids=list(SAMPLES))
def test_what_is_valid_is_right_on_other_microscopes(number):
    """benchmarks/stains.py tries every sample on every microscope."""
    settings = list(SCOPES.values())[1 + number % (len(SCOPES) - 1)]
    _, error = error_of(list(SAMPLES)[number], Scope(seed=number, **settings))
    assert error < 0.3


def test_the_corners_beside_a_spheroid_of_cells_are_not_bridged():
    share, error = error_of("spheroid of cells", Scope(seed=126))
    assert share > 0.6
    assert error < 0.25


def test_a_worm_is_found_in_a_field_ten_times_as_wide():
    scope = Scope(pixels=200, depth=36)
    top, bottom = scope.ball(10, at=(0, 50), along=10)
    found = reconstruct_interface(Stack(*scope.image(scope.stain(top, bottom))), dye="below")
    assert found.valid.sum() > 0.6 * np.isfinite(top).sum()
    assert np.sqrt(np.mean((found.z - top)[found.valid] ** 2)) < 0.25


def test_uneven_steps_are_allowed_for():
    scope = Scope(pixels=48, step=0.5)
    height = scope.rough()
    frames, z, pitch = scope.image(scope.sheet(height))
    kept = np.cumsum(np.resize([1, 2, 3, 2], 55))
    found = reconstruct_interface(Stack(frames[kept], z[kept], pitch), dye="sheet")
    assert np.sqrt(np.mean((found.z - height)[found.valid] ** 2)) < 0.2


def test_a_lost_frame_at_the_surface_is_left_out():
    scope = Scope(pixels=64, depth=48)
    height = scope.rough()
    frames, z, pitch = scope.image(1 - scope.under(height))
    frames[27] = 0
    with pytest.warns(UserWarning, match="z = 27 µm are blank"):
        found = reconstruct_interface(Stack(frames, z, pitch))
    assert found.valid.mean() > 0.95
    assert np.sqrt(np.mean((found.z - height)[found.valid] ** 2)) < 0.2


@pytest.mark.parametrize("dim", [0.03, 0.08])
def test_a_bright_layer_under_dim_tissue_is_not_taken_for_the_surface_in_silence(dim):
    scope = Scope(pixels=64, depth=56, photons=400)
    height = scope.rough(1.0)
    frames, z, pitch = scope.image(dim * scope.stain(height) + scope.stain(height + 15))
    with pytest.warns(UserWarning, match="fainter face lies 15 µm above"):
        reconstruct_interface(Stack(frames, z, pitch), dye="below")
    found = reconstruct_interface(Stack(frames[:34], z[:34], pitch), dye="below")
    assert np.sqrt(np.mean((found.z - height)[found.valid] ** 2)) < 0.2


@pytest.mark.parametrize(
    ("sample", "dye", "settings", "message"),
    [
        ("sheet", "below", {}, "Set dye to 'sheet'"),
        ("even stain", "sheet", {}, "Set dye to 'below'"),
        ("worm", "above", {}, "set dye to 'below'"),
        ("50% of blobs", "sheet", {}, "No interface was found"),
        ("whole cells", "below", {}, "do not line up"),
        ("dye", "above", {"photons": 100, "ceiling": 50}, "saturates"),
        ("even stain", "below", {"photons": 100, "ceiling": 50, "background": 0}, "saturates"),
    ],
)
def test_a_stack_that_would_mislead_is_refused(sample, dye, settings, message):
    scope = Scope(pixels=64, **settings)
    stain, _, _ = SAMPLES[sample](scope)
    with pytest.raises(ValueError, match=message):
        reconstruct_interface(Stack(*scope.image(stain)), dye=dye)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("dye", ["above", "below", "sheet"])
def test_light_that_spreads_from_a_focus_is_no_interface(dye, noise):
    z, y, x = np.ogrid[-25:25, -48:48, -48:48]
    data = np.where(np.hypot(x, y) < 2 * np.abs(z) + 2, 10, 1).astype(np.uint8)
    data = np.random.default_rng(0).poisson(5.0 * data) if noise else data
    with pytest.raises(ValueError, match="turn bright again" if dye == "above" else "No interface"):
        reconstruct_interface(Stack(data, z.ravel(), 1.0), dye=dye)


@settings(max_examples=25)
@given(
    st.tuples(st.integers(5, 14), st.integers(2, 20), st.integers(2, 20)),
    st.sampled_from([0.2, 1.0, 3.0]),
    st.sampled_from(["above", "below", "sheet"]),
    st.sampled_from(["u1", "i2", "f4"]),
)
def test_noise_of_any_size_is_refused(shape, pitch, dye, dtype):
    data = np.random.default_rng(shape).poisson(20, shape).astype(dtype)
    with pytest.raises(ValueError, match="No interface"):
        reconstruct_interface(Stack(data, range(shape[0]), pitch), dye=dye)
