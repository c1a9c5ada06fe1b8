import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbws_bluesky.optics import IndexVolume, Interface, Optics, compute_wavefront, signal_share
from mbws_bluesky.simulation import rough_surface
from tests.bench import ROOT

METHODS = ("surface", "wpm", "bpm")
OPTICS = Optics()
K = np.linspace(-OPTICS.k_max, OPTICS.k_max, 101)
KX, KY = (k[np.hypot(*np.meshgrid(K, K)) <= OPTICS.k_max] for k in np.meshgrid(K, K))


def kz(n, kx=KX, ky=KY):
    return np.sqrt((OPTICS.k0 * n) ** 2 - kx**2 - ky**2)


def share(wavefront, t, kx=KX, ky=KY):
    """``t`` is for the piezo at zero."""
    t = t * np.exp(-1j * kz(wavefront.optics.n_immersion, kx, ky) * wavefront.nominal_z)
    return (abs(np.sum(t * np.exp(1j * wavefront.phase_at(kx, ky)))) / abs(t).sum()) ** 4


@pytest.fixture(scope="module")
def surface():
    return rough_surface(2.5, 30, width=300, seed=4)


@pytest.mark.parametrize("method", METHODS)
def test_matched_indices_need_no_correction(surface, method):
    wavefront = compute_wavefront(surface, (9, -4, 130), Optics(n_sample=1.33), method)
    assert wavefront.nominal_z == pytest.approx(130)
    assert share(wavefront, np.exp(1j * kz(1.33) * 130)) > 0.999


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n_sample", [1.41, 1.52, 1.25])
def test_a_flat_interface_gives_its_spherical_aberration(method, n_sample):
    flat = Interface(np.full((8, 8), 20.0), 60.0)
    wavefront = compute_wavefront(flat, (12, 30, 170), Optics(n_sample=n_sample), method)
    assert share(wavefront, np.exp(1j * (kz(1.33) * 20 + kz(n_sample) * 150))) > 0.995
    assert wavefront.nominal_z == pytest.approx(20 + 150 * 1.33 / n_sample, rel=0.03)


@pytest.mark.parametrize(("method", "least"), [("surface", 0.995), ("wpm", 0.995), ("bpm", 0.65)])
def test_a_tilted_interface_refracts_by_snells_law(method, least):
    slope, (x, y, z) = np.array([0.12, -0.05]), (20.0, -35.0, 140.0)
    axis = (np.arange(320) - 159.5) * 1.0
    plane = Interface(30 + slope[0] * axis + slope[1] * axis[:, None], 1.0)
    normal = np.array([*-slope, 1]) / np.hypot(np.hypot(*slope), 1)
    along = normal @ [KX, KY, kz(1.33)]
    refracted = np.sqrt(along**2 + OPTICS.k0**2 * (1.41**2 - 1.33**2))
    distance = (z - 30 - slope @ (x, y)) * normal[2]
    t = np.exp(1j * (kz(1.33) * z + (refracted - along) * distance))
    assert share(compute_wavefront(plane, (x, y, z), method=method), t) > least


@pytest.mark.parametrize(("method", "least"), [("surface", 0.97), ("wpm", 0.99), ("bpm", 0.75)])
@pytest.mark.parametrize("along", "xy")
def test_against_the_full_wave_solution(method, least, along):
    _, z = np.loadtxt(ROOT / "tests/data/exact_a_surface.csv", delimiter=",", skiprows=1).T
    k, real, imag, _ = np.loadtxt(
        ROOT / "tests/data/exact_a_pupil.csv", delimiter=",", skiprows=1
    ).T
    heights = np.tile(z, (len(z), 1))
    interface = Interface(heights if along == "x" else heights.T, 1 / 3)
    wavefront = compute_wavefront(interface, (0, 0, 355), method=method)
    assert share(wavefront, real + 1j * imag, *((k, 0 * k) if along == "x" else (0 * k, k))) > least


@pytest.mark.parametrize("method", METHODS)
def test_the_maps_centre_is_on_the_axis(method):
    """A mirror-symmetric surface gives a symmetric wavefront, for odd and even sizes alike."""
    for size in (100, 101):
        axis = (np.arange(size) - (size - 1) / 2) * 2.0
        ripples = Interface(30 + 1.5 * np.cos(axis / 6) + np.cos(axis / 5)[:, None], 2.0)
        wavefront = compute_wavefront(ripples, (0, 0, 110), method=method)
        odd_part = wavefront.phase_at(KX, KY) - wavefront.phase_at(-KX, -KY)
        assert np.std(np.angle(np.exp(1j * odd_part))) < 0.02


