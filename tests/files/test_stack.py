import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

from mbws_bluesky.files import _images, _ome, read_frames, read_stack, write_ome_tiff
from tests.analysis.drawn import survey
from tests.files.helpers import imagej, noise, ome, same


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stack.tif"


@pytest.mark.parametrize(
    ("unit", "microns"),
    [("um", 1), ("micron", 1), ("microns", 1), ("\\u00B5m", 1), ("nm", 1e-3), ("cm", 1e4)],
)
def test_imagej_units(path, unit, microns):
    data = noise(5, 7, 8)
    imagej(path, data, resolution=(2 * microns,) * 2, unit=unit, spacing=3 / microns)
    stack = read_stack(path)
    same(stack.data, data)
    assert stack.pitch == pytest.approx(0.5)
    assert stack.z == pytest.approx([0, 3, 6, 9, 12])


def test_imagej_unit_in_a_legacy_code_page(path):
    imagej(path, noise(5, 7, 8))
    path.write_bytes(path.read_bytes().replace(b"unit=um", b"unit=\xb5m"))
    assert read_stack(path).pitch == 0.5


def test_imagej_channels_oblong_pixels_and_a_z_unit(path):
    data = noise(5, 2, 7, 8)
    stack = read_stack(imagej(path, data, "ZCYX", (2, 0.5), zunit="nm", spacing=250), channel=1)
    same(stack.data, data[:, 1])
    assert (stack.pitch, stack.z[1]) == (1, 0.25)
    same(stack.frame_matrix, np.diag([2, 0.5]))


@pytest.mark.parametrize("save", [imagej, ome])
def test_a_time_series_is_no_stack_even_with_a_step(path, save):
    save(path, noise(5, 7, 8), axes="TYX")
    with pytest.raises(ValueError, match="time series"):
        read_stack(path, z_step=1)
    same(read_frames(path), noise(5, 7, 8))


def test_repeated_volumes_are_averaged_with_a_warning(path):
    data = noise(2, 5, 7, 8)
    with pytest.warns(UserWarning, match="2 time points"):
        assert read_stack(imagej(path, data, "TZYX")).data == pytest.approx(data.mean(axis=0))


@pytest.mark.parametrize("dpi", [0, 1, 72, 96, 300])
def test_placeholder_sizes_are_not_believed(path, dpi):
    tifffile.imwrite(path, noise(5, 7, 8), resolution=(dpi, dpi), resolutionunit="INCH")
    with pytest.raises(ValueError, match=r"pixel size and z step\. Give pitch .* and z_step"):
        read_stack(path)
    imagej(path, noise(5, 7, 8), resolution=(dpi, dpi), unit="inch", spacing=1)
    with pytest.raises(ValueError, match="Give z_step"):
        read_stack(path, pitch=1)


def test_plain_tiff_gives_its_pitch_but_no_step(path):
    tifffile.imwrite(path, noise(5, 7, 8), resolution=(2e4, 2e4), resolutionunit="CENTIMETER")
    with pytest.raises(ValueError, match="Give z_step"):
        read_stack(path)
    assert read_stack(path, z_step=1).pitch == 0.5


@pytest.mark.parametrize(
    "options",
    [{"compression": "lzw"}, {"compression": "zlib"}, {"bigtiff": True}, {"byteorder": ">"}],
)
@pytest.mark.parametrize("metadata", [None, {}])
def test_tiff_encodings(path, options, metadata):
    tifffile.imwrite(path, noise(5, 7, 8), metadata=metadata, **options)
    same(read_stack(path, pitch=1, z_step=1).data, noise(5, 7, 8))


@pytest.mark.parametrize("slices", [3, 4])
def test_slices_saved_as_colour_planes_are_slices(path, slices):
    tifffile.imwrite(path, noise(slices, 7, 8), photometric="rgb", planarconfig="separate")
    same(read_stack(path, pitch=1, z_step=1).data, noise(slices, 7, 8))


def test_colours_are_channels(path):
    data = noise(5, 7, 8, 3, dtype=np.uint8)
    tifffile.imwrite(path, data, photometric="rgb")
    same(read_frames(path, channel=2), data[..., 2])


def test_frames_appended_one_at_a_time(path):
    for frame in noise(5, 7, 8):
        tifffile.imwrite(path, frame, append=True)
    same(read_frames(path), noise(5, 7, 8))


def test_unnamed_axes_are_not_guessed(path):
    tifffile.imwrite(path, noise(2, 5, 7, 8))
    with pytest.raises(ValueError, match="do not tell slices from channels"):
        read_frames(path)


def test_frames_that_run_towards_the_objective(tmp_path):
    np.save(tmp_path / "a.npy", noise(5, 7, 8)[::-1].astype(">u2"))
    stack = read_stack(tmp_path / "a.npy", pitch=1, z_step=-2)
    same(stack.data, noise(5, 7, 8))
    assert stack.z.tolist() == [0, 2, 4, 6, 8]


