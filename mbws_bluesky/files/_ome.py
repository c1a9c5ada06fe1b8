"""OME-TIFF: its voxel sizes, and writing it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._images import check_size
from ._text import PathLike, replacing
from ._units import microns_per

# Classic TIFF ends at 4 GiB, and its tags need room too.
_BIGTIFF_BYTES = 2**32 - 2**27


def ome_pixels(path: Path, xml: str) -> ElementTree.Element | None:
    """The first image's ``Pixels`` element, if its size is within the limit."""
    pixels = ElementTree.fromstring(xml).find("{*}Image/{*}Pixels")
    if pixels is not None:
        # Before tifffile lists every frame that the description claims.
        check_size(path, [int(pixels.get(f"Size{axis}", 1)) for axis in "XYZCT"], np.uint8)
    return pixels


def _length(element: ElementTree.Element, name: str, default_unit: str) -> float | None:
    value, microns = element.get(name), microns_per(element.get(f"{name}Unit", default_unit))
    return float(value) * microns if value and microns else None


def ome_geometry(pixels: ElementTree.Element, depth: int) -> dict[str, Any]:
    """What an OME description says of pixel size, z step and z positions, in µm."""
    x, y, step = (_length(pixels, f"PhysicalSize{axis}", "µm") for axis in "XYZ")
    geometry: dict[str, Any] = {"z_step": step}
    if x and y:
        geometry["pixel"] = (x, y)
    planes = {int(plane.get("TheZ", 0)): plane for plane in pixels.findall("{*}Plane")[::-1]}
    if depth > 1 and set(planes) == set(range(depth)):
        z = np.array([_length(planes[i], "PositionZ", "µm") for i in range(depth)], dtype=float)
        # A position has no default unit, so one without is used only if the step bears it out.
        trusted = microns_per(planes[0].get("PositionZUnit", "")) or (
            step and np.allclose(abs(np.diff(z)), abs(step), rtol=0.2)
        )
        if trusted and np.isfinite(z).all() and len(set(z)) == depth:
            geometry["z"] = z
    return geometry


def _in_ome_type(data: NDArray) -> NDArray:
    """OME has no 64-bit integers and no 16-bit floats, and Fiji reads no 1-bit stacks."""
    if data.dtype.kind == "b":
        return data.astype(np.uint8)
    if data.dtype.kind == "f":
        return data.astype(np.float32 if data.itemsize <= 4 else np.float64, copy=False)
    if data.itemsize == 8:
        return data.astype(np.int32 if data.min() >= -(2**31) and data.max() < 2**31 else float)
    return data


def write_ome_tiff(
    path: PathLike,
    data: ArrayLike,
    pitch: float,
    z_step: float,
    channels: Sequence[str] | None = None,
) -> None:
    """Write a volume with its voxel size, for Fiji and napari.

    Parameters
    ----------
    path
        End it in ``.ome.tif``, by which Fiji knows to read the z step.
    data
        ``[z, y, x]`` or ``[channel, z, y, x]``, with z ascending.
    pitch, z_step
        µm per pixel and per slice.
    channels
        A name for each channel.
    """
    import tifffile

    from ..optics import require_positive

    volume = np.asarray(data)
    if volume.ndim not in (3, 4) or volume.size == 0 or volume.dtype.kind not in "biuf":
        raise ValueError(
            f"data must be real numbers, [z, y, x] or [channel, z, y, x], not {volume.dtype} "
            f"{volume.shape}."
        )
    require_positive("pitch", pitch)
    require_positive("z_step", z_step)
    volume = _in_ome_type(volume.reshape(-1, *volume.shape[-3:]))
    metadata: dict[str, Any] = {"axes": "CZYX"}
    for axis, size in zip("XYZ", (pitch, pitch, z_step), strict=True):
        metadata |= {f"PhysicalSize{axis}": float(size), f"PhysicalSize{axis}Unit": "µm"}
    if channels is not None:
        if isinstance(channels, str) or len(channels) != len(volume):
            raise ValueError(f"channels must list {len(volume)} names, not {channels!r}.")
        metadata["Channel"] = {"Name": [str(name) for name in channels]}
    with replacing(path) as scratch:
        tifffile.imwrite(
            scratch,
            volume,
            ome=True,
            bigtiff=volume.nbytes + 512 * len(volume) * volume.shape[1] > _BIGTIFF_BYTES,
            compression="zlib",  # a stitched volume can be mostly gaps
            compressionargs={"level": 1},
            photometric="minisblack",
            resolution=(1e4 / pitch, 1e4 / pitch),  # for readers that know no OME
            resolutionunit="CENTIMETER",
            metadata=metadata,
        )
