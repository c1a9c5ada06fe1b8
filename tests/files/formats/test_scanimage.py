import json

import numpy as np
import pytest

from mbws_bluesky.files import read_frames, read_stack
from tests.files.scanimage import FLYBACK, TWO_CHANNELS, header, levels, write


@pytest.fixture
def path(tmp_path):
    return tmp_path / "survey_00001.tif"


@pytest.fixture
def split(tmp_path):
    return [
        write(
            tmp_path / f"s_00001_0000{n}.tif", TWO_CHANNELS[a:b], header(channelSave="[1 2]"), a, 2
        )
        for n, (a, b) in enumerate([(0, 4), (4, 11), (11, 16)], 1)
    ]


def test_volumes_are_averaged_without_flyback_or_the_other_channel(path):
    write(path, TWO_CHANNELS, header(channelSave="[1;2]"), channels=2)
    stack = read_stack(path, channel=1)
    assert levels(stack) == [-489, -479, -469]
    assert (stack.z.tolist(), stack.pitch) == ([100, 102, 104], 0.5)
    with pytest.raises(ValueError, match="no channel 2"):
        read_stack(path, channel=2)


@pytest.mark.parametrize("zs", ["[0 0 0 0 5 5 5 5 10 10 10 10]", "[0 5 10]"])
def test_averaging_on_saving_leaves_a_whole_flyback_page(path, zs):
    software = header(
        zs=zs,
        framesPerSlice=4,
        logAverageFactor=2,
        numFramesPerVolume=12,
        numFramesPerVolumeWithFlyback=13,
    )
    stack = read_stack(write(path, [1, 3, 11, 13, 21, 23, FLYBACK] * 2, software))
    assert (levels(stack), stack.z.tolist()) == ([2, 12, 22], [0, 5, 10])


def test_slow_stack_has_no_flyback(path):
    software = header(stackMode="'slow'", framesPerSlice=2)
    assert levels(read_stack(write(path, [1, 3, 5, 7, 9, 11], software))) == [2, 6, 10]


@pytest.mark.parametrize("in_description", [False, True])
def test_releases_before_2020(path, in_description):
    absent = ["actualNumSlices", "stackMode", "numFramesPerVolume", "numFramesPerVolumeWithFlyback"]
    software = header(numSlices=3, hStackManager__enable=None, **dict.fromkeys(absent))
    pages = [1, 2, 3, FLYBACK, 3, 4, 5, FLYBACK]
    if in_description:
        write(path, pages, "", notes=software.replace("SI.", "scanimage.SI."))
    else:
        write(path, pages, software)
    assert levels(read_stack(path)) == [2, 3, 4]


def test_json_header(path):
    settings = {
        "hChannels": {"channelSave": [1, 2]},
        "hStackManager": {"enable": True, "actualNumSlices": 2, "zs": [3, 4.5]},
    }
    write(path, [1, 2, 3, 4], json.dumps({"SI": settings}), channels=2)
    stack = read_stack(path, channel=1, pitch=1)
    assert (levels(stack), stack.z.tolist()) == ([2, 4], [3, 4.5])


def test_descending_z_is_turned_round(path):
    stack = read_stack(write(path, [1, 2, 3], header(zs="[104 102 100]")))
    assert (levels(stack), stack.z.tolist()) == ([3, 2, 1], [100, 102, 104])
    assert stack.data.dtype == np.int16


def test_given_sizes_replace_the_headers(path):
    with pytest.warns(UserWarning, match="which was used|turned round") as heard:
        stack = read_stack(write(path, [1, 2, 3], header()), pitch=2, z_step=-3)
    assert len(heard) == 3
    assert (levels(stack), stack.z.tolist(), stack.pitch) == ([3, 2, 1], [100, 103, 106], 2)


def test_rounded_positions_are_refined(path):
    software = header(zs="[12000 12000.2 12000.5]", hStackManager__zsRelative="[0;0.25;0.5]")
    assert np.diff(read_stack(write(path, [1, 2, 3], software)).z).tolist() == [0.25, 0.25]


def test_any_file_or_the_folder_gives_a_split_stack(split):
    for name in [*split, split[0].parent]:
        assert levels(read_stack(name)) == [11, 21, 31]
        assert levels(read_stack(name, channel=1)) == [-489, -479, -469]


@pytest.mark.parametrize(("lost", "named"), [(0, 1), (1, 0), (1, 2)])
def test_a_lost_part_is_refused(split, lost, named):
    split[lost].unlink()
    with pytest.raises(ValueError, match="missing"):
        read_stack(split[named])


def test_the_next_acquisition_is_not_mixed_in(path):
    other = write(path.with_name("survey_00002.tif"), [7, 8, 9, FLYBACK], header())
    assert levels(read_stack(write(path, [1, 2, 3, FLYBACK], header()))) == [1, 2, 3]
    assert levels(read_stack(other)) == [7, 8, 9]


def test_a_last_partial_volume_is_left_out(path):
    write(path, [1, 2, 3, FLYBACK, 50, 50], header())
    with pytest.warns(UserWarning, match="last 2 frames were left out"):
        assert levels(read_stack(path)) == [1, 2, 3]


def test_saturation_below_a_subtracted_offset(path):
    write(path, [1, 2, 32767 - 500], header(channelSave=2))
    with pytest.warns(UserWarning, match="33.3% of its pixels saturated"):
        read_stack(path)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"hStackManager__enable": "false", "framesPerSlice": 5000}, "time series"),
        ({"zs": "[5 5 5]"}, "time series"),
        ({"logAverageFactor": 3}, "mixes slices"),
        ({"hRoiManager__mroiEnable": "true"}, "multiple ROIs"),
        ({"zs": "[1 2 3 4]"}, "4 z positions for 3 frames"),
        ({}, "truncated: it holds 2 of the 3"),
    ],
)
def test_what_is_no_stack_is_refused_but_has_frames(path, changes, reason):
    write(path, [1, 2], header(**changes))
    with pytest.raises(ValueError, match=reason):
        read_stack(path, pitch=1, z_step=1)
    assert read_frames(path)[:, 0, 0].tolist() == [1, 2]
