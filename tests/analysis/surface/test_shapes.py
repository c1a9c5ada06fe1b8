"""Models from surveys. Where a hidden face appears is worked out here, by other means."""

import numpy as np
import pytest

from mbws_bluesky.analysis import Stack, fit_survey
from mbws_bluesky.optics import Interface, Layers, Optics, Shells
from tests.analysis.stacks import Scope

WATER, GLASS, K0 = 1.33, 1.52, 2 * np.pi / 0.804


def brightest_focus(thickness, index, na):
    """How far under a plate's top the objective is focused when its far face is brightest."""
    sines, z = na * np.sqrt(np.linspace(0, 1, 400)), np.arange(0.5, 1.2, 1e-4) * thickness
    path = np.sqrt(index**2 - sines**2) * thickness - np.sqrt(WATER**2 - sines**2) * z[:, None]
    return z[np.abs(np.exp(1j * K0 * path).sum(axis=1)).argmax()]


def slopes(face):
    middle, step = np.zeros(1), np.ones(1) * 100
    rise = face.z_at(step, middle), face.z_at(middle, step)
    return np.degrees(np.arctan((np.ravel(rise) - face.z_at(middle, middle)) / 100))


@pytest.mark.parametrize("dye", ["above", "below", "sheet"])
def test_a_window_is_found_from_either_face(dye):
    scope = Scope(depth=40)
    seen = 20 + np.tan(np.radians(3)) * scope.x - np.tan(np.radians(1.2)) * scope.y
    stain = {
        "above": lambda: 1 - scope.under(seen),
        "below": lambda: scope.stain(seen) * scope.blobs(0.6),
        "sheet": lambda: scope.sheet(seen),
    }[dye]()
    optics = Optics(numerical_aperture=0.65)
    fit = fit_survey(Stack(*scope.image(stain)), optics, dye=dye, shape="window")
    top, bottom = fit.model.interfaces
    assert fit.model.indices == (GLASS,)
    assert slopes(top) == pytest.approx([3, -1.2], abs=0.1)
    assert bottom.mean_z - top.mean_z == pytest.approx(170 / np.cos(np.radians(3.23)), abs=0.05)
    under = 0 if dye == "above" else brightest_focus(170, GLASS, 0.65)
    assert top.mean_z == pytest.approx(20 - under, abs=0.3)
    assert 0 < fit.residual < 0.25
    assert "tilted by 3.2" in fit.summary


def test_a_plane_reaches_beyond_its_survey():
    scope = Scope(pixels=48, depth=30)
    fit = fit_survey(
        Stack(*scope.image(1 - scope.under(15 + 0.05 * scope.y + 0 * scope.x))), shape="plane"
    )
    assert isinstance(fit.model, Interface)
    assert fit.model.z_at(np.array([300.0]), np.array([400.0])) == pytest.approx(35, abs=0.5)


@pytest.mark.parametrize(
    ("radius", "along", "fill"), [(60, None, 0.6), (25, 30, 0), (40, 115, 0.7)]
)
def test_spheres_and_tubes_are_found(radius, along, fill):
    scope = Scope()
    stain = scope.stain(*scope.ball(radius, at=(7, -5), along=along))
    stack = Stack(*scope.image(stain * (scope.blobs(fill) if fill else 1)))
    fit = fit_survey(stack, dye="below", shape="sphere" if along is None else "tube")
    assert isinstance(fit.model, Shells)
    assert fit.model.radii == pytest.approx([radius], rel=0.015)
    assert fit.model.surface_z == pytest.approx(8, abs=0.2)
    offset = np.subtract(fit.model.center, (7, -5, 8 + radius))
    if along is not None:
        axis = [np.cos(np.radians(along)), np.sin(np.radians(along)), 0]
        assert np.degrees(np.linalg.norm(np.cross(fit.model.axis, axis))) < 0.3
        offset = np.cross(offset, axis)
    assert np.linalg.norm(offset) < 0.02 * radius


def seen_through_a_tube(x, z, radius, na):
    """Where a point appears, by a fan of Snell rays out of a tube along y about the origin."""
    sines = np.linspace(-0.7, 0.7, 81)
    sx, sy = (grid.ravel() for grid in np.meshgrid(sines, sines))
    ray = np.column_stack([sx, sy, -np.sqrt(1 - sx**2 - sy**2)])
    flat, start = ray * [1, 0, 1], np.array([x, 0, z])
    a, b = (flat**2).sum(axis=1), flat @ start
    length = (np.sqrt(b**2 - a * (start @ start - radius**2)) - b) / a
    hit = start + length[:, None] * ray
    normal = hit * [1, 0, 1] / radius
    along = GLASS * (ray - (ray * normal).sum(axis=1)[:, None] * normal)
    out = along + normal * np.sqrt(np.maximum(WATER**2 - (along**2).sum(axis=1), 0))[:, None]
    caught = np.hypot(out[:, 0], out[:, 1]) < na
    path = GLASS * length - (out * hit).sum(axis=1)
    terms = np.column_stack([-out, np.ones(len(out))])
    return np.linalg.lstsq(terms[caught], path[caught])[0][[0, 2]]


