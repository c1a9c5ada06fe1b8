"""Reading OME-TIFF: one description, and the planes that it places in one file or many.

The description may be in every file, in one of them, or in a companion file, and it may know the
files by name or by UUID alone. tifffile follows only the first of these, and only by name.
"""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from .._axes import Block, Choice, View, choose_position
from .._geometry import Statement, pixel_of
from .._images import TIFF_SUFFIXES, Recording, Unreadable, damaged, reading
from .._units import in_microns
from .folders import files_in
from .tiff import tag_statement, tiff_file

if TYPE_CHECKING:
    from tifffile import TiffFile

_MAX_DESCRIPTION_BYTES = 2**28


class _Link(NamedTuple):
    name: str | None
    uuid: str | None


def _description(path: Path) -> bytes | str:
    if path.suffix.lower() in TIFF_SUFFIXES:
        with tiff_file(path) as tiff:
            return tiff.ome_metadata or ""
    if path.stat().st_size > _MAX_DESCRIPTION_BYTES:
        raise Unreadable(f"{path} is past the limit of 256 MiB for an OME description.")
    return path.read_bytes()


def _uuid_in(description: bytes | str) -> str | None:
    head = description[:4000]
    text = head.decode(errors="replace") if isinstance(head, bytes) else head
    found = re.search(r"""<(?:\w+:)?OME\s[^>]*?\bUUID\s*=\s*["']([^"']+)""", text)
    return found[1] if found else None


class _Links:
    """Finds the files that a description refers to: near its own file, and nowhere else."""

    def __init__(self, holder: Path, root: Element) -> None:
        self._holder, self._uuid = holder, root.get("UUID")
        self._alone = len({uuid.get("FileName") for uuid in root.iterfind(".//{*}UUID")}) == 1
        self.remarks: list[str] = []

    @cached_property
    def _by_uuid(self) -> dict[str | None, Path]:
        found = {}
        for file in files_in(self._holder.parent, (*TIFF_SUFFIXES, ".ome", ".xml")):
            with suppress(Unreadable, OSError):
                found[_uuid_in(_description(file))] = file
        return {uuid: file for uuid, file in found.items() if uuid}

    def find(self, link: _Link) -> Path | None:
        """The file with this name; or with this UUID, if it has no name or was renamed."""
        if link == (None, None) or (self._alone and link.uuid == self._uuid):
            return self._holder
        name = PureWindowsPath(link.name or "")
        # Of an absolute path, a network share or a URL, only the last part is tried.
        foreign = name.anchor or ":" in str(name)
        named = self._holder.parent / (name.name if foreign else name.as_posix())
        return named if named.is_file() else self._by_uuid.get(link.uuid)

    def checked(self, link: _Link) -> Path:
        """The same, for a file that must exist and be the one that was meant."""
        file = self.find(link)
        if file is None:
            raise damaged(self._holder, f"{link.name or link.uuid!r} of its OME set is missing")
        if file == self._holder or not link.uuid:
            return file
        # Some writers copy the whole description, with its UUID, into every file.
        if _uuid_in(_description(file)) in (link.uuid, self._uuid, None):
            return file
        if link.uuid not in self._by_uuid and not self.remarks:
            self.remarks.append(
                f"takes {file.name} for a file of its set, though it has another UUID than the "
                "description says. Was it overwritten by another acquisition?"
            )
        return self._by_uuid.get(link.uuid, file)


def _link(data: Element) -> _Link:
    uuid = data.find("{*}UUID")
    if uuid is None:
        return _Link(None, None)
    return _Link(uuid.get("FileName"), (uuid.text or "").strip() or None)


