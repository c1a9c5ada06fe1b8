"""Where a file contradicts itself or an option, the user hears of it."""

import warnings

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from mbws_bluesky.files import read_frames, read_stack, write_ome_tiff
from mbws_bluesky.files._geometry import Given, Statement, Voxels
from tests.files.helpers import imagej, noise, ome, same
from tests.files.scanimage import FLYBACK, TWO_CHANNELS, header, levels, write

DATA = noise(6, 7, 8)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stack.tif"


def heard(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stack = read_stack(path, **options)
    return stack, " ".join(str(warning.message) for warning in caught)


def sides(stack):
    return pytest.approx(1 / np.diag(stack.frame_matrix))


def placed(path, z, step, unit="µm"):
    planes = {"PositionZ": list(z)} | ({"PositionZUnit": [unit] * len(z)} if unit else {})
    return ome(path, DATA, Plane=planes, **({"PhysicalSizeZ": step} if step else {}))


def test_pitch_keeps_oblong_pixels_oblong(path):
    imagej(path, DATA, resolution=(1, 0.5))
    stack, said = heard(path, pitch=1.1)
    assert sides(stack) == [1.1, 2.2]
    assert "1 × 2 µm" in said
    assert "1.1 × 2.2 µm" in said


def test_options_that_agree_with_the_file_are_quiet(path):
    read_stack(imagej(path, DATA), pitch=0.501, z_step=3.01)
    same(read_stack(path, z_step=-3).data, DATA[::-1])


@pytest.mark.parametrize(
    ("shape", "resolution", "pixel"),
    [((4, 8), (1, 1), [1, 1]), ((8, 4), (1, 1), [1, 1]), ((4, 8), (1, 0.5), [1, 2])],
)
def test_a_field_spans_the_longer_side(path, shape, resolution, pixel):
    imagej(path, noise(3, *shape), resolution=resolution)
    assert sides(read_stack(path, field=8)) == pixel
    stack, said = heard(path, field=16)
    assert sides(stack) == [2 * side for side in pixel]
    assert "the scale that was given" in said


def test_a_field_over_pixels_of_unknown_shape(tmp_path):
    np.save(tmp_path / "a.npy", noise(3, 4, 8))
    stack, said = heard(tmp_path / "a.npy", field=8, z_step=1)
    assert sides(stack) == [1, 2]
    assert "square field" in said
    with pytest.raises(ValueError, match="Give one of them"):
        read_stack(tmp_path / "a.npy", pitch=1, field=8)


@pytest.mark.parametrize("z_step", [2.1, -2.1])
@pytest.mark.parametrize("kind", ["scanimage", "positions", "positions in no unit", "spacing"])
def test_a_step_keeps_a_falling_stack_falling(path, kind, z_step):
    {
        "scanimage": lambda: write(path, [1, 2, 3], header(zs="[4 2 0]")),
        "positions": lambda: placed(path, range(10, -1, -2), None),
        "positions in no unit": lambda: placed(path, range(10, -1, -2), None, unit=None),
        "spacing": lambda: imagej(path, DATA, spacing=-2),
    }[kind]()
    stack, said = heard(path, z_step=z_step)
    same(stack.data, read_frames(path)[::-1])
    assert stack.z[:3] == pytest.approx([0, 2.1, 4.2])
    assert ("direction was kept" in said) == (z_step > 0)


def test_a_step_keeps_the_order_of_interleaved_slices(path):
    stack, _ = heard(write(path, [1, 2, 3], header(zs="[0 4 2]")), z_step=3)
    assert (levels(stack), stack.z.tolist()) == ([1, 3, 2], [0, 3, 6])


@pytest.mark.parametrize("direction", [1, -1])
def test_a_survey_saved_from_inside_outwards_is_turned_round(path, direction):
    stack = read_stack(placed(path, [10, 11, 12, 14, 16, 20][::direction], None), reverse_z=True)
    same(stack.data, DATA[::-direction])
    assert stack.z.tolist() == [10, 14, 16, 18, 19, 20]


EVEN, UNEVEN = np.arange(6.0), np.array([0, 1, 2, 4, 6, 10.0])


@pytest.mark.parametrize(
    ("z", "step", "unit", "expected", "message"),
    [
        (EVEN * 0.0005, 0.5, "µm", EVEN / 2, "disagree"),
        (EVEN * 500, 0.5, "µm", EVEN / 2, "disagree"),
        (UNEVEN * 1e-6, 1, None, UNEVEN, "disagree"),
        (EVEN * 3e-4, 2, "µm", EVEN * 2, "The step was used"),
        (UNEVEN, 1, None, UNEVEN, "The positions were used"),
        (UNEVEN, 2, "µm", UNEVEN, "The positions were used"),
        (EVEN * 1.1, 1, "µm", EVEN * 1.1, "The positions were used"),
        (EVEN * 5, 1, "µm", EVEN * 5, "The positions were used"),
        (EVEN * 5, 2, None, EVEN * 2, "The step was used"),
        (EVEN, -1, "µm", EVEN, "negative z step"),
        ([0, 0, 1, 1, 2, 2], 2, "µm", EVEN * 2, "not used"),
        ([7.01, 7.0, 7.03, 6.98, 7.02, 6.99], 2, "µm", EVEN * 2, "not used"),
    ],
)
def test_positions_that_contradict_the_step(path, z, step, unit, expected, message):
    stack, said = heard(placed(path, np.array(z).tolist(), step, unit))
    assert stack.z == pytest.approx(expected)
    same(stack.data, DATA)
    assert message in said


def test_positions_that_bear_the_step_out_are_quiet(path):
    z = [100, 102.1, 103.9, 106, 108.05, 110.1]
    assert read_stack(placed(path, z, 2, unit=None)).z.tolist() == z
    read_stack(placed(path, (EVEN * 0.0005).tolist(), 0.5), z_step=0.5)  # the conflict is settled
    with pytest.raises(ValueError, match="Give z_step"):
        read_stack(placed(path, z, None, unit=None))


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    gaps=st.lists(st.floats(1e-4, 1e3), min_size=1, max_size=6),
    sign=st.sampled_from([1, -1]),
    step=st.floats(1e-2, 1e2),
    has_unit=st.booleans(),
    option=st.none() | st.floats(1e-2, 1e2),
)
def test_silence_means_that_all_agree(gaps, sign, step, has_unit, option):
    z = sign * np.cumsum([0, *gaps])
    stated = Statement("", (1, 1), step, z, has_unit)
    voxels = Voxels("", [stated], (len(z), 8, 8), Given(z_step=option))
    assert (np.sign(np.diff(voxels.z)) == sign).all()
    if not voxels.remarks:
        used = abs(np.diff(voxels.z))
        assert used == pytest.approx(option or step, rel=0.21)
        assert option or used == pytest.approx(gaps)


