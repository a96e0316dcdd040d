"""The solver's settings. Each is defined here once, for Python, the command line, TOML and RPC."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fedvi_common.errors import InputError

MethodName = Literal[
    "adaptive",
    "certified",
    "certified-qn",
    "residual-qn",
    "local-jacobian",
    "exact-jacobian",
    "lazy-jacobian",
    "extragradient",
    "golden-ratio",
    "sliding",
]

# The settings that only some methods read.
CONSTANTS = ("level", "l1", "beta", "l0", "step")


class Validated(BaseModel):
    """Frozen options that refuse unknown names and non-finite numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate `values`, whose names may be written with dashes, with a one-line error."""
        try:
            return cls.model_validate({k.replace("-", "_"): v for k, v in values.items()})
        except ValidationError as error:
            raise InputError("; ".join(map(_explain, error.errors()))) from None


def _explain(error: Mapping[str, Any]) -> str:
    name = ".".join(map(str, error["loc"])).replace("_", "-")
    if error["type"] == "extra_forbidden":
        return f"there is no option '{name}'"
    return f"{name} = {error['input']!r}: {error['msg']}" if name else error["msg"]


class Settings(Validated):
    method: MethodName = Field("adaptive", description="The method.")
    tol: float = Field(1e-6, ge=0, description="Require gap <= tol * the gap at the start.")
    abs_tol: float = Field(
        0.0, ge=0, description="Also stop at gap <= abs-tol, with no other test."
    )
    max_rounds: int = Field(20_000, ge=1, description="Stop after this many rounds in all.")
    point: Literal["best", "average"] = Field(
        "best", description="Return the point with the smallest gap, or the paper's average."
    )
    level: Literal["directional", "fixed"] = Field(
        "directional", description="The certified methods' level; fixed is the paper's 2 beta."
    )
    l1: float | None = Field(
        None, ge=0, description="Lipschitz constant of the Jacobian; estimated if left out."
    )
    beta: float | None = Field(
        None, ge=0, description="Distance from the server's Jacobian; estimated if left out."
    )
    l0: float | None = Field(
        None, gt=0, description="Extragradient steps by 1 / l0; it backtracks if left out."
    )
    step: float | None = Field(None, gt=0, description="Sliding's step; adaptive if left out.")
