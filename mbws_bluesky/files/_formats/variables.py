"""Files of named arrays: MATLAB's .mat and HDF5."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .._axes import Choice, Index, View, letters, listing, unnamed
from .._geometry import Statement, pixel_of
from .._images import Recording, Unreadable, check_size, damaged, reading
from .._text import PathLike
from .._units import in_microns

if TYPE_CHECKING:
    from h5py import Dataset

_MAX_TABLE_VALUES = 2**20
_CLASSES = {"double": "f8", "single": "f4", "logical": "u1"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class _Old:
    """A variable of a .mat file before version 7.3, which can only be read whole."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index) -> NDArray:
        from scipy.io import loadmat

        check_size(self.path, self.shape, self.dtype)
        stored = loadmat(self.path, variable_names=[self.name], appendmat=False)[self.name]
        check_size(self.path, stored.shape, stored.dtype)  # complex numbers show only now
        # MATLAB stores whole doubles in a smaller type.
        return stored[index].astype(self.dtype)


class _Stored:
    """An HDF5 dataset, with its axes in the order in which its writer saw them."""

    def __init__(self, path: Path, dataset: "Dataset") -> None:
        self.path, self.dataset, self.dtype = path, dataset, dataset.dtype
        self.from_matlab = is_mat(path) or "MATLAB_class" in dataset.attrs
        self.shape = dataset.shape[::-1] if self.from_matlab else dataset.shape

    def __getitem__(self, index: Index) -> NDArray:
        dataset = self.dataset
        if dataset.external or dataset.is_virtual:
            raise Unreadable(
                f"{self.path}: {dataset.name!r} only points to data in other files. Name the file "
                "that holds them."
            )
        if dataset.chunks:
            check_size(self.path, dataset.chunks, self.dtype)
        # HDF5 reads what was never written as zeros.
        if not _is_written(dataset, index[::-1] if self.from_matlab else index):
            raise damaged(self.path, f"parts of {dataset.name!r} were never written")
        return dataset[index[::-1]].T if self.from_matlab else dataset[index]


_Variable = _Old | _Stored | NDArray


def is_mat(path: PathLike) -> bool:
    """Whether a file is MATLAB's, by its name."""
    return Path(path).suffix.lower() == ".mat"


