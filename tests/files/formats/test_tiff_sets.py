"""TIFF files with several images, and images over several files."""

import json
import logging
import struct

import numpy as np
import pytest
import tifffile
from ndstorage import NDTiffDataset

from mbws_bluesky.files import _images, read_frames, read_stack
from tests.files.helpers import imagej, noise, ome, same

DATA = noise(3, 7, 8)
SIZES = 'PhysicalSizeX="0.5" PhysicalSizeY="0.5" PhysicalSizeZ="2"'


def document(uuid, body):
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="urn:uuid:{uuid}">{body}</OME>'


def image(entries, sizes=SIZES, channels=1):
    return (
        '<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="8" SizeY="7" '
        f'SizeZ="3" SizeC="{channels}" SizeT="1" {sizes}>{entries}</Pixels></Image>'
    )


def save(path, frame, xml, **options):
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, frame, description=xml.encode(), metadata=None, **options)


def write_set(folder, holder="z0.ome.tif", name="z{}.ome.tif", sizes=SIZES):
    """Three files. ``holder`` has the description, or all do; ``name`` is how it names them."""
    entries = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID'
        + (f' FileName="{name.format(z)}"' if name else "")
        + f">urn:uuid:{z}</UUID></TiffData>"
        for z in range(3)
    )
    full, own = image(entries, sizes), 0 if holder == "z0.ome.tif" else "c"
    for z, frame in enumerate(DATA):
        pointer = f'<BinaryOnly MetadataFile="{holder}" UUID="urn:uuid:{own}"/>'
        holds = holder in (None, f"z{z}.ome.tif")
        save(folder / f"z{z}.ome.tif", frame, document(z, full if holds else pointer))
    if holder and own == "c":
        (folder / holder).write_text(document("c", full), encoding="utf-8")


@pytest.mark.parametrize("holder", [None, "z0.ome.tif", "set.companion.ome", "set.ome.xml"])
@pytest.mark.parametrize(
    "name", ["z{}.ome.tif", None, "renamed{}.tif", ".\\z{}.ome.tif", "D:\\day 1\\z{}.ome.tif"]
)
def test_any_member_names_its_set(tmp_path, holder, name):
    write_set(tmp_path, holder, name)
    for named in (tmp_path, *tmp_path.iterdir()):
        stack = read_stack(named)
        same(stack.data, DATA)
        assert (stack.pitch, stack.z[1]) == (0.5, 2)


def test_a_renamed_companion_is_found_by_its_uuid(tmp_path):
    write_set(tmp_path, "set.companion.ome")
    (tmp_path / "set.companion.ome").rename(tmp_path / "new.companion.ome")
    same(read_frames(tmp_path / "z2.ome.tif"), DATA)


@pytest.mark.parametrize("lost", ["z1.ome.tif", "set.companion.ome"])
def test_a_lost_member_is_named(tmp_path, lost):
    write_set(tmp_path, "set.companion.ome")
    (tmp_path / lost).unlink()
    with pytest.raises(ValueError, match=f"'{lost}' of its OME set is missing"):
        read_stack(tmp_path / "z2.ome.tif")


def test_swapped_and_overwritten_members(tmp_path):
    write_set(tmp_path)
    one, two = tmp_path / "z1.ome.tif", tmp_path / "z2.ome.tif"
    first, second = one.read_bytes(), two.read_bytes()
    one.write_bytes(second)
    two.write_bytes(first)
    same(read_stack(one).data, DATA)
    save(two, DATA[0], document("another", ""))
    with pytest.warns(UserWarning, match="another UUID"):
        read_stack(tmp_path / "z0.ome.tif")


def test_an_absolute_link_is_not_followed(tmp_path):
    write_set(tmp_path / "far")
    write_set(tmp_path / "near", name=f"{tmp_path}/far/z{{}}.ome.tif")
    (tmp_path / "near/z1.ome.tif").unlink()
    with pytest.raises(ValueError, match="missing"):
        read_stack(tmp_path / "near/z0.ome.tif")


@pytest.mark.parametrize(
    ("unit", "microns"),
    [("pm", 1e-6), ("Å", 1e-4), ("nm", 1e-3), ("mm", 1e3), ("m", 1e6), ("in", 25400)],
)
def test_the_units_of_length_that_microscopes_use(tmp_path, unit, microns):
    sizes = (f'PhysicalSize{a}="{2 / microns}" PhysicalSize{a}Unit="{unit}"' for a in "XYZ")
    write_set(tmp_path, sizes=" ".join(sizes))
    stack = read_stack(tmp_path / "z2.ome.tif")
    assert (stack.pitch, stack.z[1]) == pytest.approx((2, 2))


