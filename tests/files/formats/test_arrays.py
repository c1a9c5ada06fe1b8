""".npy, .mat, HDF5 and Zarr."""

import json
import pickle
import shutil

import h5py
import numpy as np
import pytest
import xarray
import zarr
from scipy.io import savemat

from mbws_bluesky.files import read_flatness, read_frames, read_lut, read_stack, read_targets
from tests.files.helpers import PATTERN, RAMP, noise, same

DATA = noise(5, 7, 8)
SIZES = {"pitch": 1, "z_step": 1}


def save_v73(path, variables):
    """As MATLAB's ``save -v7.3``: HDF5 behind a header, with every array's axes reversed."""

    def add(group, members):
        for name, value in members.items():
            if isinstance(value, dict):
                add(group.create_group(name), value)
                continue
            text = isinstance(value, str)
            array = np.atleast_2d(np.array([*map(ord, value)], np.uint16) if text else value)
            kind = "double" if array.dtype.kind in "fc" else array.dtype.name
            group[name] = array.T
            group[name].attrs["MATLAB_class"] = np.bytes_("char" if text else kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        add(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=["v5", "v7", "v7.3"])
def mat(request, tmp_path):
    def save(**variables):
        if request.param == "v7.3":
            save_v73(tmp_path / "a.mat", variables)
        else:
            savemat(tmp_path / "a.mat", variables, do_compression=request.param == "v7")
        return tmp_path / "a.mat"

    return save


def test_matlab_stacks_are_rows_columns_slices(mat):
    stack = DATA.transpose(1, 2, 0)
    same(read_stack(mat(s=stack, mean=DATA[0], zoom=2.0, note="day 1"), **SIZES).data, DATA)
    same(read_frames(mat(scan={"zoom": 2.0, "frames": stack})), DATA)
    same(read_frames(mat(s=DATA), axes="zyx"), DATA)
    with pytest.raises(ValueError, match="Give pitch"):
        read_stack(mat(s=stack))


def test_matlab_choices(mat):
    path = mat(a=noise(7, 8, 2, 5), scan={"b": DATA})
    with pytest.raises(ValueError, match=r"several images: 'a' \(7, 8, 2, 5\), 'scan.b'.*variable"):
        read_frames(path)
    with pytest.raises(ValueError, match="no array 'c'"):
        read_frames(path, variable="c")
    with pytest.raises(ValueError, match="Give axes"):
        read_frames(path, variable="a")
    expected = noise(7, 8, 2, 5)[:, :, 1].transpose(2, 0, 1)
    same(read_frames(path, 1, variable="a", axes="yxcz"), expected)
    with pytest.raises(ValueError, match="not real numbers"):
        read_frames(mat(a=DATA * 1j))


def test_slices_at_the_wrong_end_are_noticed(mat, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["s"] = noise(8, 8, 5)
    for path, axes in [(mat(s=noise(5, 8, 8)), "zyx"), (tmp_path / "a.h5", "yxz")]:
        with pytest.warns(UserWarning, match="Give axes"):
            read_stack(path, **SIZES)
        assert read_stack(path, axes=axes, **SIZES).data.shape == (5, 8, 8)


def test_matlab_phase_tables(mat):
    both = np.column_stack([np.arange(1.0, 257), RAMP])
    for table in (RAMP[:, None] * 1.0, RAMP.astype(np.uint8), both, both.T):
        same(read_lut(mat(table=table, wavelength=0.8)), RAMP.astype(np.uint8))
    same(read_lut(mat(LUT=RAMP, phase=np.linspace(0, 6, 256))), RAMP.astype(np.uint8))
    with pytest.raises(ValueError, match="Save the table as LUT"):
        read_lut(mat(a=RAMP, b=RAMP))
    with pytest.raises(ValueError, match="whole numbers"):
        read_lut(mat(LUT=RAMP / 3))


def test_matlab_flatness(mat):
    same(read_flatness(mat(map=PATTERN)), PATTERN)
    same(read_flatness(mat(map=PATTERN * np.pi / 128)), PATTERN)
    with pytest.warns(UserWarning, match="taken as grey levels"):
        same(read_flatness(mat(map=PATTERN * 1.0)), PATTERN)


def test_matlab_targets(mat):
    targets = [(1.5, -2.0, 1300.0), (0.0, 4.25, 50.0)]
    x, y, z = np.transpose(targets)
    assert read_targets(mat(points=np.array(targets), n=2.0)) == targets
    assert read_targets(mat(t={"X": x, "Y": y, "z_mm": z / 1000})) == targets
    with pytest.raises(ValueError, match="vectors of one length"):
        read_targets(mat(x=x, y=y))
    with pytest.raises(ValueError, match="row 2: z must"):
        read_targets(mat(x=x, y=y, z=np.array([1, np.nan])))


def test_a_cut_mat_file(mat):
    path = mat(s=noise(20, 20, 5))
    whole = path.read_bytes()
    for length in range(0, len(whole) - 40, 311):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"truncated|holds no image"):
            read_frames(path)


@pytest.fixture
def h5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        yield file


def closed(file):
    name = file.filename
    file.close()
    return name


@pytest.mark.parametrize("named_by", ["labels", "axes", "axistags"])
def test_hdf5_with_named_axes(h5, named_by):
    data = noise(3, 5, 7, 8, 2)
    dataset = h5.create_dataset("day/imaging", data=data, compression="gzip")
    dataset.attrs["element_size_um"] = [2, 0.25, 0.5]
    if named_by == "labels":
        for dimension, label in zip(dataset.dims, "tzyxc", strict=True):
            dimension.label = label
    else:
        tags = json.dumps({"axes": [{"key": key} for key in "tzyxc"]})
        dataset.attrs[named_by] = "TZYXC" if named_by == "axes" else tags
    stack = read_stack(closed(h5), channel=1, time=2)
    same(stack.data, data[2, ..., 1])
    same(stack.frame_matrix, np.diag([2.0, 4]))
    assert stack.z[1] == 2


def test_hdf5_from_xarray(tmp_path):
    coordinates = {
        "x": ("x", np.arange(8) * 500.0, {"units": "nm"}),
        "y": ("y", np.arange(7) * 0.5, {"units": "µm"}),
        "z": ("z", [9.0, 8, 6, 4, 0], {"units": "um"}),
    }
    array = xarray.DataArray(DATA.T, coordinates, ("x", "y", "z"), name="image")
    array.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    stack = read_stack(tmp_path / "a.nc")
    same(stack.data, DATA[::-1])
    assert (stack.pitch, stack.z.tolist()) == (0.5, [0, 4, 6, 8, 9])


@pytest.mark.parametrize("chunks", [None, (1, 1, 7, 8)])
def test_hdf5_that_was_never_filled(h5, chunks):
    dataset = h5.create_dataset("s", (2, 5, 7, 8), np.uint16, chunks=chunks)
    if chunks:
        dataset[0], dataset[1, :3] = DATA, DATA[:3]
    path = closed(h5)
    with pytest.raises(ValueError, match="never written"):
        read_frames(path, axes="tzyx", time=1)
    if chunks:
        same(read_frames(path, axes="tzyx", time=0), DATA)


def test_hdf5_links_to_other_files_are_not_followed(h5, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other["s"] = DATA
    DATA.tofile(tmp_path / "raw")
    h5["link"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "s")
    h5.create_dataset("raw", DATA.shape, DATA.dtype, external=str(tmp_path / "raw"))
    path = closed(h5)
    with pytest.raises(ValueError, match="no array 'link'"):
        read_frames(path, variable="link")
    with pytest.raises(ValueError, match="other files"):
        read_frames(path)


def test_huge_arrays_are_refused_by_their_headers(h5, tmp_path):
    shape = (10**5, 10**5, 10**3)
    h5.create_dataset("s", shape, np.uint16, chunks=(1, 100, 100))
    zarr.create_array(tmp_path / "a.zarr", shape=shape, dtype="u2", chunks=(1, 100, 100))
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    for path in (closed(h5), tmp_path / "a.zarr", tmp_path / "a.npy"):
        with pytest.raises(ValueError, match="past the limit of 8 GiB"):
            read_stack(path, **SIZES)


def test_npy_with_more_axes(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(noise(2, 5, 7, 8)))
    same(read_frames(tmp_path / "a.npy", axes="pzyx", position=1), noise(2, 5, 7, 8)[1])


def add_image(group, data, unit="micrometer", scale=(1, 1, 2, 0.5, 0.5), **more):
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in "zyx"]
    levels = []
    for name, step in [("full", 1), ("half", 2)]:
        group.create_array(name, data=data[..., ::step, ::step].copy(), chunks=(1, 1, 1, 7, 8))
        sizes = [*scale[:3], scale[3] * step, scale[4] * step]
        levels += [{"path": name, "coordinateTransformations": [{"type": "scale", "scale": sizes}]}]
    notes = {"multiscales": [{"axes": axes, "datasets": levels, **more}]}
    group.attrs.update({"ome": notes} if group.metadata.zarr_format == 3 else notes)


@pytest.fixture(params=[2, 3], ids=["0.4", "0.5"])
def group(request, tmp_path):
    return zarr.create_group(tmp_path / "a.ome.zarr", zarr_format=request.param)


def test_ome_zarr(group):
    data, path = noise(2, 3, 5, 7, 8), group.store.root
    overall = [
        {"type": "scale", "scale": [1, 1, 1000, 1000, 1000]},
        {"type": "translation", "translation": [0, 0, 40_000, 0, 0]},
    ]
    add_image(group, data, "nanometer", coordinateTransformations=overall)
    stack = read_stack(path, channel=2, time=1)
    same(stack.data, data[1, 2])
    assert (stack.pitch, *stack.z[:2]) == pytest.approx((0.5, 40, 42))
    with pytest.warns(UserWarning, match="2 time points"):
        read_stack(path)


def test_ome_zarr_without_a_real_size(group):
    add_image(group.create_group("0"), DATA[None, None], unit=None)
    add_image(group.create_group("1"), DATA[None, None], scale=[1] * 5)
    with pytest.raises(ValueError, match="Give pitch"):
        read_stack(group.store.root, position=0)
    with pytest.warns(UserWarning, match="placeholder"):
        read_stack(group.store.root, position=1)


def test_a_plate_has_positions(group):
    for number, well in enumerate(["A/2/0", "A/10/0"]):
        add_image(group.create_group(well), DATA[None, None] + number)
    (group.store.root / ".DS_Store").touch()
    with pytest.raises(ValueError, match="0: 'A/2/0', 1: 'A/10/0'"):
        read_stack(group.store.root)
    same(read_stack(group.store.root, position=1).data, DATA + 1)


def test_a_lost_frame_is_noticed_only_in_its_own_channel(tmp_path):
    data = noise(1, 2, 5, 7, 8)
    add_image(zarr.create_group(tmp_path), data)
    shutil.rmtree(tmp_path / "full/c/0/1/0")
    with pytest.warns(UserWarning, match=r"lacks 1 of its chunks \(c/0/1/0/0/0\).* read as 0"):
        read_stack(tmp_path, channel=1)
    same(read_stack(tmp_path).data, data[0, 0])


@pytest.mark.parametrize(
    ("layout", "lost"),
    [
        ({}, "c/2/1/1"),
        ({"shards": (4, 4, 6)}, "c/1/1/1"),
        ({"zarr_format": 2}, "2.1.1"),
        ({"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}}, "2/1/1"),
    ],
)
def test_a_lost_corner_of_a_frame_is_noticed(tmp_path, layout, lost):
    zarr.create_array(tmp_path, data=DATA, chunks=(2, 4, 6), **layout)
    same(read_frames(tmp_path), DATA)
    (tmp_path / lost).unlink()
    with pytest.warns(UserWarning, match=f"lacks 1 of its chunks .{lost}"):
        read_frames(tmp_path)


def test_zarr_never_unpickles(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "touched").touch, ()

    zarr.create_array(tmp_path, data=DATA, chunks=DATA.shape, zarr_format=2, compressors=None)
    layout = json.loads((tmp_path / ".zarray").read_text())
    (tmp_path / ".zarray").write_text(json.dumps(layout | {"compressor": {"id": "pickle"}}))
    (tmp_path / "0.0.0").write_bytes(pickle.dumps(Touch()))
    with pytest.raises(ValueError, match="pickle"):
        read_frames(tmp_path)
    assert not (tmp_path / "touched").exists()


def test_a_zarr_level_cannot_lie_outside(tmp_path):
    zarr.create_array(tmp_path / "other", data=DATA)
    group = zarr.create_group(tmp_path / "a.zarr")
    for link in ("../other", (tmp_path / "other").as_uri()):
        group.attrs["multiscales"] = [{"axes": list("zyx"), "datasets": [{"path": link}]}]
        with pytest.raises(ValueError, match="damaged"):
            read_frames(tmp_path / "a.zarr")
