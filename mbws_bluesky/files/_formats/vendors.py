"""Nikon, Zeiss, Leica and Olympus files, through the libraries of the extra ``formats``."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from .._axes import Block, Choice, View, check_part, choose_position
from .._geometry import Statement, pixel_of
from .._images import Recording, check_size, damaged, import_reader, reading
from .._units import in_microns

if TYPE_CHECKING:
    from _pylibCZIrw import SubBlockInfo
    from liffile import LifImageABC
    from pylibCZIrw.czi import CziReader

_CZI_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32": "u4", "Bgr24": "u1", "Bgr48": "u2"}


def _letters(names: Iterable[str], known: str) -> str:
    """The axes that a library names as we do; its other letters mean other things."""
    return "".join(name if name in list(known) else "?" for name in names)


def open_nd2(path: Path, choice: Choice) -> Recording:
    """A file of Nikon's NIS-Elements."""
    nd2 = import_reader("nd2", path)
    with reading(path, "nd2"), nd2.ND2File(path) as file:
        sizes = dict(file.sizes)
        view = View(path, _letters(sizes, "TPZCYXS"), list(sizes.values()), file.dtype, choice)
        inner = len(sizes.keys() & set("CYXS"))
        loops = list(sizes.values())[:-inner]
        frames = {block: int(np.ravel_multi_index(block, loops)) for block in view.blocks(inner)}
        # The library makes up black frames for those of a stopped acquisition.
        if max(frames.values()) >= file.attributes.sequenceCount:
            raise damaged(path, "it lacks frames that its experiment lists")
        x, y, _ = file.voxel_size()  # 1 where it knows none
        calibrated = file.is_legacy or all(file.metadata.channels[0].volume.axesCalibrated[:2])
        stacks = [loop.parameters for loop in file.experiment if loop.type == "ZStackLoop"]
        step = abs(stacks[0].stepUm) * (1 if stacks[0].bottomToTop else -1) if stacks else None
    pixel = pixel_of(x, y) if calibrated else None

    def load() -> NDArray:
        with reading(path, "nd2"), nd2.ND2File(path) as file:
            # Copies, since a frame is a window on a file that will be closed.
            return view.gather(inner, ((b, file.read_frame(n).copy()) for b, n in frames.items()))

    return view.recording(load, [Statement("its experiment", pixel, step, fills_in_ones=True)])


def _czi_planes(file: "CziReader") -> dict[int | None, list[dict[str, int]]]:
    """Each scene's planes. The file's own ranges span all scenes, and fill the gaps with black."""
    scenes: dict[int | None, list[dict[str, int]]] = defaultdict(list)

    def note(_: int, info: "SubBlockInfo") -> bool:
        place = info.coordinate.to_dict()
        scenes[place.pop("S", None)].append(place)
        return True

    file.enumerate_subblocks_subset(note, only_layer0=True)
    return scenes


