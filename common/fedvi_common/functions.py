"""A user's function or object as an operator, with finite differences for what it lacks."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from fedvi_common.arrays import EPSILON, Matrix, Vector, as_array, norm
from fedvi_common.errors import InputError, NodeError, NotFinite
from fedvi_common.operator import LinearMap, Operator
from fedvi_common.sets import ConvexSet

_SWEEPS = 60  # of alternating projections, which converge only linearly
_SETTLED = 1e-7  # of the chord; a finite difference is no more exact than that


class UserOperator(Operator):
    """Calls `function(z)` and, if it has them, `function.jvp(z, s)` and `function.jacobian(z)`."""

    def __init__(self, function: Any, domain: ConvexSet) -> None:
        if not callable(function):
            raise InputError(
                f"an operator must be callable, and a {type(function).__name__} is not"
            )
        self.function = function
        self.domain = domain
        self.dimension = domain.dimension
        self.given_jvp = _method(function, "jvp")
        self.given_jacobian = _method(function, "jacobian")
        self.precision = EPSILON  # of its values; tensor libraries default to single precision

    def __call__(self, z: Vector) -> Vector:
        values = self._call(self.function, z)
        if getattr(getattr(values, "dtype", None), "itemsize", 8) == 4:
            self.precision = float(np.finfo(np.float32).eps)
        return self._checked(values, "the operator's value")

    def derivative(self, z: Vector) -> LinearMap:
        if self.given_jvp:
            return lambda s: self._checked(self._call(self.given_jvp, z, s), "the JVP")
        if self.given_jacobian:
            matrix = self._given_matrix(z)
            return lambda s: self._checked(matrix @ s, "the Jacobian times a vector")
        return lambda s: self._difference_quotient(z, s)

    def jacobian(self, z: Vector) -> Matrix:
        if not self.given_jacobian:
            return super().jacobian(z)
        matrix = self._given_matrix(z)
        return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix

    def _difference_quotient(self, z: Vector, s: Vector) -> Vector:
        """The derivative at z along s, from two values inside the set."""
        if not s.any():
            return np.zeros_like(s)
        precision = self.precision
        # At the boundary the difference is one-sided, and this length balances its two errors.
        step = precision**0.5 * min(max(norm(z), 1.0), self.domain.diameter or 1.0) / norm(s)
        quotient = self._difference(z, step * s) / step
        return quotient if self.precision == precision else self._difference_quotient(z, s)

    def _difference(self, z: Vector, shift: Vector) -> Vector:
        """Over a chord about z or, if that meets a singularity, over one that ends at z."""
        behind, ahead = chord(self.domain, z, shift)
        try:
            return self(ahead) - self(behind)
        except NotFinite:
            inside = ahead - behind
            for sign in (1, -1):
                with suppress(NotFinite):
                    return sign * (self(self.domain.project(z + sign * inside)) - self(z))
            raise

    def _given_matrix(self, z: Vector) -> Any:
        matrix = self._call(self.given_jacobian, z)
        shape = (self.dimension, self.dimension)
        if scipy.sparse.issparse(matrix) and matrix.shape == shape:
            return matrix
        return self._checked(matrix, "the Jacobian", shape)

    def _call(self, function: Any, *vectors: Vector) -> Any:
        try:
            # Copies, because the user's code may write to its arguments.
            return function(*(vector.copy() for vector in vectors))
        except (Exception, SystemExit) as error:  # an exit would silently end a job's thread
            raise NodeError(f"the operator raised {type(error).__name__}: {error}") from error

    def _checked(self, values: Any, what: str, shape: tuple[int, ...] = ()) -> Vector:
        try:
            return as_array(values, shape or (self.dimension,), what, not_finite=NotFinite)
        except InputError as error:
            raise NodeError(str(error)) from None


def _method(function: Any, name: str) -> Any:
    method = getattr(function, name, None)
    if method is not None and not callable(method):
        raise InputError(
            f"an operator's `{name}` must be callable, and a {type(method).__name__} is not; "
            "for a constant matrix A, set `jacobian = lambda z: A`"
        )
    return method


def chord(domain: ConvexSet, z: Vector, shift: Vector) -> tuple[Vector, Vector]:
    """Two points of the set near z that differ by `shift`, less any part that no chord can have.

    Alternating projections between the set and its shifted copy slide the chord inside.
    """
    behind = domain.project(z - shift / 2)
    for _ in range(_SWEEPS):
        ahead = domain.project(behind + shift)
        previous, behind = behind, domain.project(ahead - shift)
        if norm(behind - previous) <= _SETTLED * norm(shift):
            break
    return behind, ahead