@pytest.mark.parametrize("sizes", [{"pitch": 0}, {"z_step": 0}, {"z_step": np.nan}])
def test_impossible_sizes(path, sizes):
    with pytest.raises(ValueError, match=f"{next(iter(sizes))} must"):
        read_stack(imagej(path, noise(5, 7, 8)), **sizes)


def test_ome_units_and_positions(path):
    data = noise(3, 7, 8)
    ome(path, data, PhysicalSizeZ=250, PhysicalSizeZUnit="nm", Plane={"PositionZ": [7] * 3})
    assert read_stack(path).z.tolist() == [0, 0.25, 0.5]
    ome(path, data, Plane={"PositionZ": [3, 2.5, 1], "PositionZUnit": ["mm"] * 3})
    stack = read_stack(path)
    assert stack.z.tolist() == [1000, 2500, 3000]
    same(stack.data, data[::-1])


def test_ome_over_several_files(tmp_path):
    data = noise(3, 7, 8)
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    for z, frame in enumerate(data):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint16" '
            'SizeX="8" SizeY="7" SizeZ="3" SizeC="1" SizeT="1" PhysicalSizeX="2" PhysicalSizeY="2" '
            f'PhysicalSizeZ="4">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"z{z}.ome.tif", frame, description=xml, metadata=None)
    for name in (tmp_path, tmp_path / "z1.ome.tif"):
        same(read_stack(name).data, data)
    (tmp_path / "z2.ome.tif").unlink()
    with pytest.raises(ValueError, match="missing"):
        read_stack(tmp_path / "z0.ome.tif")


@pytest.mark.parametrize("shape", [(3, 7, 8), (4, 8, 3), (1, 4, 7, 8), (3, 3, 7, 4)])
@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int64, np.float32])
def test_ome_round_trip(path, shape, dtype):
    data = noise(*shape, dtype=dtype)
    volumes = data.reshape(-1, *shape[-3:])
    write_ome_tiff(path, data, 0.1234567, 0.53)
    for channel, volume in enumerate(volumes):
        stack = read_stack(path, channel)
        np.testing.assert_array_equal(stack.data, volume)
        assert (stack.pitch, stack.z[1]) == (0.1234567, 0.53)
    with tifffile.TiffFile(path) as tiff:
        assert len(tiff.pages) == len(volumes) * shape[-3]
        assert not tiff.is_bigtiff


def test_ome_channel_names_and_bigtiff(path, monkeypatch):
    monkeypatch.setattr(_ome, "_BIGTIFF_BYTES", 100)
    names = ['<none> & "µ"', "model"]
    write_ome_tiff(path, noise(2, 5, 7, 8), 1, 1, channels=names)
    with tifffile.TiffFile(path) as tiff:
        assert tiff.is_bigtiff
        channels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]["Channel"]
    assert [channel["Name"] for channel in channels] == names
    with pytest.raises(ValueError, match="2 names"):
        write_ome_tiff(path, noise(2, 5, 7, 8), 1, 1, channels=["one"])


def test_ome_time_lapse_of_one_plane(path):
    data = noise(3, 2, 1, 7, 8)
    write_ome_tiff(path, data, 0.5, None, ["a", "b"], times=[0, 1, 4])
    same(read_frames(path, channel=1), data[:, 1, 0])
    pixels = tifffile.xml2dict(tifffile.tiffcomment(path))["OME"]["Image"]["Pixels"]
    assert {(p["TheT"], p["DeltaT"]) for p in pixels["Plane"]} == {(0, 0), (1, 1), (2, 4)}
    assert pixels["TimeIncrement"] == 2
    assert "PhysicalSizeZ" not in pixels
    with pytest.raises(ValueError, match="times must list 3"):
        write_ome_tiff(path, data, 0.5, None, times=[0, 1])
    with pytest.raises(ValueError, match="need a z_step"):
        write_ome_tiff(path, noise(5, 7, 8), 0.5, None)


@pytest.mark.parametrize("suffix", [".tif", ".PNG", ".bmp"])
def test_folder_of_numbered_frames(tmp_path, suffix):
    data = noise(12, 7, 8, dtype=np.uint8)
    for number, frame in enumerate(data, 1):
        Image.fromarray(frame).save(tmp_path / f"day3_z{number}_ch2{suffix}")
    (tmp_path / "notes.txt").write_text("dye on top")
    (tmp_path / f"._day3_z1_ch2{suffix}").write_bytes(b"resource fork")
    same(read_stack(tmp_path, pitch=1, z_step=1).data, data)
    with pytest.raises(ValueError, match="name their folder"):
        read_stack(tmp_path / f"day3_z1_ch2{suffix}", pitch=1, z_step=1)


@pytest.mark.parametrize(
    ("names", "reason"),
    [
        ([], "holds no"),
        (["z1", "z2", "z4"], "missing between z2.npy and z4.npy"),
        (["z1", "z2", "max"], "max.npy is not named like"),
        (["z1_c1", "z1_c2", "z2_c1", "z2_c2"], "just one number"),
        (["z1", "z01", "z2"], "just one number"),
    ],
)
def test_folders_that_are_not_one_series(tmp_path, names, reason):
    for name in names:
        np.save(tmp_path / name, noise(7, 8))
    with pytest.raises(ValueError, match=reason):
        read_frames(tmp_path)


