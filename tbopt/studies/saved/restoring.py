"""The inverse of `plain`: JSON data as the types that a dataclass declares."""

import dataclasses
import math
from collections.abc import Mapping
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from tbopt.common.arrays import Array

Result = TypeVar("Result")
_hints = cache(get_type_hints)


def restored(kind: type[Result], document: Mapping[str, Any], /, **given: Any) -> Result:
    """The fields that are not `given` come from `document`. One that an older file lacks has its default."""
    made: Any = get_origin(kind) or kind
    variables = dict(zip(getattr(made, "__parameters__", ()), get_args(kind), strict=False))
    own = {
        field.name: value_of(_hints(made)[field.name], document[field.name], variables)
        for field in dataclasses.fields(made)
        if field.name not in given and field.name in document and not field.name.startswith("_")
    }
    result: Result = made(**own, **given)
    return result


def value_of(hint: Any, data: Any, variables: Mapping[Any, Any] | None = None) -> Any:
    """JSON has null for a number that is not finite, which becomes NaN unless `hint` allows None."""
    hint = (variables or {}).get(hint, hint) if isinstance(hint, TypeVar) else hint
    origin, inner = get_origin(hint), get_args(hint)
    if hint == Array:
        return np.array(data, float)
    if origin in (Union, UnionType):
        choices = [choice for choice in inner if choice is not NoneType]
        return data if data is None or len(choices) > 1 else value_of(choices[0], data, variables)
    if origin is Mapping:
        return {inner[0](key): value_of(inner[1], item, variables) for key, item in data.items()}
    if origin is tuple:
        hints = [inner[0]] * len(data) if inner[-1] is Ellipsis else inner
        return tuple(value_of(own, item, variables) for own, item in zip(hints, data, strict=True))
    if dataclasses.is_dataclass(origin or hint):
        return restored(hint, data)
    if hint is float:
        return math.nan if data is None else float(data)
    if hint is complex:
        return complex(*data)
    return hint(data) if isinstance(hint, type) and issubclass(hint, Enum) else data
