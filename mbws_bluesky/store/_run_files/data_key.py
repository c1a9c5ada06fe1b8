"""Descriptions that let a store keep a value's type and name its dimensions."""

import numpy as np

from .codec import Document


def data_key(value: object, source: str, units: str = "") -> Document:
    """The event-model description of a value."""
    array = np.asarray(value)
    kinds = {"b": "boolean", "i": "integer", "u": "integer", "f": "number", "U": "string"}
    key: Document = {"source": source, "shape": list(array.shape)}
    key["dtype"] = "array" if array.ndim else kinds[array.dtype.kind]
    if array.dtype.kind != "U":
        key["dtype_numpy"] = array.dtype.str
    if array.ndim == 2:
        key["dims"] = ["y", "x"]
    if key["dtype"] == "number":
        key["precision"] = 3
    return key | ({"units": units} if units else {})
