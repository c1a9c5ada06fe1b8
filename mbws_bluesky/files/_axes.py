"""From an array with any axes to one channel's frames: the same rules for every kind of file."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ._geometry import Statement
from ._images import MAX_FRAMES, Recording, Unreadable, check_size

Index = tuple[int | slice, ...]
Block = tuple[int, ...]  # a place along the leading axes

_WORDS = {
    "T": "t time times timepoint",
    "P": "p position positions",
    "C": "c ch channel channels",
    "Z": "z depth plane slice",
    "Y": "y row rows",
    "X": "x column columns col",
}
_LISTED = 8  # names in one message


class Sliceable(Protocol):
    def __getitem__(self, index: Index, /) -> ArrayLike: ...


@dataclass(frozen=True)
class Choice:
    """Which part of a file to read; `read_stack` explains each."""

    channel: int = 0
    time: int | None = None
    position: int | None = None
    variable: str | None = None
    axes: str | None = None


class NoSuchPart(Unreadable):
    """The file is sound, but has fewer channels, times or positions."""


def check_part(path: Path, kind: str, number: int, count: int) -> int:
    """Refuse a channel, time or position that the file lacks."""
    if not isinstance(number, int | np.integer) or not 0 <= number < count:
        cure = f"use {kind} 0" if count == 1 else f"choose a {kind} from 0 to {count - 1}"
        raise NoSuchPart(f"{path} has no {kind} {number!r}: {cure}.")
    return int(number)


def listing(names: Iterable[str]) -> str:
    """The first few of a file's names for things."""
    shown = list(itertools.islice(names, _LISTED + 1))
    return ", ".join(shown[:_LISTED]) + (", ..." if len(shown) > _LISTED else "")


def choose_position(path: Path, position: int | None, count: int, names: Iterable[str] = ()) -> int:
    """Which of a file's positions, scenes or images to read. Among several there is no default."""
    if position is None and count > 1:
        known = listing(f"{i}: {name[:40]!r}" for i, name in enumerate(names) if name)
        raise Unreadable(
            f"{path} holds {count} positions or separate images{known and f' ({known})'}. "
            f"Give position, from 0 to {count - 1}."
        )
    return check_part(path, "position", 0 if position is None else position, count)


def unnamed(dimensions: int) -> str:
    """The axes of an array that names none: frames, rows and columns, if there are no more."""
    return ("?" * dimensions + "IYX")[-dimensions:] if dimensions else ""


def letters(names: Iterable[str]) -> str:
    """Axes as `View` takes them, from a file's words for them."""
    known = {word: letter for letter, words in _WORDS.items() for word in words.split()}
    return "".join(known.get(name.strip().lower(), "?") for name in names)


