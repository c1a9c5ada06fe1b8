"""The conditions of ``db(key=value, ...)``."""

import json
import os
from collections.abc import Mapping

import mongoquery
import numpy as np

from ..errors import InputError
from ._run_files.codec import Document, plain

MISSING = object()
_OPERATORS = "$eq $ne $gt $gte $lt $lte $in $nin $exists $regex $all $size $elemMatch $not"
_OPERATORS += " $and $or $nor"
_OF_LISTS = ("$in", "$nin", "$all", "$and", "$or", "$nor")


class Conditions:
    """Values that keys must equal, which any catalog can look for, and MongoDB's operators."""

    def __init__(self, conditions: Mapping[str, object]) -> None:
        self.equal: Document = {}
        self.others: Document = {}
        for key, value in json.loads(json.dumps(conditions, default=_simple)).items():
            (self.others if _has_operators({key: value}) else self.equal)[key] = value

    def accept(self, start: Document, stop: Document | None) -> bool:
        # Keys are the start document's, unless they begin with "start." or "stop.".
        metadata = {**start, "start": start, "stop": stop or {}}
        try:
            return all(
                find(metadata if "." in key else start, key) == value
                for key, value in self.equal.items()
            ) and mongoquery.Query(self.others).match(metadata)
        except mongoquery.QueryError as error:
            raise InputError(f"The search {self.others} is malformed: {error}.") from error


def find(metadata: object, dotted: str) -> object:
    for key in dotted.split("."):
        metadata = metadata.get(key, MISSING) if isinstance(metadata, Mapping) else MISSING
    return metadata


def _simple(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray | set | frozenset | range | os.PathLike):
        return plain(value)
    raise TypeError(
        f"A search takes numbers, text, lists and dicts, not {value!r}. For dates, use since= and "
        "until=."
    )


def _has_operators(value: object) -> bool:
    """Also refuses those that would find nothing in silence."""
    if isinstance(value, list):
        return sum(map(_has_operators, value)) > 0
    if not isinstance(value, dict):
        return False
    operators = [key for key in value if key.startswith("$")]
    for operator in operators:
        if operator not in _OPERATORS.split():
            raise InputError(
                f"A search knows no {operator!r}. It takes {_OPERATORS}, as in "
                'db(scan_id={"$gt": 3}).'
            )
        if operator in _OF_LISTS and not isinstance(value[operator], list):
            raise InputError(f'{operator} takes a list, as in db(scan_id={{"$in": [1, 2]}}).')
    return _has_operators(list(value.values())) or bool(operators)
