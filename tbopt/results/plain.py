"""Results as strict JSON data, and back. `plain` and `restored` are inverses.

A dataclass is saved as its public fields, and restored from their annotations. It may depart from that:

    _keys        names the attributes that are saved, between spaces, where these are not just its fields
    to_dict      saves it in another shape
    _restored    a class method, the inverse of that: it undoes the shape, and calls `from_fields`

A field called `problem` is saved in a file of its own, and comes back from the `Source`. A field of the type
`Annotated[type, function]` is restored by that function.
"""

import dataclasses
import math
from collections.abc import Mapping
from enum import Enum
from functools import cache, partial
from types import NoneType, UnionType
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    TypeAlias,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

from tbopt.common.arrays import Array

if TYPE_CHECKING:
    from tbopt.results.source import Source

Document: TypeAlias = Mapping[str, Any]
Record = TypeVar("Record")

_annotations = cache(partial(get_type_hints, include_extras=True))


def plain(value: Any) -> Any:
    """`value` as dictionaries, lists and scalars, with None for a number that is not finite."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return value.to_dict() if hasattr(value, "to_dict") else fields_of(value)
    return value


def fields_of(record: Any, keys: str = "") -> dict[str, Any]:
    """The attributes that `keys` lists, between spaces, as JSON data. By default, all that are saved."""
    names = (keys or getattr(record, "_keys", "")).split() or _saved_fields(record)
    return {name: plain(getattr(record, name)) for name in names}


def restored(hint: Any, data: Any, source: "Source", variables: Mapping[Any, Any] | None = None) -> Any:
    """JSON data as the type `hint`, with its type `variables` bound. Null is NaN unless it allows None."""
    if isinstance(hint, TypeVar) and variables:
        hint = variables[hint]
    origin, arguments = get_origin(hint), get_args(hint)
    inner = partial(restored, source=source, variables=variables)
    if hint in (Array, np.ndarray):
        return np.array(data, float)
    if origin is Annotated:
        return arguments[1](data)
    if origin in (Union, UnionType):
        choices = [choice for choice in arguments if choice is not NoneType]
        return data if data is None or len(choices) > 1 else inner(choices[0], data)
    if origin in (Mapping, dict):
        return {arguments[0](key): inner(arguments[1], item) for key, item in data.items()}
    if origin is list:
        return [inner(arguments[0], item) for item in data]
    if origin is tuple:
        hints = [arguments[0]] * len(data) if arguments[-1] is Ellipsis else arguments
        return tuple(inner(item_hint, item) for item_hint, item in zip(hints, data, strict=True))
    if hasattr(hint, "_restored"):
        return hint._restored(data, source)
    if dataclasses.is_dataclass(origin or hint):
        return from_fields(hint, data, source)
    if hint is float:
        return math.nan if data is None else float(data)
    if hint is complex:
        return complex(*data)
    return hint(data) if isinstance(hint, type) and issubclass(hint, Enum) else data


def from_fields(hint: type[Record], data: Document, source: "Source", /, **ready: Any) -> Record:
    """A dataclass whose fields are `ready`, or else restored from `data`, or else left at their defaults."""
    cls: Any = get_origin(hint) or hint
    hints = _annotations(cls)
    variables = dict(zip(getattr(cls, "__parameters__", ()), get_args(hint), strict=False))
    values = {
        name: restored(hints[name], data[name], source, variables)
        for name in _saved_fields(cls)
        if name in data and name not in ready
    }
    if "problem" in hints:
        values["problem"] = source.problem
    record: Record = cls(**values, **ready)
    return record


def _saved_fields(record: Any) -> list[str]:
    names = (field.name for field in dataclasses.fields(record))
    return [name for name in names if name != "problem" and not name.startswith("_")]
