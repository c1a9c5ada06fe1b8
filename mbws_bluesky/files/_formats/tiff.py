"""Opening a TIFF file that is whole, and the sizes that its tags state."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from .._geometry import Pixel, Statement
from .._images import Unreadable, damaged, reading
from .._units import microns_per

if TYPE_CHECKING:
    from tifffile import TiffFile

# Programs fill in 72, 96 or 300 dpi when they know no size. No microscope's pixel is that large.
_LARGEST_PIXEL = 20.0
_DESCRIPTION = 270
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}


def _check_whole(path: Path, tiff: "TiffFile") -> None:
    """tifffile only logs a broken chain of pages, and carries on with fewer frames."""
    if not len(tiff.pages):
        raise damaged(path, "it has no pages")
    handle, last = tiff.filehandle, tiff.pages[-1]
    ends = [at + size for at, size in zip(last.dataoffsets, last.databytecounts, strict=False)]
    if not ends or max(ends) > handle.size:
        raise damaged(path, "its last frame is cut short")
    # OME's description comes last in the file. Without it, channels would pass for slices.
    layout, first = tiff.tiff, tiff.pages.first
    handle.seek(first.offset)
    (count,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    entries = struct.iter_unpack(layout.tagheaderformat, handle.read(count * layout.tagsize))
    if any(code == _DESCRIPTION for code, *_ in entries) and _DESCRIPTION not in first.tags:
        raise damaged(path, "its description is cut short")
    handle.seek(tiff.pages.next_page_offset or 0)
    (following,) = struct.unpack(layout.offsetformat, handle.read(layout.offsetsize))
    # An aborted ScanImage file may point at its own end; its header tells what is missing.
    if following and not (following == handle.size and first.is_scanimage):
        raise damaged(path, f"it breaks off after page {len(tiff.pages)}")


@contextmanager
def tiff_file(path: Path) -> Iterator["TiffFile"]:
    """Open a TIFF file that is whole; damage found while it is open becomes a ValueError."""
    import tifffile

    with reading(path, "tifffile"):
        try:
            # For older ScanImage files tifffile would extrapolate the pages' places, not read them.
            tiff = tifffile.TiffFile(path, is_scanimage=False)
        except tifffile.TiffFileError as error:
            if "not a TIFF" in str(error):
                raise Unreadable(f"{path} is not a TIFF file. Save it as one.") from None
            raise
        with tiff:
            _check_whole(path, tiff)
            yield tiff


def _pixel(tiff: "TiffFile", x_unit: str, y_unit: str) -> Pixel | None:
    sizes = []
    for name, unit in (("XResolution", x_unit), ("YResolution", y_unit)):
        pixels, per = tiff.pages.first.tags.valueof(name, (0, 0))
        microns = microns_per(unit)
        if not (microns and pixels and per):
            return None
        size = microns * per / pixels
        if microns > 1 and size > _LARGEST_PIXEL:
            return None
        sizes.append(size)
    return sizes[0], sizes[1]


def tag_statement(tiff: "TiffFile") -> Statement:
    """The voxel size in ImageJ's description or in the plain TIFF tags."""
    notes = tiff.imagej_metadata or {}
    if "unit" not in notes:
        unit = _RESOLUTION_UNITS.get(tiff.pages.first.resolutionunit, "")
        return Statement("its resolution tags", _pixel(tiff, unit, unit))
    unit = str(notes["unit"])
    pixel = _pixel(tiff, unit, str(notes.get("yunit", unit)))
    microns, spacing = microns_per(str(notes.get("zunit", unit))), notes.get("spacing")
    # Beside a placeholder in inches, the spacing is a placeholder too.
    if not microns or not isinstance(spacing, int | float) or (microns > 1 and not pixel):
        return Statement("its ImageJ description", pixel)
    return Statement("its ImageJ description", pixel, microns * spacing)
