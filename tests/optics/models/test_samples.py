"""The samples that labs image, solved with no method named, against truths of their own."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from mbws_bluesky.optics import (
    IndexVolume,
    Interface,
    Layers,
    Optics,
    Shells,
    compute_wavefront,
    depth_per_travel,
    signal_share,
)
from tests.optics import truths
from tests.optics.samples import Ramp, as_volume, axis, dome, plane, rough, skull
from tests.optics.truths import share

BRAIN = Optics(n_sample=1.36)
WATER = Optics(0.808, n_sample=1.33)
WORM = Optics(numerical_aperture=1.0, n_sample=1.38)
SPHEROID = Optics(n_sample=1.37)
WINDOW = [(20, 0.04, -0.034), (190, 0.04, -0.034)]


@pytest.mark.parametrize(
    ("planes", "indices", "target"),
    [
        (WINDOW, [1.52], (30, -20, 490)),
        ([(30, -0.05, 0.02), (200, -0.05, 0.02)], [1.52], (-60, 45, 500)),
        (WINDOW, [1.52], (-10, 40, 100)),
        ([(20, 0.03, 0), (120, -0.02, 0.04), (200, 0, -0.05)], [1.52, 1.3], (15, 25, 380)),
        ([(20, 0.03, 0), (120, -0.02, 0.04), (200, 0, -0.05)], [1.52, 1.3], (15, 25, 170)),
        ([(400, -0.5, 0.35)], [], (10, 20, 520)),
    ],
    ids=["window", "tilted back", "in the glass", "wedges", "between wedges", "steep"],
)
def test_planes_are_traced(planes, indices, target):
    wavefront = compute_wavefront(Layers([plane(*p) for p in planes], indices), target, BRAIN)
    assert wavefront.method == "rays"
    assert share(wavefront, truths.plane_waves(planes, [*indices, 1.36], target, BRAIN)) > 0.998


@pytest.mark.parametrize("method", ["hybrid", "wpm"])
def test_every_solver_agrees_on_a_window(method):
    planes, target = [(20, -0.05, 0.03), (70, -0.05, 0.03)], (12, -7, 130)
    wavefront = compute_wavefront(
        Layers([plane(*p) for p in planes], [1.52]), target, BRAIN, method
    )
    truth = truths.plane_waves(planes, [1.52, 1.36], target, BRAIN)
    assert share(wavefront, truth) > 0.995
    lit = np.hypot(*truth[:2]) < 0.9 * BRAIN.k_max
    assert abs(wavefront.transmission_at(*truth[:2]))[lit].mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("aperture", "immersion"), [(1.2, 1.33), (1.276, 1.33), (1.3, 1.406), (0.95, 1.0), (0.1, 1.0)]
)
def test_any_aperture_up_to_the_limit(aperture, immersion):
    optics, target = Optics(0.92, aperture, immersion, 1.36), (5, -9, 230)
    wavefront = compute_wavefront(Layers([plane(*p) for p in WINDOW], [1.52]), target, optics)
    assert share(wavefront, truths.plane_waves(WINDOW, [1.52, 1.36], target, optics)) > 0.99


OBJECTIVES = {"water": (1.2, 1.33), "silicone": (1.3, 1.406), "air": (0.95, 1.0)}
each_objective = pytest.mark.parametrize(
    "optics", [Optics(0.92, *pair, 1.36) for pair in OBJECTIVES.values()], ids=OBJECTIVES
)


@each_objective
def test_a_high_aperture_is_traced_deep_under_a_window_and_in_a_tube(optics):
    target, tube = (5, -9, 490), ((5, 0, 470), (286.5, 71), [1.5106], (0, 1, 0))
    window = Layers([plane(*p, width=4000, pitch=16) for p in WINDOW], [1.52])
    for model, truth in (
        (window, truths.plane_waves(WINDOW, [1.52, 1.36], target, optics)),
        (Shells(*tube), truths.snell_rays(*tube, target, optics)),
    ):
        wavefront = compute_wavefront(model, target, optics)
        assert wavefront.method == "rays"
        assert share(wavefront, truth) > 0.99


GLASS_AS_A_VOLUME = IndexVolume(np.full((17, 4, 4), 1.52), 2000.0, 10.0, top=20.0)


@each_objective
def test_a_volumes_grid_holds_a_focus_that_flat_layers_spread_widely(optics):
    target = 5, -9, 490
    truth = truths.plane_waves([(20, 0, 0), (190, 0, 0)], [1.52, 1.36], target, optics)
    assert share(compute_wavefront(GLASS_AS_A_VOLUME, target, optics), truth) > 0.99


@pytest.mark.parametrize(
    "model", [GLASS_AS_A_VOLUME, Layers([plane(z, 0, 0, 8000, 32) for z in (20, 190)], [1.52])]
)
def test_a_phase_that_no_slm_can_show_is_warned_of(model):
    oil, target = Optics(0.92, 1.4, 1.518, 1.36), (0, 0, 490)
    with pytest.warns(UserWarning, match="too steep for an SLM"):
        wavefront = compute_wavefront(model, target, oil)
    truth = truths.plane_waves([(20, 0, 0), (190, 0, 0)], [1.52, 1.36], target, oil)
    assert share(wavefront, truth) < 0.9


def test_light_that_cannot_enter_is_left_out():
    oil, target = Optics(0.92, 1.45, 1.518, 1.33), (3, 4, 30)
    wavefront = compute_wavefront(plane(20), target, oil)
    assert share(wavefront, truths.plane_waves([(20, 0, 0)], [1.33], target, oil)) > 0.98
    t = abs(wavefront.transmission_at(oil.k0 * np.array([0.5, 1.25, 1.36, 1.44]), 0))
    assert t == pytest.approx([1, 1, 0, 0], abs=0.02)
    with pytest.raises(ValueError, match=r"0\.96 times n_immersion"):
        Optics(0.92, 0.97, 1.0, 1.33)


@pytest.mark.parametrize(
    ("shells", "target", "optics"),
    [
        (((5, 0, 300), (286.5, 71), [1.5106], (0.6, 0.8, 0)), (30, -20, 320), WATER),
        (((5, 0, 300), (286.5, 71), [1.5106], (0.8, 0, -0.6)), (-30, 20, 310), WATER),
        (((5, 0, 300), (286.5, 71), [1.5106], (0, 1, 0)), (-50, 20, 120), WATER),
        (((0, 0, 40), (30,), [], (1, 0, 0)), (3, -12, 50), WORM),
        (((0, 0, 160), (150,), [], None), (60, -40, 200), SPHEROID),
        (((9, -8, 160), (150, 120, 60), [1.45, 1.34], None), (-20, 10, 170), SPHEROID),
    ],
    ids=["tube", "sloping tube", "in the wall", "worm", "spheroid", "coated"],
)
def test_shells_are_traced(shells, target, optics):
    wavefront = compute_wavefront(Shells(*shells), target, optics)
    assert wavefront.method == "rays"
    assert share(wavefront, truths.snell_rays(*shells, target, optics)) > 0.998


@pytest.mark.parametrize(
    ("radii", "media", "target", "method", "least"),
    [
        ((35, 12), [1.33, 1.51, 1.33], (5, 0, 42), "rays", 0.99),
        ((35, 12), [1.33, 1.51, 1.33], (20, 0, 45), "wpm", 0.97),
        ((15,), [1.33, 1.38], (4, 0, 62), "wpm", 0.98),
    ],
    ids=["in the core", "beside the core", "under a worm"],
)
def test_tubes_against_the_wave_equation(radii, media, target, method, least):
    optics = Optics(n_sample=media[-1])
    wavefront = compute_wavefront(Shells((0, 0, 40), radii, media[1:-1], (0, 1, 0)), target, optics)
    assert wavefront.method == method
    assert share(wavefront, truths.exact_tube((0, 0, 40), radii, media, target, optics)) > least


@pytest.mark.parametrize(
    ("radius", "axis", "target", "optics"),
    [(150, None, (60, -40, 200), SPHEROID), (30, (0, 1, 0), (-10, 3, 50), WORM)],
)
def test_a_curved_surface_as_a_map(radius, axis, target, optics):
    surface = dome(10, radius, tube=axis is not None, pitch=0.5)
    truth = truths.snell_rays((0, 0, 10 + radius), [radius], [], axis, target, optics)
    assert share(compute_wavefront(surface, target, optics), truth) > 0.995


def test_a_steep_rough_surface():
    surface, target, optics = rough(30, 5, 12), (-9, 6, 85), Optics()
    index = truths.maps([surface.z], 1.0, [1.33, 1.41])
    truth = truths.plain_wpm(index, surface.z.min(), target, optics, 448)
    assert share(compute_wavefront(surface, target), truth) > 0.985


def test_a_fine_grating_is_not_taken_for_a_gentle_surface():
    z, target = np.tile(20 + 0.5 * np.sin(np.pi * axis(200, 0.5)), (400, 1)), (2, 1, 75)
    truth = truths.plain_wpm(truths.maps([z], 0.5, [1.33, 1.41]), 19.5, target, Optics(), 384, 0.1)
    assert share(compute_wavefront(Interface(z, 0.5), target), truth) > 0.98


@pytest.fixture(scope="module")
def under_the_skull():
    index = truths.maps([face.z for face in skull().interfaces], 1.0, [1.33, 1.55, 1.36])
    return (12, -9, 90), truths.plain_wpm(index, 15, (12, -9, 90), BRAIN, 576, dz=0.04)


@pytest.mark.parametrize(("method", "used"), [(None, "hybrid"), ("wpm", "wpm")])
def test_a_skull(under_the_skull, method, used):
    target, truth = under_the_skull
    wavefront = compute_wavefront(skull(), target, BRAIN, method)
    assert wavefront.method == used
    assert share(wavefront, truth) > 0.985


@pytest.mark.parametrize("z_step", [0.25, 1.0])
def test_a_skull_as_a_volume(under_the_skull, z_step):
    target, truth = under_the_skull
    volume = as_volume(skull(), BRAIN, 14, round(42 / z_step), z_step)
    assert share(compute_wavefront(volume, target, BRAIN), truth) > 0.98
    assert share(compute_wavefront(volume, target, BRAIN, "bpm"), truth) < 0.95


def test_a_volume_of_many_media():
    """Thick blobs of five indices, which two reference indices cannot stand for."""
    noise = gaussian_filter(np.random.default_rng(3).standard_normal((30, 130, 130)), (14, 14, 14))
    n = np.array([1.33, 1.36, 1.39, 1.42, 1.45])[
        np.digitize(noise / noise.std(), [-1, -0.3, 0.3, 1])
    ]
    target = 2, -3, 33
    truth = truths.plain_wpm(truths.voxels(n, 0.6, 1.0, 0, 1.36), 0, target, BRAIN, 256, dz=0.25)
    assert share(compute_wavefront(IndexVolume(n, 0.6, 1.0), target, BRAIN), truth) > 0.97


def test_a_target_inside_a_cell_from_tomography():
    """Fine voxels and many close indices, at a high NA."""
    optics, target, x = Optics(0.804, 1.2, 1.335, 1.335), (-2, 1, 14), axis(70, 0.28)
    grain = gaussian_filter(np.random.default_rng(1).standard_normal((60, 250, 250)), 3)
    inside = np.hypot(np.hypot(x, x[:, None]), axis(16.8, 0.28)[:, None, None]) < 8
    n = 1.335 + 0.005 * inside * np.rint(5 + 1.5 * grain / grain.std()).clip(1, 9)
    index = truths.voxels(n, 0.28, 0.28, 0, 1.335)
    truth = truths.plain_wpm(index, 0, target, optics, 192, dz=0.14, margin=0.12)
    assert share(compute_wavefront(IndexVolume(n, 0.28, 0.28), target, optics), truth) > 0.98
    assert share(compute_wavefront(IndexVolume(n[:1], 0.28, 0.28), target, optics), truth) < 0.8


def test_three_photons_under_a_window_against_plane_waves():
    optics, target = Optics(1.3, 1.0, 1.33, 1.36), (0, 0, 400)
    level = [(z, 0, 0) for z, _, _ in WINDOW]
    tilted, flat = (
        compute_wavefront(Layers([plane(*p) for p in planes], [1.52]), target, optics)
        for planes in ([(z, 0.01, 0) for z, _, _ in WINDOW], level)
    )
    expected = share(tilted, truths.plane_waves(level, [1.52, 1.36], target, optics), order=3)
    assert expected < 0.5
    assert signal_share(tilted, flat, order=3) == pytest.approx(expected, rel=0.03)


def test_a_model_of_ones_own():
    target = 5, 5, 90
    truth = truths.plane_waves([(20, -0.1, 0)], [1.41], target, Optics())
    assert share(compute_wavefront(Ramp(20, -0.1), target), truth) > 0.995


ROUGHNESS = [(0.1, 2), (0.3, 3), (1, 5), (1, 10), (2.5, 30), (4, 14)]


@pytest.mark.parametrize(("rms", "length"), ROUGHNESS)
@pytest.mark.parametrize(
    ("step", "aperture", "depth"),
    [(0.03, 0.8, 60), (0.08, 0.8, 6), (0.08, 0.8, 40), (0.08, 0.8, 110), (0.19, 0.8, 45),
     (-0.08, 0.8, 50), (0.08, 0.4, 60), (0.08, 0.4, 250), (0.08, 1.1, 25)],
)  # fmt: skip
def test_the_automatic_choice_is_accurate(rms, length, step, aperture, depth):
    """Whatever it picks agrees with `wpm`, which the tests above hold to the truths."""
    surface, optics = (
        rough(40, rms, length, 3, 220, 0.5),
        Optics(0.804, aperture, 1.33, 1.33 + step),
    )
    target = 7, -5, float(surface.z_at(7, -5)) + depth
    wavefront = compute_wavefront(surface, target, optics)
    if wavefront.method == "wpm":  # against the even steps of an Interface, which are other code
        reference, least = compute_wavefront(surface, target, optics, "wpm"), 0.97
    else:
        reference, least = compute_wavefront(Layers([surface], []), target, optics, "wpm"), 0.98
    assert signal_share(wavefront, reference) > least


@pytest.mark.parametrize("method", ["rays", "hybrid"])
def test_a_named_tracer_warns_where_it_does_not_hold(method):
    with pytest.warns(UserWarning, match=f"too rough or too steep for method '{method}'"):
        wavefront = compute_wavefront(skull(4), (0, 0, 90), BRAIN, method)
    assert signal_share(wavefront, compute_wavefront(skull(4), (0, 0, 90), BRAIN)) < 0.95


def test_the_piezo_and_the_focus_move_as_the_media_say():
    window = Layers([plane(20), plane(190)], [1.52])
    paraxial = Optics(numerical_aperture=0.1, n_sample=1.36)
    nominal_z = compute_wavefront(window, (0, 0, 490), paraxial).nominal_z
    assert nominal_z == pytest.approx(20 + 170 * 1.33 / 1.52 + 300 * 1.33 / 1.36, abs=0.2)
    assert depth_per_travel(window, (0, 0, 100), paraxial) == pytest.approx(1.52 / 1.33, abs=0.002)
    assert depth_per_travel(window, (0, 0, 490), paraxial) == pytest.approx(1.36 / 1.33, abs=0.002)
    # At a sphere's centre no ray bends, and a denser medium slows the focus down.
    ball = Shells((0, 0, 100), [80])
    assert compute_wavefront(ball, (0, 0, 100)).nominal_z == pytest.approx(100)
    assert depth_per_travel(ball, (0, 0, 100), Optics()) == pytest.approx(1.33 / 1.41)


def test_maps_of_different_sizes_pitches_and_origins():
    lower = plane(WINDOW[1][0] + 0.04 * 50, *WINDOW[1][1:], width=700, pitch=1.7).shifted(50, 0, 0)
    upper = Interface(plane(*WINDOW[0]).z[30:-30], 4.0)
    wavefront = compute_wavefront(Layers([upper, lower], [1.52]), (20, 5, 300), BRAIN)
    assert share(wavefront, truths.plane_waves(WINDOW, [1.52, 1.36], (20, 5, 300), BRAIN)) > 0.998