def _czi_statement(xml: str, slices: list[int]) -> Statement:
    root = ElementTree.fromstring(xml)
    x, y, step = (
        in_microns(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value"), "m")
        for axis in "XYZ"
    )
    positions = "Metadata/Information/Image/Dimensions/Z/Positions"
    z = np.array(root.findtext(f"{positions}/List/Offsets", "").split(), float)
    if not z.size:
        z = np.arange(max(slices) + 1) * float(root.findtext(f"{positions}/Interval/Increment", 0))
    own = z[slices] - z[slices].min() if max(slices) < len(z) else None
    return Statement("its metadata", pixel_of(x, y), step, own, fills_in_ones=True)


def open_czi(path: Path, choice: Choice) -> Recording:
    """A file of Zeiss's ZEN. Scenes are positions, and a scene's tiles are joined."""
    czi = import_reader("pylibCZIrw.czi", path, ", on Python 3.13 or earlier")
    with reading(path, "pylibCZIrw"), czi.open_czi(str(path)) as file:
        scenes = _czi_planes(file)
        scene = sorted(scenes, key=lambda s: s or 0)[
            choose_position(path, choice.position, len(scenes))
        ]
        planes = scenes[scene]
        values = {axis: sorted({plane[axis] for plane in planes}) for axis in planes[0]}
        frame = file.scenes_bounding_rectangle_no_pyramid.get(scene)
        frame = frame or file.total_bounding_rectangle_no_pyramid
        channels = values.get("C", [0])
        kind = file.get_channel_pixel_type(channels[0])
        if len(channels) > 1:  # each has a type of its own
            own = channels[check_part(path, "channel", choice.channel, len(channels))]
            kind = file.get_channel_pixel_type(own)
        shape = [*map(len, values.values()), frame.h, frame.w, 3 if "Bgr" in kind else 1]
        axes, dtype = _letters(values, "TZC") + "YXS", _CZI_TYPES.get(kind, "f4")
        view = View(path, axes, shape, dtype, replace(choice, position=None))

        def place(block: Block) -> dict[str, int]:
            return {axis: values[axis][i] for axis, i in zip(values, block, strict=False)}

        stored = {tuple(plane[axis] for axis in values) for plane in planes}
        slices = [place(index).get("Z", 0) for index in view.first_volume()]
        gaps = "Z" in values and np.ptp(values["Z"]) >= len(values["Z"])
        if gaps or any(tuple(place(block).values()) not in stored for block in view.blocks(3)):
            raise damaged(path, "some of its planes are missing")
        statement = _czi_statement(file.raw_metadata, slices)

    def load() -> NDArray:
        with reading(path, "pylibCZIrw"), czi.open_czi(str(path)) as file:
            blocks = view.blocks(3)
            pixels = (file.read(frame, place(b), scene, pixel_type=kind)[..., ::-1] for b in blocks)
            return view.gather(3, zip(blocks, pixels, strict=True))  # as red, green and blue

    return view.recording(load, [statement])


def _lif_statement(image: "LifImageABC") -> Statement:
    steps: dict[str | None, float | None] = {}
    for axis in image.xml_element.iterfind("Data/Image/ImageDescription/Dimensions/*"):
        # The length runs from the first pixel's centre to the last one's, and has a sign.
        length = in_microns(axis.get("Length"), axis.get("Unit"))
        gaps = int(axis.attrib["NumberOfElements"]) - 1
        steps[axis.get("DimID")] = length / gaps if length and gaps else None
    x, y, z_step = (steps.get(number) for number in "123")
    return Statement("its dimensions", pixel_of(x and abs(x), y and abs(y)), z_step)


def open_lif(path: Path, choice: Choice) -> Recording:
    """A project of Leica's LAS X. Its images, and each tile of a mosaic, are positions."""
    liffile = import_reader("liffile", path)
    with reading(path, "liffile"), liffile.LifFile(path) as file:
        tiles = [
            (number, tile, image.name)
            for number, image in enumerate(file.images)
            if not image.is_flim
            for tile in range(image.sizes.get("M", 1))
        ]
        names = (name for *_, name in tiles)
        number, tile, _ = tiles[choose_position(path, choice.position, len(tiles), names)]
        image = file.images[number]
        axes = _letters(image.sizes, "TMZCYXS").replace("M", "P")
        view = View(path, axes, image.shape, image.dtype, replace(choice, position=tile))
        if colour := "S" in axes:  # the library reorders colours in place, so it cannot map them
            check_size(path, image.shape, image.dtype)
        statement = _lif_statement(image)

    def load() -> NDArray:
        with reading(path, "liffile"), liffile.LifFile(path) as file:
            return view.take(file.images[number].asarray(out=None if colour else "memmap"))

    return view.recording(load, [statement])


def open_oif(path: Path, choice: Choice) -> Recording:
    """An .oif or .oib file of Olympus's FluoView FV1000 or FV1200."""
    oiffile = import_reader("oiffile", path)
    with reading(path, "tifffile"), oiffile.OifFile(path) as file:
        # Each plane is a TIFF file named like s_C001Z002T003.tif.
        named = (re.search(r"s_((?:[A-Z]\d+)+)\.tif$", name) for name in file.glob("*.tif"))
        places = {m.string: dict(re.findall(r"([A-Z])(\d+)", m[1])) for m in named if m}
        if not places:
            raise damaged(path, "it holds no frames")
        some = next(iter(places))
        names = {tuple(int(at[a]) - 1 for a in places[some]): name for name, at in places.items()}
        sizes = dict(zip(places[some], np.max(list(names), axis=0) + 1, strict=True))
        axis = {
            s.get("AxisCode"): s for name, s in file.mainfile.items() if name.startswith("Axis")
        }
        depth, scale = axis.get("Z", {}), file.mainfile["Reference Image Parameter"]
        first = file.asarray(some)
        axes = _letters(sizes, "TZC") + "YX"
        view = View(path, axes, [*sizes.values(), *first.shape], first.dtype, choice)
    if not names.keys() >= set(view.blocks(2)):
        raise damaged(path, "some of its frames are missing")
    x, y = (
        in_microns(scale.get(f"{side}ConvertValue"), scale.get(f"{side}Unit"))
        for side in ("Width", "Height")
    )
    step = in_microns(depth.get("Interval"), depth.get("PixUnit")) or 0
    travel = depth.get("EndPosition", 0) - depth.get("StartPosition", 0)
    statement = Statement("its settings", pixel_of(x, y), math.copysign(step, travel or step))
    held, planned = sizes.get("Z", 1), depth.get("MaxSize", 0)
    short = [f"holds {held} of the {planned} slices that its settings list."] * int(held < planned)

    def load() -> NDArray:
        with reading(path, "tifffile"), oiffile.OifFile(path) as file:
            return view.gather(2, ((b, file.asarray(names[b])) for b in view.blocks(2)))

    return view.recording(load, [statement], remarks=short)


def _oir_positions(frames: list[str]) -> NDArray:
    """z in the order of the frames. The library sorts it, which loses the stack's direction."""
    found = (
        value.findtext("{*}position", "nan")
        for xml in frames
        for value in ElementTree.fromstring(xml).iterfind(".//{*}axisValue")
        if value.findtext("{*}axisType", "").strip() == "ZSTACK"
    )
    return np.array(list(dict.fromkeys(map(float, found))))


def _warn_of_blanks(path: Path, frames: NDArray) -> None:
    """Where lost parts read as zeros, only a sudden blank frame can tell of them."""
    filled = np.array([np.count_nonzero(frame) / frame.size for frame in frames])
    for frame in np.flatnonzero((filled[:-1] > 0.9) & (filled[1:] == 0))[:1] + 1:
        warnings.warn(
            f"{path} is blank at frame {frame}, as if parts were missing. Is the copy complete?",
            UserWarning,
            stacklevel=2,
        )


def open_oir(path: Path, choice: Choice) -> Recording:
    """A file of Olympus's or Evident's newer FluoView."""
    oirfile = import_reader("oirfile", path, ", on Python 3.12 or later")
    with reading(path, "oirfile"), oirfile.OirFile(path) as file:
        view = View(path, _letters(file.sizes, "TZCYXS"), file.shape, file.dtype, choice)
        check_size(path, file.shape, file.dtype)  # the library reads only the whole
        scales = file.coord_scales
        z = _oir_positions(file.xml_metadata.get(oirfile.METADATA.FRAMEPROPERTIES, []))
        depth = file.sizes.get("Z", 1)
    step = scales.get("Z")
    if step and 1 < len(z) < depth:  # it gives out no positions from a recording's further files
        step = math.copysign(step, z[1] - z[0])
    pixel = pixel_of(scales.get("X"), scales.get("Y"))

    def load() -> NDArray:
        with reading(path, "oirfile") as logged, oirfile.OirFile(path) as file:
            frames = view.take(file.asarray())
        if logged:  # of planes that it padded with black
            raise damaged(path, logged[0])
        _warn_of_blanks(path, frames)
        return frames

    return view.recording(load, [Statement("its frames' properties", pixel, step, z[:depth])])
