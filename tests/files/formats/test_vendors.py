"""Microscope makers' files. Only Zeiss has a writer; the rest are written here, or stood in for."""

import struct
import sys
from types import SimpleNamespace
from unittest import mock

import nd2
import numpy as np
import pytest
import tifffile
from nd2.structures import ZStackLoop, ZStackLoopParams
from pylibCZIrw import czi

from mbws_bluesky.files import read_frames, read_stack
from tests.files.helpers import noise, same

DATA = noise(2, 4, 3, 7, 8)  # t, z, c, y, x


@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("a.nd2", "nd2"),
        ("a.czi", "pylibCZIrw.czi"),
        ("a.lif", "liffile"),
        ("a.oib", "oiffile"),
        ("a.oir", "oirfile"),
        ("zarr.json", "zarr"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).touch()
    with pytest.raises(ImportError, match=r"needs the extra `formats`.*pip install") as error:
        read_stack(tmp_path / name)
    assert ("Python 3.13 or earlier" in str(error.value)) == (name == "a.czi")


@pytest.mark.parametrize("suffix", ["nd2", "czi", "lif", "oib", "oif", "h5", "mat", "ome"])
def test_a_file_of_another_kind(tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_bytes(b"not an image\n" * 99)
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_stack(tmp_path / f"a.{suffix}")


def write_czi(path, depths=(4,), skip=None):
    with czi.create_czi(str(path)) as file:
        for scene, depth in enumerate(depths):
            for t, z, c in np.ndindex(2, depth, 3):
                if (t, z, c) != skip:
                    plane = {"T": t, "Z": z, "C": c}
                    file.write(DATA[t, z, c] + scene, (100 * scene, 0), plane, scene=scene)
        file.write_metadata(scale_x=4e-7, scale_y=4e-7, scale_z=2e-6)
    return path


def test_zeiss(tmp_path):
    stack = read_stack(write_czi(tmp_path / "a.czi"), channel=2, time=1)
    same(stack.data, DATA[1, :, 2])
    assert (stack.pitch, stack.z[1]) == pytest.approx((0.4, 2))


def test_zeiss_scenes_of_unlike_depth(tmp_path):
    path = write_czi(tmp_path / "a.czi", depths=(4, 2))
    with pytest.raises(ValueError, match="Give position"):
        read_stack(path)
    same(read_stack(path, time=0, position=1).data, DATA[0, :2, 0] + 1)


def test_a_missing_zeiss_plane_is_not_black(tmp_path):
    path = write_czi(tmp_path / "a.czi", skip=(1, 3, 0))
    with pytest.raises(ValueError, match="planes are missing"):
        read_frames(path)
    same(read_frames(path, time=0), DATA[0, :, 0])


@pytest.fixture
def nikon(tmp_path):
    """The library's class, standing in for a file of DATA at two stage positions."""
    with mock.patch.object(nd2, "ND2File", autospec=True) as opener:
        file = opener.return_value.__enter__.return_value = opener.return_value
        file.__exit__.return_value = False
        file.sizes, file.dtype = dict(zip("PZCYX", DATA.shape, strict=True)), DATA.dtype
        file.read_frame.side_effect = DATA.reshape(-1, 3, 7, 8).__getitem__
        file.voxel_size.return_value, file.is_legacy = (0.4, 0.4, 1.0), False
        file.attributes = SimpleNamespace(sequenceCount=8)
        volume = SimpleNamespace(axesCalibrated=(True, True, True))
        file.metadata = SimpleNamespace(channels=[SimpleNamespace(volume=volume)])
        file.experiment = [ZStackLoop(4, 1, ZStackLoopParams(0, 2.0, bottomToTop=False))]
        (tmp_path / "a.nd2").touch()
        yield tmp_path / "a.nd2", file


def test_nikon(nikon):
    path, file = nikon
    stack = read_stack(path, channel=1, position=1)
    same(stack.data, DATA[1, ::-1, 1])
    assert (stack.pitch, stack.z[1]) == (0.4, 2)
    file.metadata.channels[0].volume.axesCalibrated = (False, False, True)
    with pytest.raises(ValueError, match="Give pitch"):
        read_stack(path, position=0)
    file.attributes.sequenceCount = 7
    with pytest.raises(ValueError, match="lacks frames"):
        read_frames(path, position=1)


def write_lif(path, z_lengths):
    """An XML header, and then one block of pixels for each image."""
    t, z, c, y, x = DATA.strides
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="12" Min="0" Max="4095" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="Gray" IsLUTInverted="0" BytesInc="{i * c}" '
        'BitInc="0"/>'
        for i in range(3)
    )
    elements, blocks = "", b""
    for number, length in enumerate(z_lengths):
        axes = [(1, 8, 7 * 4e-7, x), (2, 7, 6 * 4e-7, y), (3, 4, length, z), (4, 2, 1, t)]
        dimensions = "".join(
            f'<DimensionDescription DimID="{kind}" NumberOfElements="{count}" Origin="0" '
            f'Length="{span}" Unit="{"m" if kind < 4 else "s"}" BytesInc="{stride}" BitInc="0"/>'
            for kind, count, span, stride in axes
        )
        name = f"MemBlock_{number}"
        elements += (
            f'<Element Name="Series{number}"><Data><Image><ImageDescription><Channels>{channels}'
            f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{DATA.nbytes}" MemoryBlockID="{name}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 0, 0x2A, DATA.nbytes, 0x2A, len(name))
        blocks += name.encode("utf-16-le") + (DATA + number).tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    start = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml))
    path.write_bytes(start + xml.encode("utf-16-le") + blocks)
    return path