@pytest.mark.parametrize("unit", ["Mm", "Pm", "dm", "km", "thou", "pt", "pc"])
def test_another_unit_is_refused_and_not_misread(tmp_path, unit):
    sizes = (f'PhysicalSize{a}="2" PhysicalSize{a}Unit="{unit}"' for a in "XYZ")
    write_set(tmp_path, sizes=" ".join(sizes))
    with pytest.raises(ValueError, match=r"Give pitch .* and z_step .* only in pm, Å, nm"):
        read_stack(tmp_path / "z2.ome.tif")
    assert read_stack(tmp_path / "z2.ome.tif", pitch=0.5, z_step=3).pitch == 0.5


def test_a_prairie_view_folder_is_read_quietly(tmp_path, caplog):
    names = {
        (c, z): f"Z_Cycle00001_Ch{c + 1}_00000{z + 1}.ome.tif" for c in (0, 1) for z in range(3)
    }
    entries = "".join(
        f'<TiffData FirstZ="{z}" FirstC="{c}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{c}{z}</UUID></TiffData>'
        f'<Plane TheZ="{z}" TheC="{c}" TheT="0" PositionZ="{2 * z + 10 * c}"/>'
        for (c, z), name in names.items()
    )
    pointer = f'<BinaryOnly MetadataFile="{names[0, 0]}" UUID="urn:uuid:00"/>'
    odd_tag = [(274, "H", 1, 99, True)]  # an orientation that tifffile complains of
    for (c, z), name in names.items():
        xml = document(f"{c}{z}", pointer if c or z else image(entries, channels=2))
        save(tmp_path / name, DATA[z] + c, xml, extratags=odd_tag)
    (tmp_path / "Z.xml").write_text("<PVScan/>")
    with caplog.at_level(logging.WARNING):
        stack = read_stack(tmp_path, channel=1)
        assert not caplog.records
        tifffile.imread(tmp_path / names[1, 1])
        assert caplog.records  # other users of tifffile still hear it
    same(stack.data, DATA + 1)
    assert stack.z.tolist() == [10, 12, 14]


@pytest.mark.parametrize("axes", ["TZCYX", "CTZYX", "ZTCYX"])
def test_one_time_of_an_ome_file(tmp_path, axes):
    data = noise(2, 4, 3, 7, 8)
    saved = data.transpose(["TZCYX".index(axis) for axis in axes])
    path = ome(tmp_path / "a.tif", saved, axes=axes, PhysicalSizeZ=2)
    same(read_stack(path, channel=2, time=1).data, data[1, :, 2])


def test_only_what_is_chosen_counts_against_the_limit(tmp_path, monkeypatch):
    data = noise(4, 5, 7, 8)
    path = imagej(tmp_path / "a.tif", data, "TZYX")
    monkeypatch.setattr(_images, "MAX_IMAGE_BYTES", data[0].nbytes)
    same(read_stack(path, time=3).data, data[3])
    with pytest.raises(ValueError, match="past the limit"):
        read_stack(path)


@pytest.mark.parametrize("described", [True, False])
def test_several_positions_need_a_choice(tmp_path, described):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=described) as tiff:
        for number, name in enumerate(["left", "right"]):
            tiff.write(
                DATA + number, photometric="minisblack", metadata={"axes": "ZYX", "Name": name}
            )
    with pytest.raises(ValueError, match=r"2 positions.*Give position, from 0 to 1"):
        read_frames(tmp_path / "a.tif")
    same(read_frames(tmp_path / "a.tif", position=1), DATA + 1)


@pytest.mark.parametrize("save", [imagej, ome])
@pytest.mark.parametrize(
    "choice", [{"position": 1}, {"time": 1}, {"time": -1}, {"variable": "a"}, {"axes": "tzyx"}]
)
def test_a_choice_that_the_file_cannot_meet(tmp_path, save, choice):
    with pytest.raises(ValueError, match=next(iter(choice))):
        read_frames(save(tmp_path / "a.tif", DATA), **choice)


def test_an_ome_thumbnail_is_no_position_and_colours_are_channels(tmp_path):
    data = noise(5, 7, 8, 3, dtype=np.uint8)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(data, photometric="rgb", metadata={"axes": "ZYXS"})
        tiff.write(data[0, ::2, ::2], photometric="rgb", subfiletype=1)
    same(read_frames(tmp_path / "a.ome.tif", channel=2), data[..., 2])


def test_axes_overrule_the_file_aloud(tmp_path):
    with pytest.warns(UserWarning, match="names its axes tyx, but they were read as zyx"):
        same(read_stack(imagej(tmp_path / "a.tif", DATA, "TYX"), axes="zyx").data, DATA)


