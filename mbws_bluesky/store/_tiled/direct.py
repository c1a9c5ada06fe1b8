"""Tiled's clients on a folder, with no server: their requests are answered by a function call.

Only reading is needed, and that part of Tiled's protocol is small. Its application would take
seconds to start, and double the size of the install.
"""

import dataclasses
import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Self
from urllib.parse import quote, unquote

import httpx2 as httpx
import msgpack
import pandas as pd
import tiled
from tiled.client import Context
from tiled.client.transport import Transport
from tiled.client.utils import MSGPACK_MIME_TYPE
from tiled.links import links_for_node
from tiled.media_type_registration import default_serialization_registry as formats
from tiled.ndslice import NDBlock, NDSlice
from tiled.query_registration import default_query_registry
from tiled.serialization import array, table  # noqa: F401 - they register their formats
from tiled.structures.table import TableStructure
from tiled.utils import safe_json_dump

from ...errors import InputError
from .._run_files.codec import Document
from .._run_files.columns import Column
from . import layout
from . import tree as _tree
from .tree import Array, Branch, Node, Nodes

_API = "http://folder.invalid/api/v1"  # a name that is reserved for what is on no network
_ROUTE = re.compile(r"/api/v1/((?:array|table|container)/\w+|[^/]*)/?(.*)")
_FILTER = re.compile(r"filter\[(\w+)\]\[condition\]\[(\w+)\]")


class FolderContext(Context):
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        answers = httpx.MockTransport(self._answer)
        self._client = httpx.Client(transport=Transport(transport=answers), trust_env=False)
        super().__init__(_API, verify=False, trust_env=False, show_progress=False)

    @property
    def http_client(self) -> httpx.Client:
        return self._client

    @http_client.setter
    def http_client(self, for_the_network: httpx.Client) -> None:
        """Context takes no client as an argument, and makes one of its own."""
        for_the_network.close()

    def __reduce__(self) -> tuple[type[Self], tuple[Path]]:
        return type(self), (self.folder,)

    def close(self) -> None:
        """A folder holds nothing open."""

    def _answer(self, request: httpx.Request) -> httpx.Response:
        route = _ROUTE.fullmatch(request.url.raw_path.decode().partition("?")[0])
        action, path = route.groups() if route else ("?", "")
        # A long list of columns is sent as a POST.
        if request.method != "GET" and (request.method, action) != ("POST", "table/partition"):
            raise PermissionError("Runs are only read through a Broker; StoreWriter adds them.")
        if not action:
            return _packed(_about())
        keys = [unquote(key) for key in path.split("/") if key]
        node = _look_up(_tree.tree(self.folder), keys)
        if node is None:
            return httpx.Response(404)
        if action == "metadata":
            return _packed({"data": _item(node, keys)})
        if isinstance(node, Branch) and action in ("search", "distinct"):
            params = request.url.params
            nodes = _found(node.children(), params)
            if action == "search":
                return _packed(_page(nodes, keys, params))
            flags = (params.get(k) == "true" for k in ("structure_families", "specs", "counts"))
            return _packed(_tree.distinct(nodes, params.get_list("metadata"), *flags))
        if "/" in action:
            return _contents(node, request)
        raise NotImplementedError(f"A folder store has no {action!r}; `mbws serve` may offer it.")


def _packed(answer: Document) -> httpx.Response:
    headers = {"Content-Type": MSGPACK_MIME_TYPE}
    return httpx.Response(200, content=msgpack.packb(answer), headers=headers)


def _about() -> Document:
    families = ("array", "table")
    return {
        "api_version": 0,
        "library_version": tiled.__version__,
        "formats": {"container": [], **{f: list(formats.media_types(f)) for f in families}},
        "aliases": {},
        "queries": list(default_query_registry.name_to_query_type),
        "authentication": {"required": False, "providers": []},
        "links": {"self": _API},
        "meta": {},
    }