def test_a_tubes_lumen_is_put_in_its_true_place():
    inner, wall, scope = 40.0, 60.0, Scope(depth=40)
    angles = np.radians(np.linspace(-55, 55, 45))
    lumen = [(inner * np.sin(angle), -inner * np.cos(angle)) for angle in angles]
    x, z = np.array([seen_through_a_tube(*point, inner + wall, 0.6) for point in lumen]).T
    lift = 8 - z.min()
    seen = np.interp(scope.x - 6, x, z + lift, np.nan, np.nan) + 0 * scope.y
    stack, optics = Stack(*scope.image(scope.stain(seen))), Optics(numerical_aperture=0.6)
    model = fit_survey(stack, optics, dye="below", shape="tube", wall=wall).model
    assert model.radii == pytest.approx([inner + wall, inner], abs=0.5)
    assert model.center == pytest.approx([6, 0, lift], abs=0.5)
    uncorrected = fit_survey(stack, optics, dye="below", shape="tube").model
    assert abs(uncorrected.radii[0] - inner) > 3


def test_dye_round_a_tube_shows_its_outer_face():
    scope = Scope(depth=30)
    stack = Stack(*scope.image(1 - scope.under(scope.ball(120, along=80)[0])))
    model = fit_survey(stack, shape="tube", wall=50, n_wall=1.47).model
    assert model.radii == pytest.approx([120, 70], abs=1)
    assert model.indices == (1.47,)
    with pytest.raises(ValueError, match="thicker than the radius"):
        fit_survey(stack, shape="tube", wall=130)


def test_both_faces_of_a_layer_are_found_though_the_upper_is_a_lens():
    scope, bone, q = Scope(photons=100), 1.55, 2 * np.pi / 60
    top = 12 + 1.4 * np.cos(q * scope.x) + 0 * scope.y
    bottom = 42 + np.sin(scope.y / 12) + 0 * scope.x
    # Each plane wave gathers the top's height where it crosses. A face appears where half of the
    # two-photon signal of the planes about it has been passed.
    sx, sy = np.meshgrid(*[np.linspace(-0.8, 0.8, 24)] * 2)
    inside, outside = (np.sqrt(n**2 - sx**2 - sy**2) for n in (bone, WATER))
    z, focus = np.arange(31, 43.1, 0.75), []
    for x in scope.x:
        height = 12 + 1.4 * np.cos(q * (x - 30 * sx / inside))
        path = inside * (42 - height) + outside * (height - z[:, None, None])
        field = np.fft.fft2(np.exp(1j * K0 * path) * (np.hypot(sx, sy) < 0.8), (48, 48))
        signal = (np.abs(field) ** 4).sum(axis=(1, 2))
        focus.append(np.interp(signal.sum() / 2, signal.cumsum() - signal / 2, z))
    seen = np.array(focus) + (bottom - 42) * brightest_focus(30, bone, 0.8) / 30

    stack = Stack(*scope.image(scope.stain(top, seen)))
    fit = fit_survey(stack, dye="below", shape="layer", n_wall=bone)
    assert isinstance(fit.model, Layers)
    middle = np.s_[5:-5, 20:-20]  # nearer the rim, the light crosses where nothing was surveyed
    for face, truth in zip(fit.model.interfaces, (top, bottom), strict=True):
        assert face.valid[middle].mean() > 0.95
        assert np.sqrt(np.mean((face.z - truth)[middle] ** 2)) < 0.25
    scaled_alone = top + (seen - top) * 30 / brightest_focus(30, bone, 0.8)
    assert np.std((scaled_alone - bottom)[middle]) > 0.45


def test_a_layer_needs_its_lower_face():
    scope = Scope(pixels=48)
    stack = Stack(*scope.image(scope.stain(scope.rough())))
    with pytest.raises(ValueError, match="no lower face"):
        fit_survey(stack, dye="below", shape="layer", n_wall=1.55)


def test_a_shape_that_does_not_fit_is_not_taken_in_silence():
    scope = Scope(pixels=64)
    rough, ball, flat = scope.rough(1.5, 20), scope.ball(40)[0], scope.rough(0.01)
    rough, ball, flat = (Stack(*scope.image(1 - scope.under(z))) for z in (rough, ball, flat))
    with pytest.warns(UserWarning, match="1.4 µm rms from the window"):
        fit_survey(rough, shape="window")
    with pytest.raises(ValueError, match="rms from the plane"):
        fit_survey(ball, shape="plane")
    with pytest.raises(ValueError, match="no sphere fits"):
        fit_survey(flat, shape="sphere")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": "cube"}, "shape must be"),
        ({"dye": "inside"}, "dye must be"),
        ({"wall": 170}, "wall is the thickness"),
        ({"shape": "window", "wall": np.nan}, "wall must lie"),
        ({"shape": "window", "wall": "170"}, "wall must lie"),
        ({"shape": "window", "n_wall": 0.19}, "n_wall must lie"),
        ({"shape": "layer"}, "refractive index"),
        ({"shape": "tube", "n_wall": 1.5}, "wall's thickness"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit_survey(Stack(np.zeros((5, 2, 2)), range(5), 1.0), **options)