@given(st.integers(-30, 30), st.integers(-30, 30), st.floats(-50, 4000))
def test_moving_sample_and_target_together_changes_nothing(surface, dx, dy, dz):
    moved = Interface(np.roll(surface.z, (dy, dx), (0, 1)) + dz, 1.0)
    here = compute_wavefront(surface, (3, 5, 120))
    there = compute_wavefront(moved, (3 + dx, 5 + dy, 120 + dz))
    assert there.nominal_z - dz == pytest.approx(here.nominal_z, abs=0.01)
    assert abs(np.mean(np.exp(1j * (there.phase_at(KX, KY) - here.phase_at(KX, KY))))) > 0.9999


@settings(max_examples=12)
@given(st.floats(-40, 40), st.floats(-40, 40), st.floats(0.5, 120))
def test_surface_agrees_with_wpm_at_any_target(surface, x, y, below):
    target = x, y, surface.z[round(y + 149.5), round(x + 149.5)] + 0.5 + below
    reference = compute_wavefront(surface, target, method="wpm")
    assert signal_share(compute_wavefront(surface, target), reference) > 0.98


def test_surface_refines_its_grid_for_a_rough_sample():
    rough = rough_surface(5, 20, seed=1)
    wavefront = compute_wavefront(rough, (0, 0, 360))
    assert signal_share(wavefront, compute_wavefront(rough, (0, 0, 360), method="wpm")) > 0.9


def test_surface_names_wpm_where_it_does_not_hold():
    steep = rough_surface(7, 12, width=200)
    with pytest.warns(UserWarning, match="too steep.*wpm"):
        wavefront = compute_wavefront(steep, (0, 0, 130), method="surface")
    assert signal_share(wavefront, compute_wavefront(steep, (0, 0, 130), method="wpm")) < 0.9


def test_a_cone_that_leaves_the_survey_says_by_how_much():
    half_known = Interface(np.full((400, 400), 10.0), 1.0, np.tile(np.arange(400) < 200, (400, 1)))
    with pytest.warns(UserWarning, match=r"(49|50)\.\d% of the light cone"):
        compute_wavefront(half_known, (0, 0, 100))
    with pytest.warns(UserWarning, match="needs a valid survey 44[78] µm wide"):
        compute_wavefront(Interface(np.zeros((300, 300)), 1.0), (0, 0, 325))


@pytest.mark.parametrize(
    ("target", "method", "message"),
    [
        ((0, 0, 10), None, "above the interface"),
        ((170, 0, 100), None, "20.0 µm outside the surveyed area"),
        ((0, 100), None, "three finite numbers"),
        ((0, 0, np.nan), None, "three finite numbers"),
        ((0, 0, 100), "fdtd", "use 'surface' or 'wpm' or 'bpm'"),
    ],
)
def test_bad_targets_are_refused(surface, target, method, message):
    with pytest.raises(ValueError, match=message):
        compute_wavefront(surface, target, method=method)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Optics(wavelength=804), "give it in µm"),
        (lambda: Optics(numerical_aperture=1.4), "too high"),
        (lambda: Optics(n_sample=0.08), "n_sample is 0.08; give the refractive index itself"),
        (lambda: Interface(np.full((4, 4), np.nan), 1), "NaN"),
        (lambda: Interface(np.zeros((4, 4)), 0), "pitch"),
        (lambda: IndexVolume(np.ones((4, 4)), 1, 1), r"\[z, y, x\]"),
    ],
)
def test_bad_values_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_memory_mapped_volume_of_an_interface_gives_its_wavefront(surface, tmp_path):
    volume = surface.index_volume(z_step=0.5)
    np.save(tmp_path / "n.npy", volume.n)
    mapped = IndexVolume(np.load(tmp_path / "n.npy", mmap_mode="r"), 1.0, 0.5, volume.top)
    assert isinstance(mapped.n, np.memmap)
    reference = compute_wavefront(surface, (10, -20, 140), method="bpm")
    wavefront = compute_wavefront(mapped, (10, -20, 140), method="bpm")
    assert wavefront.nominal_z == pytest.approx(reference.nominal_z, abs=0.1)
    assert signal_share(wavefront, reference) > 0.99


def test_uniform_layers_follow_the_closed_form_down_to_a_target_inside_them():
    n = np.repeat([1.33, 1.50, 1.38], [5, 10, 25])[:, None, None] * np.ones((4, 4))
    wavefront = compute_wavefront(IndexVolume(n, 50.0, 2.0, top=10.0), (0, 0, 77))
    assert share(wavefront, np.exp(1j * (kz(1.33) * 20 + kz(1.5) * 20 + kz(1.38) * 37))) > 0.999


def test_a_volume_of_differences_or_with_another_solver_is_refused():
    with pytest.raises(ValueError, match="refractive index itself"):
        compute_wavefront(IndexVolume(np.zeros((4, 4, 4)), 50, 1), (0, 0, 20))
    with pytest.raises(ValueError, match="use 'wpm' or 'bpm'"):
        compute_wavefront(IndexVolume(np.ones((4, 4, 4)), 50, 1), (0, 0, 20), method="surface")