def _look_up(node: Node, keys: list[str]) -> Node | None:
    for key in keys:
        if isinstance(node, Branch) and key in (children := node.children()):
            node = children[key]
        elif isinstance(node, pd.DataFrame) and key in node:
            column = Column.of(layout.as_array(node[key]))
            node = Array(column, layout.array_structure(column))
        else:
            return None
    return node


def _item(node: Node, keys: list[str]) -> Document:
    metadata, structure = _tree.metadata_of(node), None
    if isinstance(node, Branch):
        metadata = metadata | ({"file": str(node.run.path)} if node.run else {})
        described = {"contents": None, "count": None}
    else:
        structure = node.structure if isinstance(node, Array) else TableStructure.from_pandas(node)
        described = dataclasses.asdict(structure)
    path = "/".join(quote(key, safe="") for key in keys)
    attributes = {
        "ancestors": keys[:-1],
        "structure_family": _tree.family(node),
        "structure": described,
        "specs": _tree.specs_of(node),
        "metadata": metadata,
        "access_tags": [],
    }
    links = links_for_node(_tree.family(node), structure, _API, path)
    return {"id": keys[-1] if keys else "", "attributes": attributes, "links": links}


def _found(nodes: Nodes, params: httpx.QueryParams) -> Nodes:
    filters: dict[str, dict[str, list[str]]] = defaultdict(dict)
    for key in params:
        if named := _FILTER.fullmatch(key):
            filters[named[1]][named[2]] = params.get_list(key)
    for name, fields in filters.items():
        kind = default_query_registry.name_to_query_type[name]
        for values in zip(*fields.values(), strict=True):
            nodes = _tree.search(nodes, kind.decode(**dict(zip(fields, values, strict=True))))
    order = [(key.lstrip("+-"), -1 if key[:1] == "-" else 1) for key in params.get_list("sort")]
    return _tree.sort(nodes, order)


def _page(nodes: Nodes, keys: list[str], params: httpx.QueryParams) -> Document:
    """All the rest, as one page: further pages would shift when a run starts meanwhile."""
    names = list(nodes)[int(params.get("page[offset]", 0)) :]
    if params.get("fields") in ("", "count"):
        items = [{"id": name} for name in names]
    else:
        items = [_item(nodes[name], [*keys, name]) for name in names]
    return {"data": items, "meta": {"count": len(nodes)}, "links": {"next": None}}


def _outline(node: Node) -> Document:
    children = node.children() if isinstance(node, Branch) else {}
    contents = {key: _outline(child) for key, child in children.items()}
    return {"contents": contents, "metadata": _tree.metadata_of(node)}


def _contents(node: Node, request: httpx.Request) -> httpx.Response:
    params = request.url.params
    wanted = params.get("format") or request.headers["Accept"]
    media_type = formats.resolve_alias(wanted)
    if isinstance(node, Branch):
        if node.run and media_type == "application/json-seq":
            return httpx.Response(200, content=b"".join(_tree.json_documents(node.run)))
        if media_type == "application/json":
            return httpx.Response(200, content=safe_json_dump(_outline(node)))
        raise InputError(
            f"This cannot be exported as {wanted!r}. Use db.v2[uid].export('run.h5') for a whole "
            "run, or header.table(stream).to_csv(...) for a stream."
        )
    if isinstance(node, Array):
        part = tuple(NDSlice.from_numpy_str(params.get("slice", "")))
        if "block" in params:
            block = NDBlock.from_numpy_str(params.get_list("block")[-1])
            values = node.column[tuple(block.slice_from_chunks(node.structure.chunks))][part]
        else:
            values = node.column[part]
    else:
        columns = json.loads(request.content) if request.content else params.get_list("column")
        values = node[columns] if columns else node
    content = formats.dispatch(_tree.family(node), media_type)(media_type, values, {})
    if not isinstance(content, bytes | memoryview | str):
        content = b"".join(content)
    return httpx.Response(200, content=content if isinstance(content, str) else bytes(content))