def test_placeholders(path):
    ome(path, DATA, **{f"PhysicalSize{axis}": 1 for axis in "XYZ"})
    assert "placeholder when they know none. Give pitch and z_step" in heard(path)[1]
    assert "Give z_step" in heard(path, pitch=0.4)[1]
    assert read_stack(path, pitch=0.4, z_step=3).pitch == 0.4
    write_ome_tiff(path, DATA, 1, 1)
    assert read_stack(path).pitch == 1
    ome(path, DATA, PhysicalSizeX=352.8, PhysicalSizeY=352.8, PhysicalSizeZ=2)  # 72 dpi
    assert "unlike any microscope" in heard(path)[1]


@pytest.mark.parametrize(("described", "used"), [(0.5, 0.5), (1, 0.25)])
def test_tags_that_contradict_the_description(path, described, used):
    notes = {"axes": "ZYX"} | {f"PhysicalSize{axis}": described for axis in "XYZ"}
    tags = {"resolution": (4e4, 4e4), "resolutionunit": "CENTIMETER"}
    tifffile.imwrite(path, DATA, ome=True, metadata=notes, **tags)
    stack, said = heard(path)
    assert stack.pitch == used
    assert "0.25 × 0.25 µm in its resolution tags" in said


def test_a_folder_whose_files_differ_in_scale(tmp_path):
    for number, frame in enumerate(DATA):
        imagej(tmp_path / f"z{number}.tif", frame, "YX", resolution=(2 if number < 4 else 4,) * 2)
    assert "but 0.25 × 0.25 µm in z4.tif" in heard(tmp_path, z_step=1)[1]


def test_a_folder_whose_files_state_their_positions(tmp_path):
    for number, frame in enumerate(DATA):
        plane = {"PositionZ": [20 - 2 * number], "PositionZUnit": ["µm"]}
        ome(tmp_path / f"z{number}.tif", frame, axes="YX", Plane=plane)
    stack = read_stack(tmp_path)
    same(stack.data, DATA[::-1])
    assert stack.z[0] == 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hStackManager__actualStackZStepSize": 3}, "step of 3 µm, but positions 2 µm apart"),
        ({"linesPerFrame": 12, "pixelsPerLine": 16}, "binned"),
    ],
)
def test_a_scanimage_header_that_contradicts(path, changes, message):
    assert message in heard(write(path, [1, 2, 3], header(**changes)))[1]


@pytest.mark.parametrize(
    "zs", ["[0 50;2 53;4 56]", "[[0, 50], [2, 53], [4, 56]]", "{[0 2 4] [50 53 56]}"]
)
def test_each_scanimage_channel_has_its_own_column_of_z(path, zs):
    write(path, TWO_CHANNELS, header(channelSave="[1 2]", zs=zs), channels=2)
    assert read_stack(path).z.tolist() == [0, 2, 4]
    assert read_stack(path, channel=1).z.tolist() == [50, 53, 56]
    assert read_stack(write(path, [1, 2, 3], header(channelSave=2, zs=zs))).z[0] == 50


def test_scanimage_with_two_actuators(path):
    both = {"hStackManager__zsAllActuators": "[100 50;102 53;104 56]"}
    write(path, TWO_CHANNELS, header(channelSave="[1 2]", **both), channels=2)
    assert read_stack(path).z.tolist() == [100, 102, 104]
    stack, said = heard(path, channel=1)
    assert stack.z.tolist() == [50, 53, 56]
    assert "several actuators" in said


def test_one_scanimage_volume(path):
    write(path, [1, 2, 3, FLYBACK, 4, 5, 6, FLYBACK, 7, 8, 9], header())
    assert [levels(read_stack(path, time=t)) for t in (1, 2)] == [[4, 5, 6], [7, 8, 9]]
    with pytest.raises(ValueError, match="no time 3: choose a time from 0 to 2"):
        read_stack(path, time=3)