class View:
    """The chosen channel, time and position of an array, as frames.

    ``axes`` has a letter for each of ``shape``: T, P, C, Z, Y or X; S for colour; I for frames of
    no stated kind; anything else for an axis that the caller must name. The size is checked here.
    """

    def __init__(
        self, path: Path, axes: str, shape: Sequence[int], dtype: DTypeLike, choice: Choice
    ) -> None:
        self._path, self._shape, self._dtype = path, tuple(map(int, shape)), np.dtype(dtype)
        self._remarks: list[str] = []
        self._where = self._named(axes if choice.axes is None else self._renamed(axes, choice.axes))
        self._sizes = dict.fromkeys("TPCZ", 1) | {a: self._shape[i] for a, i in self._where.items()}
        chosen = {
            "P": choose_position(path, choice.position, self._sizes["P"]),
            "C": check_part(path, "channel", choice.channel, self._sizes["C"]),
        }
        if choice.time is not None:
            chosen["T"] = check_part(path, "time", choice.time, self._sizes["T"])
        self._times = 1 if "T" in chosen else self._sizes["T"]
        self.shape = (self._times * self._sizes["Z"], self._sizes["Y"], self._sizes["X"])
        check_size(path, self.shape if all(self._shape) else (0,), dtype)
        if self.shape[0] > MAX_FRAMES:
            raise Unreadable(f"{path} is past the limit of {MAX_FRAMES:,} frames. Save fewer.")
        parts = {i: chosen.get(axis, slice(None)) for axis, i in self._where.items()}
        self.index = tuple(parts.get(i, 0) for i in range(len(self._shape)))
        self._kept = [axis for axis in self._where if axis not in chosen]

    def _renamed(self, stated: str, given: str) -> str:
        """The caller's letters, which may leave out the axes of length 1."""
        long = [i for i, size in enumerate(self._shape) if size > 1]
        places = range(len(self._shape)) if len(given) == len(self._shape) else long
        if len(given) != len(places) or not set("YX") <= set(given.upper()) <= set("TPCZYX"):
            raise Unreadable(
                f"{self._path} has shape {tuple(self._shape[i] for i in long)}: axes must give one "
                f"of t, p, c, z, y and x for each, not {given!r}."
            )
        named = dict(zip(places, given.upper(), strict=True))
        # Bare arrays get their Y and X by default, so only a file that names the rest has a word.
        if not set(stated) & set("I?") and any(stated[i] not in ("S", named[i]) for i in long):
            self._remarks.append(
                f"names its axes {''.join(stated[i] for i in long).lower()}, but they were read "
                f"as {given.lower()}, as given."
            )
        return "".join(named.get(i, "?") for i in range(len(self._shape)))

    def _named(self, axes: str) -> dict[str, int]:
        """Where each axis that counts lies, in the file's order."""
        places = [i for i, axis in enumerate(axes) if self._shape[i] > 1 or axis in "YX"]
        found = "".join(axes[i] for i in places)
        # Three or four slices saved without a word on colour end up as separate colour planes.
        names = "ZYX" if found == "SYX" else found.replace("S", "C").replace("I", "Z")
        if len(places) < 2:
            raise Unreadable(f"{self._path} has shape {self._shape}, so it holds no image.")
        if len(set(names)) < len(names) or not set("YX") <= set(names) <= set("TPCZYX"):
            raise Unreadable(
                f"{self._path} has shape {tuple(self._shape[i] for i in places)} with axes "
                f"{found.lower()}, which do not tell slices from channels. Give axes, with one of "
                "t, p, c, z, y and x for each, as in zcyx."
            )
        return dict(zip(names, places, strict=True))

    def axis(self, name: str) -> int | None:
        """Which of the file's axes is read as Z, Y or X."""
        return self._where.get(name)

    def first_volume(self) -> list[tuple[int, ...]]:
        """The index of each slice's first pixel, at the first time that is read."""
        corner = [part if isinstance(part, int) else 0 for part in self.index]
        return [
            tuple(z if i == self.axis("Z") else at for i, at in enumerate(corner))
            for z in range(self._sizes["Z"])
        ]

    def blocks(self, dimensions: int) -> list[Block]:
        """The blocks to read, of a file that stores its last ``dimensions`` axes together."""
        outer = zip(self.index[:-dimensions], self._shape, strict=False)
        ranges = [[part] if isinstance(part, int) else range(size) for part, size in outer]
        return list(itertools.product(*ranges))

    def take(self, array: Sliceable) -> NDArray:
        """The frames, in memory of their own, from an array that reads what it is indexed with."""
        part = np.asarray(array[self.index])
        return self._frames(part if part.flags.owndata else part.copy())

    def gather(self, dimensions: int, pixels: Iterable[tuple[Block, ArrayLike]]) -> NDArray:
        """The frames, from each of `blocks` with its pixels, in any order."""
        data = np.empty([self._sizes[axis] for axis in self._kept], self._dtype)
        kept = [i for i, part in enumerate(self.index[:-dimensions]) if isinstance(part, slice)]
        for block, values in pixels:
            whole = np.reshape(values, self._shape[-dimensions:])
            data[tuple(block[i] for i in kept)] = whole[self.index[-dimensions:]]
        return self._frames(data)

    def _frames(self, data: NDArray) -> NDArray:
        order = [self._kept.index(axis) for axis in "TZYX" if axis in self._kept]
        return data.transpose(order).reshape(self.shape)

    def recording(
        self,
        load: Callable[[], NDArray],
        statements: Iterable[Statement] = (),
        files: Iterable[Path] = (),
        remarks: Iterable[str] = (),
    ) -> Recording:
        """Describe these frames. ``files`` are the recording's other files."""
        depth, refusal, remarks = self._sizes["Z"], "", [*self._remarks, *remarks]
        if depth == 1 and (others := math.prod(self._sizes[axis] for axis in "TC")) > 1:
            times = self._sizes["T"]
            kind = f"a time series of {times} frames" if times > 1 else f"{others} channels"
            refusal = f"holds {kind} of one plane, not a z-stack. If they are slices, give axes."
        elif self._times > 1:
            remarks.append(
                f"holds {self._times} time points; they were averaged. Give time, from 0, for one."
            )
        return Recording(
            tuple({self._path: None, **dict.fromkeys(files)}),
            self.shape,
            self._dtype,
            load,
            tuple(statements),
            slices=np.tile(np.arange(depth), self._times),
            refusal=refusal,
            remarks=tuple(remarks),
        )
