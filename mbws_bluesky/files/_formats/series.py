"""TIFF files whose frames tifffile puts in order: ImageJ, Micro-Manager, Zeiss LSM and plain."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import NDArray

from .._axes import Block, Choice, View, choose_position
from .._geometry import Statement, pixel_of
from .._images import Recording, check_size, damaged
from .tiff import tag_statement, tiff_file

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

# tifffile's letters for stage positions, and for frames of no stated kind. Its P is a phase.
_LETTERS = str.maketrans("RMQP", "PPI?")


class _Image:
    """The chosen image of an open file, or the like frames that were appended one at a time."""

    def __init__(self, path: Path, tiff: "TiffFile", choice: Choice) -> None:
        every = [s for s in tiff.series if not s.keyframe.is_reduced] or tiff.series
        first = every[0]
        promised = (tiff.imagej_metadata or {}).get("images", 1)
        if promised > 1 and first.kind == "generic" and promised != len(tiff.pages):
            raise damaged(path, "it lacks frames that its description lists")
        alike = all(s.shape == first.shape and s.dtype == first.dtype for s in every)
        appended = len(every) > 1 and alike and first.axes in ("YX", "YXS")
        if len(every) > 1 and not appended:
            first = every[choose_position(path, choice.position, len(every))]
            choice = replace(choice, position=None)
        self._path = path
        self._series: TiffPageSeries = first
        self._pages = [series[0] for series in every] if appended else first
        axes = "I" * appended + first.axes.replace("P", "R" if tiff.is_lsm else "P")
        shape = (len(every),) * appended + first.shape
        self.view = View(path, axes.translate(_LETTERS), shape, first.dtype, choice)
        # The axes that count pages; the rest lie within a page.
        outer = max(i for i in range(len(shape) - 1) if math.prod(shape[:i]) <= len(self._pages))
        self._outer, self._inner = shape[:outer], len(shape) - outer
        check_size(path, shape[outer:], first.dtype)

    def page(self, index: tuple[int, ...]) -> "TiffPage | TiffFrame":
        """The page that holds a pixel or a block."""
        page = self._pages[int(np.ravel_multi_index(index[: len(self._outer)], self._outer))]
        if page is None or not any(page.dataoffsets):
            raise damaged(self._path, "frames, or other files of the same series, are missing")
        return page

    def files(self) -> set[Path]:
        """The files that the image spans."""
        pages = self._pages if self._series.is_multifile else ()
        return {Path(page.parent.filehandle.path) for page in pages if page is not None}

    def load(self) -> NDArray:
        if self._series.is_truncated:  # ImageJ's files over 4 GiB describe only their first page
            return self.view.take(self._series.asarray(out="memmap"))
        return self.view.gather(self._inner, self._blocks())

    def _blocks(self) -> Iterator[tuple[Block, NDArray]]:
        for block in self.view.blocks(self._inner):
            with _opened(page := self.page(block)):
                yield block, page.asarray()


def _opened(page: "TiffPage | TiffFrame") -> ExitStack:
    """tifffile leaves the other files of a series closed."""
    stack, handle = ExitStack(), page.parent.filehandle
    if handle.closed:
        handle.open()
        stack.callback(handle.close)
    return stack


def _page_notes(page: "TiffPage | TiffFrame") -> dict[str, object]:
    with _opened(page):
        # Frames that were made from NDTiff's index know their number, but not their place.
        full = page.aspage() if page.offset else page.parent.pages.get(page.index, aspage=True)
        return cast("TiffPage", full).tags.valueof("MicroManagerMetadata", {})


def _number(notes: dict[str, object], *names: str) -> float:
    values = (notes[name] for name in names if isinstance(notes.get(name), int | float | str))
    try:
        return float(str(next(values)))
    except (StopIteration, ValueError):
        return math.nan


def _place_but_z(notes: dict[str, object]) -> str:
    """The channel, time and position of an NDTiff page."""
    axes = notes.get("Axes")
    return str(sorted((axes | {"z": 0}).items())) if isinstance(axes, dict) else ""


def _micromanager(tiff: "TiffFile", notes: list[dict[str, object]]) -> Iterator[Statement]:
    size = _number(notes[0], "PixelSizeUm")
    z = [_number(each, "ZPosition_um_Intended", "ZPositionUm") for each in notes]
    yield Statement("its pages' Micro-Manager notes", pixel_of(size, size), z=np.array(z))
    summary = (tiff.micromanager_metadata or {}).get("Summary", {})
    size, step = _number(summary, "PixelSize_um"), _number(summary, "z-step_um")
    yield Statement("its Micro-Manager summary", pixel_of(size, size), step)


def describe_series(path: Path, tiff: "TiffFile", choice: Choice) -> Recording:
    """Describe an open TIFF file that neither ScanImage nor an OME description orders."""
    image = _Image(path, tiff, choice)
    statements, mixed = [tag_statement(tiff)], False
    if tiff.is_micromanager:
        pages = [_page_notes(image.page(index)) for index in image.view.first_volume()]
        statements[:0] = _micromanager(tiff, pages)
        mixed = not choice.axes and len({_place_but_z(page) for page in pages}) > 1
    if notes := tiff.lsm_metadata:
        x, y, step = (1e6 * notes[f"VoxelSize{axis}"] for axis in "XYZ")
        statements.insert(0, Statement("its LSM notes", pixel_of(x, y), step))

    def load() -> NDArray:
        with tiff_file(path) as again:
            return _Image(path, again, choice).load()

    recording = image.view.recording(load, statements, image.files())
    unordered = "mixes channels, times or positions. It needs NDTiff.index beside it."
    return replace(recording, refusal=unordered) if mixed else recording
