"""Dataclasses to JSON data and back. What comes back is checked, since it comes from outside."""

import dataclasses
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from fedvi_common.errors import InputError

Json = dict[str, Any]
T = TypeVar("T")

_hints = cache(get_type_hints)


def to_plain(value: Any) -> Any:
    """Fields that are None are left out."""
    if dataclasses.is_dataclass(value):
        members = ((f.name, getattr(value, f.name)) for f in dataclasses.fields(value))
        return {name: to_plain(member) for name, member in members if member is not None}
    if isinstance(value, tuple | list):
        return [to_plain(item) for item in value]
    return dict(value) if isinstance(value, dict) else value


def from_plain(kind: type[T], data: Any, what: str) -> T:
    return _convert(kind, data, what)


def _convert(kind: Any, data: Any, what: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is UnionType and arguments[1] is NoneType:
        return None if data is None else _convert(arguments[0], data, what)
    if origin is tuple and isinstance(data, list | tuple):
        return tuple(_convert(arguments[0], item, what) for item in data)
    if origin is dict and isinstance(data, dict):
        return {_convert(str, k, what): _convert(arguments[1], v, what) for k, v in data.items()}
    if dataclasses.is_dataclass(kind) and isinstance(data, dict):
        return _convert_fields(kind, data, what)
    if kind is float and type(data) in (int, float) and abs(data) < 1e300:
        return float(data)
    if kind is int and type(data) is int and abs(data) < 2**53:
        return data
    if kind in (str, bool) and type(data) is kind:
        return data
    raise InputError(f"{what} cannot be {data!r:.60}")


def _convert_fields(kind: Any, data: Json, what: str) -> Any:
    hints = _hints(kind)
    for name in data:
        if name not in hints:
            raise InputError(f"{what}: unknown field {name!r:.60}; known: {', '.join(hints)}")
    for field in dataclasses.fields(kind):
        if field.name not in data and field.default is field.default_factory:  # both MISSING
            raise InputError(f"{what}: '{field.name}' is missing")
    return kind(**{name: _convert(hints[name], v, f"{what}: {name}") for name, v in data.items()})


def check_format(data: Any, supported: int, what: str) -> None:
    version = data.get("format") if isinstance(data, dict) else None
    if type(version) is not int:
        raise InputError(f"{what} is damaged: it has no format number")
    if version != supported:
        raise InputError(
            f"{what} has format {version}, and this fedvi reads format {supported}; upgrade fedvi"
        )