def test_an_axis_folded_into_z_is_refused(tmp_path):
    with pytest.raises(ValueError, match="further axis"):
        read_frames(ome(tmp_path / "a.tif", noise(2, 5, 7, 8), axes="ZHYX"))


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # the writer's
@pytest.mark.parametrize("key", ["ZPosition_um_Intended", "ZPositionUm"])
def test_micro_manager_ndtiff(tmp_path, key):
    dataset = NDTiffDataset(str(tmp_path), summary_metadata={}, writable=True)
    for position, z, c in np.ndindex(2, 3, 2):
        place = {"position": position, "z": z - 1, "channel": ["red", "green"][c]}
        notes = {"Axes": place, "PixelSizeUm": 0.4, key: 100 * position + 30 - 1.5 * z}
        dataset.put_image(place, DATA[z] + c + 10 * position, notes)
    dataset.finish()
    dataset.close()
    stack = read_stack(tmp_path, channel=1, position=1)
    same(stack.data, DATA[::-1] + 11)
    assert (stack.pitch, stack.z.tolist()) == (0.4, [127, 128.5, 130])
    (tmp_path / "NDTiff.index").unlink()
    with pytest.raises(ValueError, match=r"needs NDTiff\.index"):
        read_stack(tmp_path)


def test_micro_manager_pages_without_an_index(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for z, frame in enumerate(DATA):
            notes = json.dumps({"Axes": {"z": z}, "PixelSizeUm": "0.4", "ZPositionUm": 5 + 2 * z})
            tiff.write(frame, extratags=[(51123, "s", 0, notes, True)], metadata=None)
    stack = read_stack(tmp_path / "a.tif")
    assert (stack.pitch, stack.z.tolist()) == (0.4, [5, 7, 9])


def write_mmstack(path, summary, planes):
    """Micro-Manager's own layout: a summary, pages of 13 tags with their pixels, and an index."""
    text = json.dumps(summary).encode()
    body, index = b"", []
    for number, (place, frame, notes) in enumerate(planes, 1):
        at, note = 40 + len(text) + len(body), json.dumps(notes).encode()
        end = at + 162 + frame.nbytes
        values = {256: 8, 257: 7, 258: 16, 259: 1, 262: 1, 273: at + 162, 274: 1, 277: 1, 278: 7}
        values |= {279: frame.nbytes, 284: 1, 296: 1}
        tags = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in values.items())
        following = end + len(note) if number < len(planes) else 0
        tags += struct.pack("<HHIII", 51123, 2, len(note), end, following)
        body += struct.pack("<H", 13) + tags + frame.tobytes() + note
        index += [*place, at]
    start = (40 + len(text), 54773648, 40 + len(text) + len(body), 0, 0, 0, 0, 2355492, len(text))
    index = np.array([3453623, len(planes), *index], "<u4").tobytes()
    path.write_bytes(b"II*\0" + struct.pack("<9I", *start) + text + body + index)


def test_micro_manager_stack_with_a_file_for_each_position(tmp_path):
    summary = {"MicroManagerVersion": "2.0", "Frames": 1, "Slices": 3, "Channels": 2}
    summary |= {"Positions": 2, "z-step_um": -2.0}
    for p in range(2):
        planes = [
            ((c, z, 0, p), DATA[z] + c + 10 * p, {"PixelSizeUm": 0.4, "ZPositionUm": 9 - 2 * z + p})
            for z, c in np.ndindex(3, 2)
        ]
        write_mmstack(tmp_path / f"a_MMStack_Pos{p}.ome.tif", summary, planes)
    for named in (tmp_path, tmp_path / "a_MMStack_Pos0.ome.tif"):
        stack = read_stack(named, channel=1, position=1)
        same(stack.data, DATA[::-1] + 11)
        assert (stack.pitch, stack.z.tolist()) == (0.4, [6, 8, 10])


def test_zeiss_lsm(tmp_path):
    notes = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    notes["MagicNumber"], notes["StructureSize"] = 67127628, notes.itemsize
    for name, count in zip(["X", "Y", "Z", "Channels", "Time"], [8, 7, 3, 3, 1], strict=True):
        notes[f"Dimension{name}"] = count
    notes["VoxelSizeX"], notes["VoxelSizeY"], notes["VoxelSizeZ"] = 4e-7, 4e-7, 2e-6
    tag = [(34412, "B", notes.itemsize, notes.tobytes(), True)]
    layout = {"photometric": "minisblack", "planarconfig": "separate", "metadata": None}
    with tifffile.TiffWriter(tmp_path / "a.lsm") as tiff:
        for frame in DATA:
            tiff.write(np.stack([frame, frame + 1, frame]), extratags=tag, **layout)
            tiff.write(np.zeros((3, 2, 2), np.uint8), subfiletype=1, **layout)  # its thumbnail
    stack = read_stack(tmp_path / "a.lsm", channel=1)
    same(stack.data, DATA + 1)
    assert (stack.pitch, stack.z[1]) == pytest.approx((0.4, 2))
