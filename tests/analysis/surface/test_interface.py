import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.special import ndtr

from mbws_bluesky.analysis import Stack, reconstruct_interface
from mbws_bluesky.simulation import rough_surface
from mbws_bluesky.simulation._settings import rotation

Z = np.arange(5.0, 65.0)


def survey_of(height, photons=20, bead_size=0.7, seed=0):
    """Made without the simulator: dye, vignetting, beads 20 times as bright, and an offset."""
    rng, (rows, columns) = np.random.default_rng(seed), height.shape
    y, x = np.ogrid[-1 : 1 : rows * 1j, -1 : 1 : columns * 1j]
    light = photons * ndtr((height - Z[:, None, None]) / 0.81)
    beads = (rng.random(light.shape) < 1.8e-3) & (Z[:, None, None] > height)
    spots = ndimage.gaussian_filter(beads * 1.0, (0.81, bead_size, bead_size))
    light += 20 * photons * spots * (2 * np.pi) ** 1.5 * 0.81 * bead_size**2
    return rng.poisson(light * np.exp(-0.3 * (x**2 + y**2))) + rng.normal(100, 0.5, light.shape)


def rms(difference):
    return np.sqrt(np.mean(difference**2))


@pytest.fixture(scope="module")
def truth():
    return rough_surface(2.5, 30, width=128).z[:, :121]


@pytest.mark.parametrize(("roughness", "length"), [(2.5, 30), (5, 20)])
@pytest.mark.parametrize("bead_size", [0.3, 0.7])
def test_the_error_at_20_photons(roughness, length, bead_size):
    height = rough_surface(roughness, length, width=200, seed=2).z
    found = reconstruct_interface(Stack(survey_of(height, bead_size=bead_size), Z, 1.0))
    assert found.z.shape == height.shape
    assert found.valid.mean() > 0.99
    assert rms(found.z - height) < 0.15


@settings(max_examples=6)
@given(st.floats(0.001, 1000), st.floats(-30, 30), st.floats(-100, 5000), st.booleans())
def test_scale_offset_origin_and_order_do_not_matter(truth, scale, offset, origin, descending):
    data, order = survey_of(truth), slice(None, None, -1 if descending else 1)
    reference = reconstruct_interface(Stack(data, Z, 1.0))
    changed = reconstruct_interface(Stack((data[order] + offset) * scale, Z[order] + origin, 1.0))
    assert rms(changed.z - origin - reference.z) < 0.01


def test_fine_detail_survives():
    ripples = np.tile(30 + np.sin(np.arange(96) * 2 * np.pi / 16), (96, 1))
    data = 1000 * ndtr((ripples - Z[:, None, None]) / 0.81)
    assert rms(reconstruct_interface(Stack(data, Z, 1.0)).z - ripples) < 0.05


def test_a_rotated_mirrored_sheared_frame_is_put_on_the_samples_axes():
    def height(x, y):
        return 30 + 0.1 * x + 3 * np.sin(y / 15)

    matrix = rotation(30) @ [[-0.9, 0.1], [0, 1.1]]
    rows, columns = np.mgrid[:120, :141]
    seen = height(*np.tensordot(np.linalg.inv(matrix), [columns - 70, rows - 59.5], 1))
    found = reconstruct_interface(Stack(survey_of(seen, 400, 0.3), Z, 1.0, matrix))
    y, x = (np.arange(size) - (size - 1) / 2 for size in found.z.shape)
    assert rms((found.z - height(x, y[:, None]))[found.valid]) < 0.04
    assert found.valid.sum() == pytest.approx(120 * 141 / 0.99, rel=0.02)


def test_columns_without_an_interface_are_marked(truth):
    data = survey_of(truth)
    data[:, 20:60, 30:80] = 100
    found = reconstruct_interface(Stack(data, Z, 1.0))
    assert not found.valid[25:55, 35:75].any()
    assert found.valid[70:].mean() > 0.99
    assert rms((found.z - truth)[found.valid]) < 0.2


def test_dye_on_the_other_side_is_pointed_out_and_can_be_fitted(truth):
    stack = Stack(survey_of(69 - truth, bead_size=0.3)[::-1], Z, 1.0)
    with pytest.raises(ValueError, match="set dye to 'below'"):
        reconstruct_interface(stack)
    assert rms(reconstruct_interface(stack, dye="below").z - truth) < 0.15


@pytest.mark.parametrize("kind", ["constant", "dark", "dye", "beads", "fading", "sheet"])
def test_a_stack_with_no_interface_is_refused(kind):
    rng, z = np.random.default_rng(0), Z[:, None, None] * np.ones((64, 64))
    data = {
        "constant": lambda: 0 * z + 7,
        "dark": lambda: rng.poisson(0 * z + 0.3),
        "dye": lambda: survey_of(np.full((64, 64), 200.0)),
        "beads": lambda: survey_of(np.full((64, 64), -50.0)),
        "fading": lambda: rng.poisson(200 * np.exp(-z / 40)),
        "sheet": lambda: rng.poisson(1 + 50 * np.exp(-((z - 30) ** 2) / 2)),
    }[kind]()
    with pytest.raises(ValueError, match="No interface was found"):
        reconstruct_interface(Stack(data, Z, 1.0))


def test_the_index_volume_holds_both_media(truth):
    volume = reconstruct_interface(Stack(survey_of(truth), Z, 1.0)).index_volume()
    sample = ((volume.n - 1.33) / 0.08).sum(axis=0) * volume.z_step
    assert rms(volume.top + len(volume.n) * volume.z_step - sample - truth) < 0.15


def test_coarse_frames_get_a_warning(truth):
    with pytest.warns(UserWarning, match="5.0 µm deep are too coarse"):
        reconstruct_interface(Stack(survey_of(truth)[::5], Z[::5], 1.0))