def _is_written(dataset: "Dataset", index: Index) -> bool:
    if not dataset.chunks:
        return dataset.id.get_storage_size() > 0
    counts = [-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
    if dataset.id.get_num_chunks() == math.prod(counts):
        return True
    region = tuple(
        slice(part, part + 1) if isinstance(part, int) else slice(0, size)
        for part, size in zip(index, dataset.shape, strict=True)
    )
    corners = (
        tuple(part.start // size * size for part, size in zip(parts, dataset.chunks, strict=True))
        for parts in dataset.iter_chunks(region)
    )
    return all(dataset.id.get_chunk_info_by_coord(corner).size for corner in corners)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _fields(name: str, value: object) -> Iterator[tuple[str, NDArray]]:
    """The numeric arrays in a struct, at any depth."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        yield name, value


def _old_variables(path: Path) -> dict[str, _Variable]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        if file.read(16).startswith(b"# Created by Oct"):
            raise Unreadable(f"{path} is in Octave's text format. Save it with `save -v7`.")
    found: dict[str, _Variable] = {}
    for name, shape, kind in whosmat(path, appendmat=False):
        if kind in _CLASSES:
            found[name] = _Old(path, name, shape, np.dtype(_CLASSES[kind]))
        elif kind == "struct":  # its fields' sizes are known only once it is read
            check_size(path, (path.stat().st_size,), np.uint8)
            found |= _fields(name, loadmat(path, variable_names=[name], appendmat=False)[name])
    return found


@contextmanager
def _variables(path: Path) -> Iterator[dict[str, _Variable]]:
    """A file's numeric arrays by name. Links to other files are not followed."""
    import h5py

    found: dict[str, _Variable] = {}

    def note(name: str, item: object) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or name.startswith("#"):
            return
        numeric = _text(item.attrs.get("MATLAB_class", "double")) in _CLASSES
        if numeric and item.dtype.kind in "biufcV" and "MATLAB_empty" not in item.attrs:
            found[name.replace("/", ".") if is_mat(path) else name] = _Stored(path, item)

    with reading(path, "h5py"):
        if is_mat(path) and not h5py.is_hdf5(path):
            yield _old_variables(path)
        else:
            with h5py.File(path, "r") as file:
                file.visititems(note)
                yield found


def describe_variables(shapes: Mapping[str, tuple[int, ...]]) -> str:
    """Arrays' names and shapes, for a message."""
    return listing(f"{name!r} {shape}" for name, shape in shapes.items()) or "no array of numbers"


def read_small_arrays(path: Path) -> dict[str, NDArray]:
    """The arrays of a .mat file that could be tables or their columns."""
    path.stat()  # a missing file is not a damaged one
    with _variables(path) as found:
        return {
            name: np.asarray(array[(slice(None),) * len(array.shape)], float)
            for name, array in found.items()
            if 0 < math.prod(array.shape) <= _MAX_TABLE_VALUES and array.dtype.kind in "biuf"
        }


def _choose(path: Path, found: Mapping[str, _Variable], variable: str | None) -> str:
    """The array that was named, or else the only stack, or else the only image."""
    shapes = {name: array.shape for name, array in found.items()}
    if variable is not None:
        if variable.strip("/") not in found:
            raise Unreadable(
                f"{path} has no array {variable!r}. It holds {describe_variables(shapes)}."
            )
        return variable.strip("/")
    for least in (3, 2):
        fits = {n: shape for n, shape in shapes.items() if sum(s > 1 for s in shape) >= least}
        if len(fits) == 1:
            return next(iter(fits))
        if fits:
            raise Unreadable(
                f"{path} holds several images: {describe_variables(fits)}. Give variable, or save "
                "the one you need alone."
            )
    raise Unreadable(f"{path} holds no image, but {describe_variables(shapes)}.")


def _labels(dataset: "Dataset") -> str | None:
    """The axes, as HDF5 itself, netCDF, ilastik or an attribute ``axes`` names them."""
    scales = [_text(d[0].name).split("/")[-1] if len(d) else "" for d in dataset.dims]
    stated = dataset.attrs.get("axes", "")
    if "axistags" in dataset.attrs:
        stated = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    elif isinstance(stated, str | bytes):
        stated = [letter for letter in _text(stated) if letter.isalpha()]
    for names in (dataset.attrs.get("DIMENSION_LABELS", ()), scales, stated):
        axes = letters(map(_text, names))
        if len(axes) == dataset.ndim and set("YX") <= set(axes):
            return axes
    return None


def _coordinates(dataset: "Dataset", axis: int | None) -> NDArray | None:
    """An axis's dimension scale in µm, if it has one with a unit."""
    if axis is None or not len(dataset.dims[axis]):
        return None
    scale = dataset.dims[axis][0]
    microns = in_microns(1, _text(scale.attrs.get("units", scale.attrs.get("unit", ""))))
    return scale[()] * microns if microns and scale.shape == (dataset.shape[axis],) else None


def _statements(dataset: "Dataset", view: View) -> Iterator[Statement]:
    x, y, z = (_coordinates(dataset, view.axis(name)) for name in "XYZ")
    dx, dy = (None if c is None or len(c) < 2 else np.ptp(c) / (len(c) - 1) for c in (x, y))
    yield Statement("its dimension scales", pixel_of(dx, dy), z=z)
    # Fiji's HDF5 plugin and SIMA list z, y and x, whatever the order of the axes.
    sizes = np.ravel(dataset.attrs.get("element_size_um", ())).astype(float).tolist()
    if len(sizes) in (2, 3):
        step, height, width = [None, *sizes][-3:]
        yield Statement("element_size_um", pixel_of(width, height), step, fills_in_ones=True)


def open_variable(path: Path, choice: Choice) -> Recording:
    """An array in a .mat or HDF5 file."""
    with _variables(path) as found:
        name = _choose(path, found, choice.variable)
        array = found[name]
        shape = array.shape
        dataset = array.dataset if isinstance(array, _Stored) and not array.from_matlab else None
        if dataset is None:  # MATLAB's images are (row, column, slice), with colour before slice
            stated, usual = None, "YX" + unnamed(len(shape))[:-2]
        else:
            stated, usual = _labels(dataset), unnamed(len(shape))
        view = View(path, stated or usual, shape, array.dtype, choice)
        statements = [] if dataset is None else list(_statements(dataset, view))

    def load() -> NDArray:
        with _variables(path) as found:
            return view.take(found[name])

    recording = view.recording(load, statements)
    slices, rows, columns = view.shape
    # Square frames with the slices at the other end, as the other language would have saved them.
    turned = rows != columns and slices == (columns if dataset is None else rows)
    if turned and not (stated or choice.axes):
        order = "yxz" if dataset is None else "zyx"
        doubt = (
            f"does not name the axes of {name!r} {shape}. They were read as {order}, which gives "
            f"{slices} frames of {columns} × {rows} pixels. Give axes to confirm or change that."
        )
        return replace(recording, remarks=(*recording.remarks, doubt))
    return recording
