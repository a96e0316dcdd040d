"""Sets as a config file describes them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fedvi_common.errors import InputError
from fedvi_common.nesting import check_depth
from fedvi_common.sets.ball import Ball
from fedvi_common.sets.base import ConvexSet, checked_dimension
from fedvi_common.sets.box import Box
from fedvi_common.sets.product import Product
from fedvi_common.sets.simplex import Simplex

_KEYS = {
    "box": {"dimension", "lower", "upper"},
    "ball": {"dimension", "radius"},
    "simplex": {"dimension", "total"},
    "product": {"sets"},
}


def from_spec(spec: Mapping[str, Any], dimension: int) -> ConvexSet:
    """Build the set for an operator of the given dimension."""
    check_depth(spec, "the set")
    domain = _build(spec, dimension, room=dimension, whole=dimension)
    if domain.dimension != dimension:
        raise InputError(
            f"the set has dimension {domain.dimension}, but the operator has dimension {dimension}"
        )
    return domain


def _build(spec: Any, default_dimension: int | None, room: int, whole: int) -> ConvexSet:
    kind = spec.get("type") if isinstance(spec, Mapping) else None
    if not isinstance(kind, str) or kind not in _KEYS:
        raise InputError(f"a set needs a type, one of {', '.join(_KEYS)}; found {spec!r}")
    if unknown := sorted(spec.keys() - _KEYS[kind] - {"type"}):
        raise InputError(f"a {kind} has no '{unknown[0]}'; it has {', '.join(sorted(_KEYS[kind]))}")
    if kind == "product":
        if not isinstance(spec.get("sets"), list):
            raise InputError("a product needs a list of sets: [[set.sets]]")
        factors = []
        for factor in spec["sets"]:
            factors.append(_build(factor, None, room, whole))
            room -= factors[-1].dimension
        return Product(*factors)

    lower, upper = spec.get("lower", -math.inf), spec.get("upper", math.inf)
    listed = [len(bound) for bound in (lower, upper) if isinstance(bound, list)]
    dimension = checked_dimension(spec.get("dimension", listed[0] if listed else default_dimension))
    if dimension > room:
        raise InputError(f"the set has more coordinates than the operator, which has {whole}")
    if any(length != dimension for length in listed):
        raise InputError(f"a box of dimension {dimension} needs {dimension} bounds on each side")
    if kind == "ball":
        return Ball(dimension, spec.get("radius", 1.0))
    if kind == "simplex":
        return Simplex(dimension, spec.get("total", 1.0))
    return Box(lower if isinstance(lower, list) else np.full(dimension, lower), upper)
