import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.io import loadmat

from mbws_bluesky.files import read_flatness, read_frames, read_lut, write_slm_image
from tests.files.helpers import PATTERN, RAMP

ROWS = [f"{level} {value}" for level, value in enumerate(RAMP)]


def lut(tmp_path, rows):
    (tmp_path / "slm.lut").write_text("\n".join(rows), encoding="utf-8")
    return read_lut(tmp_path / "slm.lut")


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        ROWS[::-1],
        ["value,level", *(f"{value},{level}" for level, value in enumerate(RAMP))],
        ["level value note", *(f"{row} checked" for row in ROWS)],
        ["SLM 7 at 804 nm", "level;value", "", *(row.replace(" ", ";") for row in ROWS), ";"],
        [f"{level + 1}, {value:.6e}" for level, value in enumerate(RAMP)],
        [f"{value} # a note" for value in RAMP],
    ],
)
def test_eight_bit_table(tmp_path, rows):
    np.testing.assert_array_equal(lut(tmp_path, rows), RAMP.astype(np.uint8), strict=True)


def test_long_table_is_sampled_as_it_is(tmp_path):
    values = np.random.default_rng(0).integers(0, 65536, 16384, np.uint16)
    table = lut(tmp_path, [f"{level}\t{value}" for level, value in enumerate(values)])
    np.testing.assert_array_equal(table, values[::64], strict=True)


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        (ROWS[:-1], "255 rows"),
        ([*ROWS[:-1], "254 9"], "no row for level 255"),
        ([*ROWS[:-1], "255"], "line 256"),
        ([*ROWS[:-1], "255 1.5"], "line 256"),
        ([*ROWS[:-1], "255 1.000"], "decimals or thousands"),
        ([*ROWS[:-1], "255 -1"], "line 256"),
        ([*ROWS[:-1], "255 high"], "line 256"),
        (["0 n/a", *ROWS[1:]], "line 1:"),
        (["O 12", *ROWS[1:]], "line 1: `O 12` is not a row"),
        (["level output", "n/a 12", *ROWS[1:]], "line 2: `n/a 12` is not a row"),
        (["#VALUE!", *map(str, range(9, 264))], "line 1: `#VALUE!` is not a row"),
        (["9", "#N/A", *map(str, range(9, 263))], "line 2: .*#N/A"),
        (["12", *ROWS[1:]], "line 1: `12` has 1 number"),
        ([f"{level}," for level in range(256)], "only the levels"),
        (["7"] * 256, "every level"),
    ],
)
def test_bad_tables(tmp_path, rows, reason):
    with pytest.raises(ValueError, match=reason):
        lut(tmp_path, rows)


@pytest.mark.parametrize("suffix", [".bmp", ".png", ".tif"])
@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_flatness_in_grey_levels(tmp_path, suffix, mode):
    Image.fromarray(PATTERN).convert(mode).save(tmp_path / f"map{suffix}")
    np.testing.assert_array_equal(read_flatness(tmp_path / f"map{suffix}"), PATTERN, strict=True)


def test_flatness_with_a_palette(tmp_path):
    image = Image.fromarray(255 - PATTERN)
    image.putpalette(np.arange(255, -1, -1).repeat(3).tolist())
    image.save(tmp_path / "map.bmp")
    np.testing.assert_array_equal(read_flatness(tmp_path / "map.bmp"), PATTERN)


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.tif", tifffile.imwrite)])
def test_flatness_in_radians_wraps(tmp_path, name, save):
    save(tmp_path / name, np.pi * np.array([[0, 1], [-0.5, 4.5]], np.float32))
    assert read_flatness(tmp_path / name).tolist() == [[0, 128], [192, 64]]


@pytest.mark.parametrize(
    ("image", "reason"),
    [
        (np.full((5, 7), 1000, np.uint16), "which is 2π"),
        (np.full((5, 7), np.nan), "NaN"),
        (np.stack([PATTERN] * 2), "one grey image"),
        (np.dstack([PATTERN, PATTERN, ~PATTERN]), "one grey image"),
    ],
)
def test_doubtful_flatness_maps(tmp_path, image, reason):
    tifffile.imwrite(tmp_path / "map.tif", image)
    with pytest.raises(ValueError, match=reason):
        read_flatness(tmp_path / "map.tif")


@pytest.mark.parametrize(
    ("suffix", "dtype"),
    [
        (".BMP", np.uint8),
        *((s, t) for s in (".png", ".npy", ".mat") for t in (np.uint8, np.uint16)),
    ],
)
def test_patterns_arrive_bit_for_bit(tmp_path, suffix, dtype):
    pattern = PATTERN.astype(dtype) * (np.iinfo(dtype).max // 255)
    path = tmp_path / f"pattern{suffix}"
    write_slm_image(path, pattern)
    found = loadmat(path)["pattern"] if suffix == ".mat" else read_frames(path)[0]
    np.testing.assert_array_equal(found, pattern, strict=True)


@pytest.mark.parametrize(
    ("name", "pattern", "reason"),
    [
        ("a.bmp", PATTERN.astype(np.uint16), "16-bit"),
        ("a.jpg", PATTERN, "must end in"),
        ("a.png", PATTERN / 2, "whole grey levels"),
        ("a.png", [[-1]], "0 to 65535"),
    ],
)
def test_patterns_that_cannot_be_written(tmp_path, name, pattern, reason):
    with pytest.raises(ValueError, match=reason):
        write_slm_image(tmp_path / name, pattern)
    assert not list(tmp_path.iterdir())
