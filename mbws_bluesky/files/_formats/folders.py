"""Folders of numbered frames."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from .._geometry import Pixel, Statement
from .._images import Recording, check_size


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """A folder's files of some kinds, without the hidden ones that macOS leaves behind."""
    return sorted(f for f in folder.iterdir() if f.suffix.lower() in suffixes and f.name[0] != ".")


def _in_number_order(files: Sequence[Path]) -> list[Path]:
    """Files whose names differ in one number, in the order of that number, with none missing."""
    if len(files) == 1:
        return list(files)
    folder = files[0].parent
    parts = {file: re.split(r"(\d+)", file.stem.lower()) for file in files}
    usual = Counter(tuple(p[::2]) for p in parts.values()).most_common(1)[0][0]
    files = sorted(files, key=lambda file: tuple(parts[file][::2]) != usual)
    if tuple(parts[files[-1]][::2]) != usual:
        raise InputError(
            f"{folder}: {files[-1].name} is not named like {files[0].name}. "
            "Keep only one series of numbered frames in the folder."
        )
    numbers = np.array([[int(n) for n in parts[file][1::2]] for file in files], dtype=object)
    varying = numbers[:, (numbers != numbers[0]).any(axis=0)]
    if varying.shape[1] != 1 or len(set(varying[:, 0])) < len(files):
        raise InputError(
            f"{folder}: the names from {files[0].name} to {files[-1].name} do not differ in just "
            "one number. Keep one channel of one series in the folder, numbered 1, 2, 3, ..."
        )
    order = np.argsort(varying[:, 0])
    ordered = [files[i] for i in order]
    for i in np.flatnonzero(np.diff(varying[order, 0]) != 1):
        raise InputError(
            f"{folder}: a file is missing between {ordered[i].name} and {ordered[i + 1].name}. "
            "Restore it, or number the files without gaps."
        )
    return ordered


def _statements(files: Sequence[Path], parts: Sequence[Recording]) -> tuple[Statement, ...]:
    """Each pixel size that a file states, once; and the files' positions, if all have one."""
    sizes: dict[Pixel | None, Statement] = {}
    for file, part in zip(files, parts, strict=True):
        for stated in part.statements:
            # One frame's z step says nothing of the next file.
            sizes.setdefault(stated.pixel, replace(stated, source=file.name, z_step=None, z=None))
    placed = [(s.z[0], s.z_has_unit) for p in parts for s in p.statements[:1] if s.z is not None]
    z, units = np.reshape(placed, (-1, 2)).T
    return *sizes.values(), Statement("its files", z=z, z_has_unit=bool(units.all()))


def open_series(
    folder: Path, files: Sequence[Path], open_file: Callable[[Path], Recording]
) -> Recording:
    """The one recording that spans these files, or else their frames in their names' order."""
    first = open_file(files[0])
    if {file.resolve() for file in files} <= {file.resolve() for file in first.files}:
        return first
    files = _in_number_order(files)
    check_size(folder, (len(files), *first.shape), first.dtype)
    parts = [open_file(file) for file in files]
    for file, part in zip(files, parts, strict=True):
        if len(part.files) > 1:
            raise InputError(f"{folder} holds several recordings. Name a file of the one you need.")
        if (part.shape[1:], part.dtype) != (first.shape[1:], first.dtype):
            raise InputError(
                f"{file} holds {part.dtype} {part.shape[1:]}, unlike the {first.dtype} "
                f"{first.shape[1:]} of {first.files[0].name}. Keep one series in the folder."
            )
    shape = (sum(part.shape[0] for part in parts), first.shape[1], first.shape[2])
    several = "holds files of several frames each. Name the file with the stack."
    return Recording(
        tuple(files),
        shape,
        first.dtype,
        lambda: np.concatenate([part.load() for part in parts]),
        _statements(files, parts),
        offset=first.offset,
        refusal=several if shape[0] > len(files) else "",
    )
