"""A store folder as the tree of nodes that Tiled's clients expect, and searches in it."""

import functools
import numbers
import operator
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import pandas as pd
from tiled import queries
from tiled.structures.array import ArrayStructure
from tiled.structures.core import Spec
from tiled.utils import safe_json_dump

from .._run_files.codec import Document, plain
from .._run_files.columns import Column, Stream
from .._run_files.file_run import FileRun
from .._run_files.folder import list_runs, open_folder
from .._search import MISSING, find
from . import layout


@dataclass(frozen=True)
class Array:
    column: Column
    structure: ArrayStructure


@dataclass(frozen=True)
class Branch:
    """The store, a run or a stream. Its children are read when they are asked for."""

    metadata: Document
    specs: list[Spec]
    children: "Callable[[], Mapping[str, Node]]"
    run: FileRun | None = None


Node: TypeAlias = Branch | Array | pd.DataFrame
Nodes = Mapping[str, Node]


def tree(folder: Path) -> Branch:
    def runs() -> Nodes:
        # The store may have been moved since it was opened.
        return {uid: _run(run) for uid, run in list_runs(open_folder(folder)).items()}

    return Branch({}, layout.CATALOG_SPECS, runs)


def _run(run: FileRun) -> Branch:
    def streams() -> Nodes:
        return {name: _stream(stream) for name, stream in run.streams().items()}

    metadata = {"start": run.start} | ({"stop": run.stop} if run.stop else {})
    return Branch(metadata, layout.RUN_SPECS, streams, run)


def _stream(stream: Stream) -> Branch:
    @functools.cache
    def parts() -> Nodes:
        arrays = {k: Array(stream.columns[k], form) for k, form in layout.arrays(stream).items()}
        return {**arrays, layout.TABLE: layout.table(stream)}

    return Branch(layout.stream_metadata(stream), layout.STREAM_SPECS, parts)


def json_documents(run: FileRun) -> Iterator[bytes]:
    """The documents in the form in which stock clients ask for them."""
    for name, doc in run.documents():
        yield b"\x1e" + safe_json_dump({"name": name, "doc": plain(doc)}) + b"\n"


def family(node: Node) -> str:
    return {Branch: "container", Array: "array"}.get(type(node), "table")


def metadata_of(node: Node) -> Document:
    return node.metadata if isinstance(node, Branch) else {}


def specs_of(node: Node) -> list[Document]:
    return [spec.dict() for spec in node.specs] if isinstance(node, Branch) else []


def search(nodes: Nodes, query: object) -> Nodes:
    """Unlike in Tiled's own searches, metadata of another shape is no error but no match."""
    return {key: node for key, node in nodes.items() if _matches(key, node, query)}


def _matches(name: str, node: Node, query: object) -> bool:
    match query:
        case queries.KeyLookup(key):
            return name == key
        case queries.KeysFilter(keys):
            return name in keys
        case queries.KeyLike(key, before, after):  # how clients look up the start of a uid
            pattern = ".*" * _is_true(before) + re.escape(key) + ".*" * _is_true(after)
            return bool(re.fullmatch(pattern, name))
        case queries.FullText(text):
            return not set(_words(text)).isdisjoint(_words(metadata_of(node)))
        case queries.StructureFamilyQuery(value=wanted):
            return family(node) == wanted
        case queries.SpecsQuery(include=include, exclude=exclude):
            specs = {spec["name"] for spec in specs_of(node)}
            return specs.issuperset(include) and specs.isdisjoint(exclude)
        case queries.KeyPresent(key, exists):
            return (find(metadata_of(node), key) is not MISSING) == _is_true(exists)
    found = find(metadata_of(node), getattr(query, "key", ""))
    match query:
        case queries.Eq(_, value):
            return found == value
        case queries.NotEq(_, value):
            return found is not MISSING and found != value
        case queries.In(_, values):
            return found in values
        case queries.NotIn(_, values):
            return found is not MISSING and found not in values
        case queries.Contains(_, value):
            return isinstance(found, list | dict) and value in found
        case queries.Comparison(relation, _, value):
            kind = str if isinstance(value, str) else numbers.Real
            return isinstance(found, kind) and getattr(operator, relation)(found, value)
        case queries.Regex(_, pattern, case_sensitive):
            flags = 0 if _is_true(case_sensitive) else re.IGNORECASE
            return isinstance(found, str) and bool(re.search(pattern, found, flags))
    raise queries.QueryValueError(f"A folder store cannot search by {type(query).__name__}.")


def _is_true(flag: object) -> bool:
    return str(flag).lower() == "true"  # in a request, it is text


def _words(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield from value.lower().split()
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _words(item)


def sort(nodes: Nodes, sorting: Sequence[tuple[str, int]]) -> Nodes:
    items = list(nodes.items())
    for key, direction in reversed(sorting):
        if key not in ("", "_"):  # these mean the order of storage
            items.sort(key=lambda item: _rank(find(metadata_of(item[1]), key)))
        if direction < 0:
            items.reverse()
    return dict(items)


def _rank(value: object) -> tuple[int, float, str]:
    return (0, value, "") if isinstance(value, int | float) else (1, 0, str(value))


def distinct(
    nodes: Nodes, keys: Iterable[str], families: bool, specs: bool, counts: bool
) -> Document:
    """The different values that the nodes have, as Tiled's ``distinct`` gives them."""

    def tally(values: Iterable[object]) -> list[Document]:
        present = [value for value in values if value is not MISSING and value is not None]
        times, unique = Counter(map(repr, present)), {repr(value): value for value in present}
        return [{"value": v, "count": times[k] if counts else None} for k, v in unique.items()]

    each = nodes.values()
    return {
        "metadata": {key: tally(find(metadata_of(node), key) for node in each) for key in keys},
        "structure_families": tally(map(family, each)) if families else None,
        "specs": tally(map(specs_of, each)) if specs else None,
    }
