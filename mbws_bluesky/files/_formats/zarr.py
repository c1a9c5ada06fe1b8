"""OME-Zarr, versions 0.1 to 0.5, and bare Zarr arrays."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NotRequired, TypedDict, cast

import numpy as np
from numpy.typing import NDArray

from .._axes import Choice, Index, View, choose_position, letters, listing, unnamed
from .._geometry import Statement, pixel_of
from .._images import Recording, Unreadable, check_size, import_reader, reading
from .._units import in_microns

if TYPE_CHECKING:
    from zarr import Array, Group

MARKERS = ("zarr.json", ".zattrs", ".zgroup", ".zarray")
_DEEPEST = 3  # plate, row, well, field


class _Transformation(TypedDict):
    type: str
    scale: NotRequired[list[float]]
    translation: NotRequired[list[float]]


class _Level(TypedDict):
    path: str
    coordinateTransformations: NotRequired[list[_Transformation]]


class _Pyramid(TypedDict):
    datasets: list[_Level]  # the finest first
    axes: NotRequired[list[str | dict[str, str]]]
    coordinateTransformations: NotRequired[list[_Transformation]]


def _images(group: "Group", depth: int = 0) -> Iterator[tuple["Group", _Pyramid]]:
    """The image that a group is, or those of a series or a plate, in the order of their names."""
    notes = cast("dict[str, list[_Pyramid]]", group.attrs.get("ome", group.attrs))
    if "multiscales" in notes:
        yield from ((group, pyramid) for pyramid in notes["multiscales"])
    elif depth < _DEEPEST:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at")  # a stray file, such as .DS_Store
            members = sorted(group.groups(), key=lambda member: (len(member[0]), member[0]))
        for _, member in members:
            yield from _images(member, depth + 1)


def _statement(
    pyramid: _Pyramid, units: list[str], view: View, shape: tuple[int, ...]
) -> Statement:
    scale, origin = np.ones(len(shape)), np.zeros(len(shape))
    steps = [
        *pyramid["datasets"][0].get("coordinateTransformations", []),
        *pyramid.get("coordinateTransformations", []),
    ]
    if not any("scale" in step for step in steps):
        return Statement("its multiscales")
    for step in steps:
        factor = step.get("scale", 1.0)
        scale, origin = scale * factor, origin * factor + step.get("translation", 0.0)

    def along(name: str, values: NDArray) -> float | None:
        axis = view.axis(name)
        return None if axis is None else in_microns(values[axis], units[axis])

    z_step, start = along("Z", scale), along("Z", origin)
    z = start + z_step * np.arange(len(view.first_volume())) if start and z_step else None
    pixel = pixel_of(along("X", scale), along("Y", scale))
    return Statement("its multiscales", pixel, z_step, z, fills_in_ones=True)


def _check_codecs(path: Path, array: "Array") -> None:
    layout = {key: value for key, value in array.metadata.to_dict().items() if key != "attributes"}
    if "pickle" in str(layout).lower():
        raise Unreadable(f"{path} holds pickled data, which could run any program. Save numbers.")
    check_size(path, array.chunks, array.dtype)


def _absent_chunks(path: Path, array: "Array", index: Index) -> list[str]:
    """The files that this part of an array lacks. The library fills them in without a word."""
    places = (
        [part // step] if isinstance(part, int) else range(-(-size // step))
        for part, size, step in zip(index, array.shape, array.shards or array.chunks, strict=True)
    )
    names = map(array.metadata.encode_chunk_key, itertools.product(*places))
    return [name for name in names if not (path / array.path / name).is_file()]


def open_zarr(path: Path, choice: Choice) -> Recording:
    """The finest level of an OME-Zarr image, or a bare array."""
    zarr = import_reader("zarr", path)
    with reading(path, "zarr"):
        # A store of local files only: given a name, zarr would also fetch URLs.
        root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        pyramid, array = None, root
        if isinstance(root, zarr.Group):
            images = list(_images(root))
            if not images:
                raise Unreadable(f"{path} holds no OME-Zarr image. Name the folder of an array.")
            names = (group.path for group, _ in images)
            group, pyramid = images[choose_position(path, choice.position, len(images), names)]
            array = group[pyramid["datasets"][0]["path"]]
            choice = replace(choice, position=None) if len(images) > 1 else choice
            # Before version 0.3 there were always five axes, and before 0.4 no units.
            stated = pyramid.get("axes", list("tczyx"))
        else:
            stated = getattr(array.metadata, "dimension_names", None) or []
            stated = stated or array.attrs.get("_ARRAY_DIMENSIONS", [])
        described = [axis if isinstance(axis, dict) else {"name": str(axis)} for axis in stated]
        axes = letters(
            axis["type"] if axis.get("type") in ("time", "channel") else axis["name"]
            for axis in described
        )
        if len(axes) != array.ndim or not set("YX") <= set(axes):
            axes, pyramid = unnamed(array.ndim), None
        view = View(path, axes, array.shape, array.dtype, choice)
        _check_codecs(path, array)
        units = [axis.get("unit", "") for axis in described]
        statements = [_statement(pyramid, units, view, array.shape)] if pyramid else []

    def load() -> NDArray:
        with reading(path, "zarr"):
            frames, absent = view.take(array), _absent_chunks(path, array, view.index)
        if absent:
            warnings.warn(
                f"{path} lacks {len(absent)} of its chunks ({listing(absent)}), which were read as "
                f"{array.fill_value or 0}. Either the copy is incomplete, or its writer left them "
                "out because they were blank. Check that the frames are blank there.",
                UserWarning,
                stacklevel=2,
            )
        return frames

    return view.recording(load, statements)