def _statement(pixels: Element, slices: list[dict[str, int]]) -> Statement:
    x, y, step = (
        in_microns(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "XYZ"
    )
    stated = Statement("its OME description", pixel_of(x, y), step, fills_in_ones=True)
    planes: dict[tuple[int, ...], Element] = {}
    for plane in pixels.iterfind("{*}Plane[@PositionZ]"):
        place = tuple(int(plane.get(f"The{axis}", 0)) for axis in "ZTC")
        # Some writers list positions for the first channel or time alone.
        for known in (3, 2, 1):
            planes.setdefault(place[:known], plane)
    z, has_unit = [], True
    for index in slices:
        place = tuple(index[axis] for axis in "ZTC")
        own = next((planes[place[:n]] for n in (3, 2, 1) if place[:n] in planes), None)
        if own is None:
            return stated
        # Unlike a size, a position has no default unit.
        microns = in_microns(own.get("PositionZ"), own.get("PositionZUnit"))
        z.append(float(own.get("PositionZ") or "nan") if microns is None else microns)
        has_unit &= microns is not None
    return replace(stated, z=np.array(z), z_has_unit=has_unit)


def _images(holder: Path, root: Element, links: _Links) -> list[Element]:
    """The images that have frames, without the thumbnails beside them."""
    entries = ((i, i.find("{*}Pixels/{*}TiffData")) for i in root.iterfind("{*}Image"))
    first = {image: entry for image, entry in entries if entry is not None}
    if len(first) < 2 or holder.suffix.lower() not in TIFF_SUFFIXES:
        return list(first)
    with tiff_file(holder) as tiff:
        return [
            image
            for image, entry in first.items()
            if links.find(_link(entry)) != holder
            or not tiff.pages[int(entry.get("IFD", 0))].aspage().is_reduced
        ]


def _choose_image(path: Path, root: Element, images: list[Element], choice: Choice) -> Element:
    """The ``Pixels`` of the chosen image."""
    if not images:
        raise damaged(path, "its OME description lists no frames")
    names = (image.get("Name", "") for image in images)
    image = images[choose_position(path, choice.position, len(images), names)]
    notes = {reference.get("ID") for reference in image.iterfind(".//{*}AnnotationRef")}
    for note in root.iterfind("{*}StructuredAnnotations/*"):
        if note.get("ID") in notes and note.get("Namespace", "").endswith("modulo"):
            raise Unreadable(
                f"{path} folds a further axis, such as lifetime or angle, into its slices, "
                "channels or times. Save one z-stack of it."
            )
    return image.findall("{*}Pixels")[0]


def _describe(path: Path, root: Element, choice: Choice) -> Recording:
    holder, remarks = path, []
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        links = _Links(path, root)
        holder = links.checked(_Link(pointer.get("MetadataFile"), pointer.get("UUID")))
        root, remarks = ElementTree.fromstring(_description(holder)), links.remarks
    links = _Links(holder, root)
    pixels = _choose_image(path, root, _images(holder, root, links), choice)
    entries = pixels.findall("{*}TiffData")

    with tiff_file(links.checked(_link(entries[0]))) as tiff:
        page = tiff.pages[int(entries[0].get("IFD", 0))].aspage()
        inner, plane, dtype = page.axes, page.shape, np.dtype(page.dtype)
        tags, by_tifffile = tag_statement(tiff), page.software.startswith("tifffile")
    size = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in "XYZCT"}
    size["C"] = max(size["C"] // page.samplesperpixel, 1)
    outer = pixels.attrib["DimensionOrder"][:1:-1]
    counts = tuple(size[axis] for axis in outer)
    view = View(path, outer + inner, counts + plane, dtype, replace(choice, position=None))
    if (page.imagelength, page.imagewidth) != (size["Y"], size["X"]):
        raise damaged(path, f"its frames are not the {size['X']} × {size['Y']} pixels it describes")

    def number(block: Block) -> int:
        return (block[0] * counts[1] + block[1]) * counts[2] + block[2]

    runs = {number(tuple(int(e.get(f"First{axis}", 0)) for axis in outer)): e for e in entries}
    starts = sorted(runs)
    wanted: dict[_Link, dict[Block, int]] = defaultdict(dict)
    for block in view.blocks(len(plane)):
        start = starts[bisect_right(starts, number(block)) - 1]
        entry, further = runs[start], number(block) - start
        # Without a count, an entry is one page if it names one, and else all of its file.
        count = entry.get("PlaneCount", entry.get("NumPlanes", "1" if entry.get("IFD") else "0"))
        if further < 0 or 0 < int(count) <= further:
            raise damaged(path, "frames are missing from its OME description")
        wanted[_link(entry)][block] = int(entry.get("IFD", 0)) + further
    pages = [(links.checked(link), own) for link, own in wanted.items()]

    def planes() -> Iterator[tuple[Block, NDArray]]:
        for file, own in pages:
            with tiff_file(file) as tiff:
                if max(own.values()) >= len(tiff.pages):
                    raise damaged(file, "it lacks frames that its OME description lists")
                for block, ifd in own.items():
                    page = tiff.pages[ifd]
                    if (page.shape, page.dtype) != (plane, dtype):
                        raise damaged(file, "its frames are unlike the others of its OME set")
                    yield block, page.asarray()

    stated = _statement(pixels, [dict(zip(outer, i, strict=False)) for i in view.first_volume()])
    if by_tifffile and tags.pixel == (1, 1):  # as in our own files: said twice, so it was meant
        stated = replace(stated, fills_in_ones=False)
    members = (links.find(link) for link in map(_link, root.iterfind(".//{*}TiffData")))
    files = [holder, *filter(None, members)]
    return view.recording(
        lambda: view.gather(len(plane), planes()), [stated, tags], files, remarks + links.remarks
    )


def describe_ome(path: Path, tiff: "TiffFile", choice: Choice) -> Recording:
    """Describe the set that an open OME-TIFF file belongs to."""
    return _describe(path, ElementTree.fromstring(tiff.ome_metadata or ""), choice)


def open_companion(path: Path, choice: Choice) -> Recording:
    """The set that a file of OME-XML describes."""
    with reading(path, "tifffile"):
        return _describe(path, ElementTree.fromstring(_description(path)), choice)
