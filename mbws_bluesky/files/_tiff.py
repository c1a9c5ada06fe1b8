"""ImageJ, OME and plain TIFF files."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ._images import Recording, check_channel, check_size, damaged
from ._ome import ome_geometry, ome_pixels
from ._units import microns_per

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

    try:
        # For older ScanImage files tifffile would extrapolate the pages' places, not read them.
        with tifffile.TiffFile(path, is_scanimage=False) as tiff:
            _check_whole(path, tiff)
            yield tiff
    except (OSError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:  # the codecs and the parser raise many kinds
        if isinstance(error, ValueError) and str(path) in str(error):
            raise
        if "not a TIFF" in str(error):
            raise ValueError(f"{path} is not a TIFF file. Save it as one.") from None
        raise damaged(path, error) from error


def _pixel(tiff: "TiffFile", x_unit: str, y_unit: str) -> tuple[float, float] | None:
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


def _geometry(tiff: "TiffFile") -> dict[str, Any]:
    """The voxel size in ImageJ's description or in the plain TIFF tags."""
    notes = tiff.imagej_metadata or {}
    if "unit" not in notes:
        unit = _RESOLUTION_UNITS.get(tiff.pages.first.resolutionunit, "")
        return {"pixel": _pixel(tiff, unit, unit)}
    unit = str(notes["unit"])
    pixel = _pixel(tiff, unit, str(notes.get("yunit", unit)))
    microns, spacing = microns_per(str(notes.get("zunit", unit))), notes.get("spacing")
    # Beside a placeholder in inches, the spacing is a placeholder too.
    if not microns or not isinstance(spacing, int | float) or (microns > 1 and not pixel):
        return {"pixel": pixel}
    return {"pixel": pixel, "z_step": microns * spacing}


def _series(path: Path, tiff: "TiffFile") -> list[Any]:
    """The file's one image, or the like frames that were appended to it one at a time."""
    series = [s for s in tiff.series if not s.keyframe.is_reduced] or tiff.series
    first = series[0]
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if (tiff.is_ome and first.kind == "generic") or (
        promised > 1 and first.kind == "generic" and promised != len(tiff.pages)
    ):
        raise damaged(path, "it lacks frames that its description lists")
    if first.kind == "ome" and any(page is None for page in first):
        raise damaged(path, "frames, or other files of the same OME series, are missing")
    alike = all(s.shape == first.shape and s.dtype == first.dtype for s in series)
    if len(series) > 1 and not (alike and first.kind != "ome" and first.axes in ("YX", "YXS")):
        raise ValueError(
            f"{path} holds {len(series)} separate images. Save the one you need alone."
        )
    return series


def _axes(path: Path, series: list[Any]) -> dict[str, int]:
    """Each axis's length, in the file's order. ``I`` is a series of frames of no stated kind."""
    axes, shape = series[0].axes, series[0].shape
    if len(series) > 1:
        axes, shape = "I" + axes, (len(series), *shape)
    named = [(a, n) for a, n in zip(axes, shape, strict=True) if n > 1 or a in "YX"]
    names = "".join(a for a, _ in named).replace("Q", "I")
    # Three or four slices saved without a word on colour end up as separate colour planes.
    names = "IYX" if names == "SYX" else names.replace("S", "C")
    if len(set(names)) < len(names) or set(names) - set("TZICYX") or {"I", "Z"} <= set(names):
        raise ValueError(
            f"{path} has shape {shape} with axes {axes}, which do not tell slices from channels. "
            "Save it as an ImageJ hyperstack or as OME-TIFF."
        )
    return {name: n for name, (_, n) in zip(names, named, strict=True)}


def _load(path: Path, axes: dict[str, int], channel: int) -> NDArray:
    with tiff_file(path) as tiff:
        parts = [series.asarray() for series in _series(path, tiff)]
        data = (np.stack(parts) if len(parts) > 1 else parts[0]).reshape(tuple(axes.values()))
    data = data.transpose([list(axes).index(name) for name in "CTIZYX" if name in axes])
    # A copy, so that the other channels' memory is given back.
    return (data[channel].copy() if "C" in axes else data).reshape(-1, axes["Y"], axes["X"])


def describe_tiff(path: Path, tiff: "TiffFile", channel: int) -> Recording:
    """Describe an open ImageJ, OME or plain TIFF file."""
    pixels = ome_pixels(path, tiff.ome_metadata) if tiff.ome_metadata else None
    series = _series(path, tiff)
    axes = _axes(path, series)
    check_size(path, tuple(axes.values()), series[0].dtype)
    check_channel(path, channel, axes.get("C", 1))
    depth, times = axes.get("Z", axes.get("I", 1)), axes.get("T", 1)

    geometry, files = _geometry(tiff), {path}
    if pixels is not None:
        geometry |= ome_geometry(pixels, depth)
        files |= {Path(page.parent.filehandle.path) for page in series[0]}
    recording = Recording(
        tuple(files),
        (times * depth, axes["Y"], axes["X"]),
        series[0].dtype,
        lambda: _load(path, axes, channel),
        slices=np.tile(np.arange(depth), times),
        **geometry,
    )
    if depth == 1 and (others := math.prod(axes.get(name, 1) for name in "TC")) > 1:
        kind = (
            f"a time series of {times} frames" if times > 1 else f"{others} channels of one plane"
        )
        cure = "If they are slices, say so under Image > Properties in Fiji and save it again."
        return replace(recording, refusal=f"holds {kind}, not a z-stack. {cure}")
    if times > 1:
        return replace(recording, remark=f"holds {times} time points; they were averaged.")
    return recording