def test_frames_of_two_sizes(tmp_path):
    np.save(tmp_path / "1", noise(7, 8))
    np.save(tmp_path / "2", noise(8, 8))
    with pytest.raises(ValueError, match=r"2\.npy holds uint16 \(8, 8\)"):
        read_frames(tmp_path)


WRITERS = {
    "imagej.tif": imagej,
    # As ImageJ saves stacks over 4 GiB: with the first page's tags only.
    "large.tif": lambda path, data: tifffile.imwrite(
        path, data, imagej=True, truncate=True, metadata={"axes": "ZYX"}
    ),
    "ome.tif": lambda path, data: write_ome_tiff(path, data, 1, 1),
    "plain.tif": lambda path, data: tifffile.imwrite(path, data, metadata=None),
    "lzw.tif": lambda path, data: tifffile.imwrite(path, data, compression="lzw"),
    "array.npy": np.save,
    "frame.png": lambda path, data: Image.fromarray(data[0]).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_refused_wherever_it_was_cut(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, noise(5, 20, 20))
    same(read_frames(path)[-1], noise(5, 20, 20)[0 if name.endswith("png") else -1])
    whole = path.read_bytes()
    for length in range(0, len(whole) - 40, 37):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"truncated|not a TIFF"):
            read_frames(path)


@pytest.mark.parametrize("name", WRITERS)
def test_size_limit(tmp_path, name, monkeypatch):
    WRITERS[name](tmp_path / name, noise(5, 20, 20))
    monkeypatch.setattr(_images, "MAX_IMAGE_BYTES", 500)
    with pytest.raises(ValueError, match="past the limit"):
        read_frames(tmp_path / name)


def test_a_description_that_claims_too_much(path):
    write_ome_tiff(path, noise(5, 7, 8), 1, 1)
    xml = tifffile.tiffcomment(path).replace('SizeZ="5"', 'SizeZ="5000000000"')
    tifffile.tiffcomment(path, xml.encode())
    with pytest.raises(ValueError, match="past the limit of 8 GiB"):
        read_stack(path)


def test_files_that_hold_no_frames(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(ValueError, match="Python objects"):
        read_frames(tmp_path / "a.npy")
    (tmp_path / "a.jpg").touch()
    with pytest.raises(ValueError, match="not TIFF, PNG"):
        read_frames(tmp_path / "a.jpg")
    with pytest.raises(FileNotFoundError):
        read_frames(tmp_path / "b.tif")


@pytest.mark.parametrize(
    ("top", "convert"),
    [
        (255, lambda a: a.astype(np.uint8)),
        (4095, lambda a: a.astype(np.uint16)),
        (4095, lambda a: (a << 4).astype(np.uint16)),
        (2047, lambda a: (a << 4).astype(np.int16)),
        (2047, lambda a: (a + 32768).astype(np.uint16)),
        (65535, lambda a: a.astype(np.uint16)),
    ],
)
def test_saturation_is_noticed(tmp_path, top, convert):
    counts = np.random.default_rng(0).integers(0, top + 1, (5, 40, 40))
    np.save(tmp_path / "a.npy", convert(counts))
    read_stack(tmp_path / "a.npy", pitch=1, z_step=1)  # reaching the top is no saturation
    counts = counts.clip(max=top - 1)
    counts[0, :10] = top
    np.save(tmp_path / "a.npy", convert(counts))
    with pytest.warns(UserWarning, match=" 5% of its pixels saturated"):
        read_stack(tmp_path / "a.npy", pitch=1, z_step=1)


@pytest.mark.parametrize("size", [63, 64])
def test_row_offset_is_removed_and_clean_data_are_left_alone(path, size):
    rng = np.random.default_rng(0)
    clean = rng.poisson(survey(0, size)).astype(np.uint16)
    same(read_stack(imagej(path, clean)).data, clean)
    imagej(path, (100 * survey(2.4, size)).astype(np.uint16))
    with pytest.warns(UserWarning, match=r"offset by \+2\.[34]"):
        stack = read_stack(path)
    assert abs(stack.data / 100 - survey(0, size))[..., 4:-4].max() < 1


def test_importing_is_light():
    code = "import sys, mbws_bluesky.files; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"tifffile", "PIL", "scipy", "numba", "h5py", "zarr", "nd2"} & set(loaded)


def test_false_colour_does_not_replace_the_values(tmp_path):
    image = Image.fromarray(noise(7, 8, dtype=np.uint8))
    image.putpalette([value for green in range(256) for value in (0, green, 0)])
    image.save(tmp_path / "green.png")
    same(read_frames(tmp_path / "green.png"), noise(1, 7, 8, dtype=np.uint8))