def test_leica(tmp_path):
    path = write_lif(tmp_path / "a.lif", z_lengths=[6e-6, -3e-6])
    with pytest.raises(ValueError, match="0: 'Series0', 1: 'Series1'"):
        read_stack(path)
    stack = read_stack(path, channel=2, time=1, position=0)
    same(stack.data, DATA[1, :, 2])
    assert (stack.pitch, stack.z[1]) == pytest.approx((0.4, 2))
    same(read_stack(path, time=0, position=1).data, DATA[0, ::-1, 0] + 1)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match="truncated"):
        read_frames(path, position=1)


def test_olympus_oif(tmp_path):
    settings = (
        '[ProfileSaveInfo]\nName="a"\nVersion="1.2.6.0"\n'
        '[Axis 3 Parameters Common]\nAxisCode="Z"\nMaxSize=4\nInterval=2000.0\nPixUnit="nm"\n'
        "StartPosition=9000.0\nEndPosition=3000.0\n"
        '[Reference Image Parameter]\nWidthConvertValue=0.4\nWidthUnit="um"\n'
        'HeightConvertValue=0.4\nHeightUnit="um"\n'
    )
    (tmp_path / "a.oif").write_bytes(b"\xff\xfe" + settings.encode("utf-16-le"))
    (folder := tmp_path / "a.oif.files").mkdir()
    tifffile.imwrite(folder / "s_C001-R001.tif", DATA[0, 0, 0])  # a reference picture
    for t, z, c in np.ndindex(2, 4, 3):
        tifffile.imwrite(folder / f"s_C00{c + 1}Z00{z + 1}T00{t + 1}.tif", DATA[t, z, c])
    stack = read_stack(tmp_path / "a.oif", channel=2, time=1)
    same(stack.data, DATA[1, ::-1, 2])
    assert (stack.pitch, stack.z[1]) == (0.4, 2)
    (folder / "s_C001Z002T001.tif").unlink()
    with pytest.raises(ValueError, match="frames are missing"):
        read_frames(tmp_path / "a.oif")


def test_olympus_oir(tmp_path):
    pytest.importorskip("oirfile", reason="oirfile needs Python 3.12")
    start = '<?xml version="1.0"?>'
    settings = "<length><x>0.4</x><y>0.4</y></length>"
    blocks = [(0, f'{start}<lsmimage:a xmlns:lsmimage="a">{settings}</lsmimage:a>'.encode())]
    for t, z in np.ndindex(2, 4):
        frame = (
            "<width>8</width><height>7</height><depth>2</depth><axisValue>"
            f"<axisType>ZSTACK</axisType><position>{50 - 2 * z}</position></axisValue>"
        )
        blocks += [(1, f"{start}<frame>{frame}</frame>".encode())]
        for c in range(3):
            uid = f"z00{z + 1}t00{t + 1}_0_1_c{c}_0".encode()
            blocks += [(3, struct.pack("<III", 0, 0, len(uid)) + uid), (4, DATA[t, z, c].tobytes())]
    packed = [struct.pack("<II", len(content), kind) + content for kind, content in blocks]
    *offsets, end = np.cumsum([96, *map(len, packed)])
    index = b"\xff" * 4 + np.array(offsets, "<u8").tobytes()
    header = b"OLYMPUSRAWFORMAT".ljust(32, b"\0") + struct.pack("<QQ", end + len(index), end)
    (tmp_path / "a.oir").write_bytes(header.ljust(96, b"\0") + b"".join(packed) + index)
    stack = read_stack(tmp_path / "a.oir", channel=2, time=1)
    same(stack.data, DATA[1, ::-1, 2])
    assert (stack.pitch, stack.z.tolist()) == (0.4, [44, 46, 48, 50])
